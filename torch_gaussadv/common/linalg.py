"""Functions of symmetric matrices whose gradients stay finite at repeated eigenvalues."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .private import pytree
from .tensors import portable
from .tracing import is_recorded, needed

# cuSOLVER's batched routine fails past about 32,000 matrices, and takes gigabytes well before.
MOST_EIGENPROBLEMS = 4096
# A column is constant if it moves by no more than this many rounding errors.
_ROUNDING_ERRORS = 100


def eye_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def outer(vector: Tensor) -> Tensor:
    return vector[..., :, None] * vector[..., None, :]


def positive_or(x: Tensor, other: float) -> Tensor:
    """``x`` where it is positive, and elsewhere that ``other`` number."""
    return torch.threshold(x, 0, other)


def safe_root(x: Tensor) -> Tensor:
    """A square root whose gradient is zero at zero."""
    return positive_or(x, 1).sqrt() * (x > 0)


def safe_log(x: Tensor) -> Tensor:
    """A logarithm that is −∞ at zero, with a gradient of zero."""
    return positive_or(x, 1).log().masked_fill(x <= 0, -torch.inf)


def safe_reciprocal(x: Tensor) -> Tensor:
    """1 / x, or 0 where x is not positive."""
    return positive_or(x, torch.inf).reciprocal()


def safe_rsqrt(x: Tensor) -> Tensor:
    """1 / √x, or 0 where x is not positive."""
    return positive_or(x, torch.inf).rsqrt()


def safe_divide(x: Tensor, by: Tensor) -> Tensor:
    """The quotient, or 0 where the divisor is not positive."""
    return x / positive_or(by, torch.inf)


def rounding_noise(x: Tensor) -> float:
    """The share of a variance below which a part of it may be rounding alone."""
    return torch.finfo(x.dtype).eps ** 0.75


def is_rounding(variance: Tensor, mean: Tensor) -> Tensor:
    """The mean of equal cells may be off by rounding, which is no spread."""
    return variance <= (_ROUNDING_ERRORS * torch.finfo(variance.dtype).eps * mean).square()


def symmetrize(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    return (vector[..., None, :] @ matrix.mT)[..., 0, :]


def weighted_average(weights: Tensor, values: Tensor) -> Tensor:
    """Of ``values`` (..., n, d) under each set of ``weights`` (..., k, n); zero where there is no weight."""
    return safe_divide(weights @ values, weights.sum(-1, keepdim=True))


def geometric_mean(values: Tensor, weights: Tensor, prior: float = 0) -> Tensor:
    """(..., 1), with ``prior`` more weight on a value of 1. Values without weight are not read."""
    logs = weights * values.masked_fill(weights == 0, 1).log()
    return (logs.sum(-1, keepdim=True) / (weights.sum(-1, keepdim=True) + prior).clamp_min(1)).exp()


def times(rows: Tensor, matrix: Tensor) -> Tensor:
    """``rows @ matrix``. A matrix that the batch shares takes one product, and is not copied for each problem."""
    if matrix.ndim == 2 or any(size != 1 for size in matrix.shape[:-2]):
        return rows @ matrix
    product = rows @ matrix.reshape(matrix.shape[-2:])
    return product.reshape((1,) * (matrix.ndim - product.ndim) + product.shape)


def _solve_eigenproblems(solver: Callable[[Tensor], Any], matrix: Tensor) -> Any:
    batch = matrix.shape[:-2]
    if math.prod(batch) <= MOST_EIGENPROBLEMS:
        return portable(solver, matrix)
    results = [portable(solver, part) for part in matrix.flatten(end_dim=-3).split(MOST_EIGENPROBLEMS)]
    return pytree.tree_map(lambda *parts: torch.cat(parts).unflatten(0, batch), *results)


def decompose(matrix: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = _solve_eigenproblems(torch.linalg.eigh, matrix)
    return values, vectors


def eigenvalues(matrix: Tensor) -> Tensor:
    return _solve_eigenproblems(torch.linalg.eigvalsh, matrix)


def compose(vectors: Tensor, values: Tensor) -> Tensor:
    return (vectors * values[..., None, :]) @ vectors.mT


def leading_basis(span: Tensor, rank: Tensor) -> Tensor:
    """An orthonormal basis of the first ``rank`` (...) columns of ``span`` (..., d, d), padded with zero columns."""
    leading = torch.arange(span.shape[-1], device=span.device) < rank[..., None]
    return portable(torch.linalg.qr, span).Q * leading[..., None, :]


def try_cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The factor and where it exists. Elsewhere the factor is the identity, so no NaN reaches a gradient."""
    factor, info = portable(torch.linalg.cholesky_ex, matrix.detach())
    ok = info == 0
    if matrix.requires_grad:
        return portable(torch.linalg.cholesky_ex, matrix.where(ok[..., None, None], eye_like(matrix)))[0], ok
    return torch.where(ok[..., None, None], factor, eye_like(matrix), out=None if is_recorded() else factor), ok


def is_positive_definite(matrix: Tensor) -> Tensor:
    return portable(torch.linalg.cholesky_ex, matrix.detach())[1] == 0


def log_determinant(factor: Tensor) -> Tensor:
    """ln det of the matrix whose Cholesky factor is given."""
    return 2 * diagonal(factor).log().sum(-1)


class _MatrixFunction(torch.autograd.Function):
    """U f(Λ) Uᵀ from a decomposition made outside; the derivative scales by the divided differences of f."""

    @staticmethod
    def forward(matrix: Tensor, vectors: Tensor, values: Tensor, differences: Tensor) -> Tensor:
        return compose(vectors, values)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[1], inputs[3])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        vectors, differences = ctx.saved_tensors
        return vectors @ ((vectors.mT @ symmetrize(grad) @ vectors) * differences) @ vectors.mT, None, None, None


def square_roots(matrix: Tensor, values: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """The symmetric root and its inverse. Their derivatives solve a Sylvester equation, which has no gap in it."""
    roots = values.sqrt()
    if not matrix.requires_grad:
        return compose(vectors, roots), compose(vectors, values.rsqrt())
    differences = 1 / (roots[..., :, None] + roots[..., None, :])
    return (
        _MatrixFunction.apply(matrix, vectors, roots, differences),
        _MatrixFunction.apply(matrix, vectors, 1 / roots, -differences / outer(roots)),
    )


def positive_part_differences(values: Tensor) -> Tensor:
    """Divided differences of max(x, 0), in a form that holds at ties."""
    positive = values.clamp_min(0)
    size = values.abs()
    total = (size[..., :, None] + size[..., None, :]).clamp_min(torch.finfo(values.dtype).tiny)
    return (positive[..., :, None] + positive[..., None, :]) / total


def positive_part(matrix: Tensor) -> Tensor:
    """The nearest positive semidefinite matrix."""
    values, vectors = decompose(matrix.detach())
    return _MatrixFunction.apply(matrix, vectors, values.clamp_min(0), positive_part_differences(values))


def _are_tied(values: Tensor) -> Tensor:
    """(..., d, d): the pairs of eigenvalues so close that dividing by their gap would lose half of the digits."""
    eps = torch.finfo(values.dtype).eps
    size = values.abs()
    tolerance = eps**0.5 * size + eps**0.75 * size.amax(-1, keepdim=True)
    return (values[..., None, :] - values[..., :, None]).abs() <= (
        tolerance[..., None, :] + tolerance[..., :, None]
    ) / 2


def tie_motion(matrix: Tensor, values: Tensor, vectors: Tensor) -> Tensor | None:
    """The part of the gradient that ``eigh`` leaves out; ``None`` if there is no gradient or no tie.

    Its value is zero. Its derivative is that of ``matrix`` in the basis ``vectors``, between tied eigenvalues. A
    function U f(Λ) Uᵀ is differentiated exactly by adding U (f′ · this) Uᵀ.
    """
    if not (matrix.requires_grad and torch.is_grad_enabled()):
        return None
    tied = _are_tied(values.detach()) & (eye_like(matrix) == 0)
    if not needed(tied):
        return None
    return (vectors.detach().mT @ symmetrize(matrix - matrix.detach()) @ vectors.detach()) * tied


class _Eigh(torch.autograd.Function):
    @staticmethod
    def forward(matrix: Tensor) -> tuple[Tensor, Tensor]:
        return decompose(matrix)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(*output)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_values: Tensor, grad_vectors: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        gaps = values[..., None, :] - values[..., :, None]
        inner = torch.where(_are_tied(values), 0, (vectors.mT @ grad_vectors) / gaps) + torch.diag_embed(grad_values)
        return symmetrize(vectors @ inner @ vectors.mT)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """``torch.linalg.eigh`` whose gradient ignores rotations inside an eigenspace.

    That is exact for the null space of a scatter matrix, which no change of the samples splits. For other ties, see
    ``tie_motion``.
    """
    return _Eigh.apply(matrix) if matrix.requires_grad else decompose(matrix)


def round_covariance(covariance: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast to ``dtype``, raising the diagonal by a few rounding errors where Cholesky could otherwise fail."""
    covariance = symmetrize(covariance)
    info = torch.finfo(dtype)
    margin = torch.diag_embed(diagonal(covariance) * (2 * (covariance.shape[-1] + 2) * info.eps) + info.tiny)
    safe = is_positive_definite(covariance - margin)
    return covariance.where(safe[..., None, None], covariance.add(margin, alpha=2)).to(dtype)


def correlations(covariance: Tensor) -> Tensor:
    matrix = (covariance / outer(diagonal(covariance).sqrt())).clamp(-1, 1)
    return matrix.where(eye_like(matrix) == 0, 1)
