"""Coordinates in which a given covariance is the identity."""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from ..common.checks import batch_place, column_place, first_index, require, require_covariance_dim, require_finite
from ..common.linalg import decompose, diagonal, eye_like, matvec, outer, square_roots, symmetrize
from ..common.tensors import precise, result_dtype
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
        """Singular input is repaired by raising its diagonal by 0.1%, with a warning unless ``validate`` is off."""
        dim = covariance.shape[-1]
        require_covariance_dim(dim)
        given = covariance.dtype if covariance.is_floating_point() else torch.float64
        rounding = torch.finfo(result_dtype(covariance)).eps
        covariance = precise(covariance)
        if validate:
            _require_symmetric(covariance.detach(), name, max(_ASYMMETRY, 4 * torch.finfo(given).eps))
        scale = diagonal(covariance).sqrt()
        correlation = symmetrize(covariance) / outer(scale)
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
                stacklevel=2,
            )
        ridge = (singular * (_REPAIR - values[..., 0].clamp_max(0)))[..., None]
        correlation = correlation + ridge[..., None] * eye_like(correlation)
        root, inverse_root = square_roots(correlation, values + ridge, vectors)
        return Whitening(
            correlation * outer(scale), inverse_root / scale[..., None, :], root * scale[..., :, None], singular
        )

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


def _require_symmetric(covariance: Tensor, name: str, tolerance: float) -> None:
    variance = diagonal(covariance)
    # NaN fails this too.
    symmetric = ((covariance - covariance.mT).abs() <= tolerance * outer(variance.sqrt())).flatten(-2).all(-1)
    if (symmetric & (variance > 0).all(-1)).all():
        return
    require_finite(covariance, name)
    if not (variance > 0).all():
        raise ValueError(
            f"{name} is singular or not positive definite: the variance of {column_place(variance <= 0)} is not "
            "positive. Give it a small positive one"
        )
    matrix = covariance[first_index(~symmetric)]
    triangular = not (matrix.triu(1).any() and matrix.tril(-1).any())
    hint = "It is triangular, like a Cholesky factor L: pass L @ L.mT" if triangular else "Pass a covariance matrix"
    raise ValueError(f"{name} is not symmetric{batch_place(~symmetric)}. {hint}")
