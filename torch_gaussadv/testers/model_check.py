"""Checks of what the certificates assume about the covariance: that it is the known one, and that it has full rank."""

import math
import warnings

import torch
from torch import Tensor

from ..common.checks import batch_place, first_index
from ..common.linalg import diagonal, eye_like, is_positive_definite, outer
from ..errors import ModelMismatchWarning

# A false alarm has a chance of about e^(−18) per problem, so that huge batches pass in silence.
_LEVEL = 18.0
# SINGULAR: the known covariance had to be repaired, which has its own warning.
FITS, WRONG_SCALE, WRONG_SHAPE, SINGULAR = range(4)


def _beyond_chi_square(ratio: Tensor, dof: Tensor, level: float) -> Tensor:
    """Whether χ² / dof = ``ratio`` is outside its Chernoff range."""
    return dof * (ratio - 1 - ratio.log()) > 2 * level


def mismatch_code(gram: Tensor, column_squares: Tensor, dof: Tensor) -> Tensor:
    """Whether ``dof`` centred and whitened rows X could be N(0, I), as ``FITS``, ``WRONG_SCALE`` or ``WRONG_SHAPE``.

    ``gram`` is X Xᵀ or Xᵀ X, whichever is cheaper, and ``column_squares`` is the diagonal of the latter.
    """
    dim, total = column_squares.shape[-1], column_squares.sum(-1)
    ratio = total / (dof * dim)
    # Too little spread only loosens the bound, but the estimate's covariance is wrong all the same. Rounded data can
    # repeat a few values exactly, so it takes more than a few.
    scale = _beyond_chi_square(ratio, dof * dim, _LEVEL) & ((ratio > 1) | (dof * dim >= 16))
    widest = column_squares.amax(-1) / dof
    scale |= ~total.isfinite() | (widest > 1) & _beyond_chi_square(widest, dof, _LEVEL + math.log(dim))
    # John's sphericity statistic, about χ² with one degree of freedom less than the Gram matrix has entries.
    side = dof.clamp_max(dim)
    entries = side * (side + 1) / 2 - 1
    john = (dof * dim + 2) * side / 2 * ((gram / total[..., None, None]).square().sum((-2, -1)) - 1 / side)
    shape = john > entries + 2 * (entries * _LEVEL).clamp_min(0).sqrt() + 3 * _LEVEL
    return torch.where(scale, WRONG_SCALE, shape * WRONG_SHAPE) * (dof > 0)


def warn_mismatch(code: Tensor) -> None:
    wrong = (code != FITS) & (code != SINGULAR)
    if wrong.any():
        cause = "scale (standard deviation)" if code[first_index(wrong)] == WRONG_SCALE else "correlation or variances"
        warnings.warn(
            f"the samples{batch_place(wrong)} clearly disagree in {cause} with the covariance that the mean estimator "
            "assumes, so tv_bound is 1. Pass the true one as covariance=, or use TestAndOptimize to learn it too",
            ModelMismatchWarning,
            stacklevel=3,
        )


def find_subspace(scatter: Tensor, mean: Tensor, dof: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
    """The rank of the truth, and a matrix whose leading columns span its range (``None`` if all ranks are full).

    With at most d degrees of freedom every scatter is singular or nearly so, and the rank is reported as d.
    """
    dim, variance = scatter.shape[-1], diagonal(scatter)
    scale = variance.where(variance > 0, 1).sqrt()
    correlation = scatter / outer(scale)
    # What rounding the rows to their dtype, and then the sums, leaves in a direction without variance.
    offset = (mean.square() * dof[..., None] / scale.square() * (variance > 0)).amax(-1)
    noise = torch.finfo(dtype).eps ** 2 * (offset + 100 * dim) + 16 * dim * torch.finfo(scatter.dtype).eps
    suspect = (dof > dim) & ~is_positive_definite(correlation - noise[..., None, None] * eye_like(scatter))
    if not suspect.any():
        return torch.full_like(dof, dim, dtype=torch.long), None
    values, vectors = torch.linalg.eigh(correlation)
    return (values > noise[..., None]).sum(-1).where(suspect, dim), (scale[..., None] * vectors.flip(-1)).to(dtype)
