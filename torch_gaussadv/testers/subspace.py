"""Find out whether the truth has full rank, as the covariance's certificates assume."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.linalg import decompose, diagonal, eye_like, is_positive_definite, outer

# Rounding errors in a direction without variance, per dimension: of the rows in eps², and of their sums in eps.
_ROW_ROUNDING = 100
_SUM_ROUNDING = 16


class Subspace(NamedTuple):
    """The ``rank`` of the truth, and a matrix whose leading columns ``span`` its range; none if all ranks are full."""

    rank: Tensor
    span: Tensor | None


def find_subspace(scatter: Tensor, mean: Tensor, dof: Tensor, dtype: torch.dtype) -> Subspace:
    """With at most d degrees of freedom every scatter is singular or nearly so, and the rank is reported as d."""
    dim = scatter.shape[-1]
    variance = diagonal(scatter)
    scale = variance.where(variance > 0, 1).sqrt()
    correlation = scatter / outer(scale)
    offset = (mean.square() * dof[..., None] / scale.square() * (variance > 0)).amax(-1)
    noise = torch.finfo(dtype).eps ** 2 * (offset + _ROW_ROUNDING * dim)
    noise = noise + _SUM_ROUNDING * dim * torch.finfo(scatter.dtype).eps
    suspect = (dof > dim) & ~is_positive_definite(correlation - noise[..., None, None] * eye_like(scatter))
    if not suspect.any():
        return Subspace(torch.full_like(dof, dim, dtype=torch.long), None)
    values, vectors = decompose(correlation)
    rank = (values > noise[..., None]).sum(-1).where(suspect, dim)
    return Subspace(rank, (scale[..., None] * vectors.flip(-1)).to(dtype))
