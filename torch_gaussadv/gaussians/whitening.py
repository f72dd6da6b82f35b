"""Coordinates in which a given covariance is the identity."""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from ..common.checks import batch_place, column_place, first_index, require, require_covariance_dim, require_finite
from ..common.linalg import decompose, diagonal, eye_like, geometric_mean, matvec, outer, square_roots, symmetrize
from ..common.tensors import precise, result_dtype
from ..common.tracing import needed
from ..errors import GaussAdvWarning

# The share by which a singular matrix's diagonal is raised.
_REPAIR = 1e-3
# Asymmetry, and a negative eigenvalue per dimension, up to these count as rounding in any dtype.
_ASYMMETRY = 1e-4
_NEGATIVITY = 1e-6


@dataclass(frozen=True, eq=False)
class Whitening:
    """The map W = R^(−1/2) D^(−1/2) of a covariance with diagonal D and correlation matrix R.

    It is the symmetric root where D is constant, and does not depend on the unit or the order of the columns.
    Its methods are for users. The library whitens through ``Covariance``, whatever the form.

    Attributes:
        covariance: (..., d, d), symmetric, and repaired where it was singular.
        matrix: W.
        inverse: W⁻¹.
        repaired: (...), where ``covariance`` is not the one given.
    """

    covariance: Tensor
    matrix: Tensor
    inverse: Tensor
    repaired: Tensor

    @staticmethod
    def of(covariance: Tensor, name: str = "covariance", *, validate: bool = True) -> "Whitening":
        """Singular input is repaired by raising its diagonal by 0.1%, with a warning unless ``validate`` is off.

        A variance of zero becomes 0.1% of a usual one.
        """
        return whiten(covariance, name, validate)[0]

    def vector(self, x: Tensor) -> Tensor:
        return matvec(self.matrix, x)

    def restore_vector(self, x: Tensor) -> Tensor:
        return matvec(self.inverse, x)

    def scatter(self, x: Tensor) -> Tensor:
        return self.matrix @ x @ self.matrix.mT

    def restore_scatter(self, x: Tensor) -> Tensor:
        return self.inverse @ x @ self.inverse.mT

    def unsqueeze(self) -> "Whitening":
        """The same map for input with one more axis, of folds or rows, after the batch axes."""
        covariance, matrix, inverse = (x[..., None, :, :] for x in (self.covariance, self.matrix, self.inverse))
        return Whitening(covariance, matrix, inverse, self.repaired[..., None])


def whiten(covariance: Tensor, name: str, validate: bool) -> tuple[Whitening, tuple[Tensor, Tensor]]:
    """``Whitening.of``, and the eigenvalues and eigenvectors of R, without gradient."""
    dim = covariance.shape[-1]
    require_covariance_dim(dim)
    given = covariance.dtype if covariance.is_floating_point() else torch.float64
    rounding = torch.finfo(result_dtype(covariance)).eps
    if validate:
        require_symmetric(covariance, name)
    covariance = precise(covariance)
    unmoved = diagonal(covariance) == 0
    if has_zero := needed(unmoved):
        covariance = covariance + torch.diag_embed(stand_in_variances(diagonal(covariance)))
    scale = diagonal(covariance).sqrt()
    scales = outer(scale)
    correlation = symmetrize(covariance) / scales
    values, vectors = decompose(correlation.detach())
    singular = values[..., 0] <= dim * max(rounding, torch.finfo(values.dtype).eps)
    if validate and singular.any():
        require(
            values[..., 0] > -dim * max(torch.finfo(given).eps, _NEGATIVITY),
            f"{name} is not positive definite{{}}: it has a negative eigenvalue, so it is no covariance. "
            "Clip its eigenvalues, or shrink it toward its diagonal",
        )
        warnings.warn(
            f"{name} is singular{batch_place(singular)}, so its diagonal was raised by {_REPAIR:.1%} and it is not "
            "certified. To choose the repair yourself, add a ridge or drop the dependent columns",
            GaussAdvWarning,
            stacklevel=3,
        )
    if validate and has_zero:
        warn_of_zero_variance(name, unmoved)
    ridge = (singular * (_REPAIR - values[..., 0].clamp_max(0)))[..., None]
    correlation = correlation.addcmul(ridge[..., None], eye_like(correlation))
    spectrum = values + ridge, vectors
    root, inverse_root = square_roots(correlation, *spectrum)
    matrix, inverse = inverse_root / scale[..., None, :], root * scale[..., :, None]
    return Whitening(correlation * scales, matrix, inverse, singular | unmoved.any(-1)), spectrum


def stand_in_variances(variances: Tensor) -> Tensor:
    """Where one is zero, a small share of the others' geometric mean. Rows that move soon refute it."""
    return _REPAIR * geometric_mean(variances, variances > 0) * (variances == 0)


def warn_of_zero_variance(name: str, zero: Tensor) -> None:
    warnings.warn(
        f"{name} is singular: the variance of {column_place(zero)} is 0. So it was set to {_REPAIR:.1%} of a usual "
        "one, and is not certified. To choose the repair yourself, give it a small positive one",
        GaussAdvWarning,
        stacklevel=4,
    )


def is_symmetric(covariance: Tensor) -> Tensor:
    """Up to the rounding of its own dtype. NaN fails this too, and so does a negative variance."""
    rounding = torch.finfo(covariance.dtype).eps if covariance.is_floating_point() else 0
    matrix, tolerance = precise(covariance.detach()), max(_ASYMMETRY, 4 * rounding)
    return ((matrix - matrix.mT).abs() <= tolerance * outer(diagonal(matrix).sqrt())).flatten(-2).all(-1)


def require_symmetric(covariance: Tensor, name: str) -> None:
    if (symmetric := is_symmetric(covariance)).all():
        return
    require_finite(covariance, name)
    variance = diagonal(covariance)
    if (variance < 0).any():
        raise ValueError(f"{name} is not positive definite: the variance of {column_place(variance < 0)} is negative")
    matrix = covariance[first_index(~symmetric)]
    triangular = not (matrix.triu(1).any() and matrix.tril(-1).any())
    hint = "It is triangular, like a Cholesky factor L: pass L @ L.mT" if triangular else "Pass a covariance matrix"
    raise ValueError(f"{name} is not symmetric{batch_place(~symmetric)}. {hint}")
