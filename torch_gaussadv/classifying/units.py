"""The unit of each column: its own spread, or a common one where the spreads differ no more than by chance."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.linalg import weighted_average
from .support import Support

# A class's mean adds these degrees of freedom to the variance within classes, which it puts at this share of its
# squared offset from the other means.
_MEAN_DOF = 0.5
_WITHIN_SHARE = 0.25
# Let z² be a log variance's squared distance from the median one, over its sampling variance. The share of that
# distance that is kept rises from 0 to 1 as the columns' mean z² goes through this range.
_BEYOND_CHANCE = (1.5, 3.0)
# In that mean, each z² is capped at this.
_MOST_COUNTED = 9
# A column's share is at least z² / this − 1, whatever the others' z² are.
_FAR_OUT = 25


class Units(NamedTuple):
    """Each column's ``variance`` within a class, and whether it is ``used``, as a constant one is not. (..., 1, d)."""

    variance: Tensor
    used: Tensor


@torch.no_grad()
def _moving_share(support: Support) -> Tensor:
    """How many cells differ from their column's commonest value, over how many could, (..., 1, d)."""
    real = support.weights[..., None] > 0
    ordered = support.rows.masked_fill(~real, math.nan).mT.contiguous().sort(-1).values
    runs = torch.nn.functional.pad((ordered.diff() != 0).cumsum(-1), (1, 0))
    commonest = torch.zeros_like(runs).scatter_add_(-1, runs, torch.ones_like(runs)).amax(-1)[..., None, :]
    count = real.sum(-2, keepdim=True).to(ordered.dtype)
    return (count - commonest).clamp_min(0) / (count - 1).clamp_min(1)


def column_units(support: Support) -> Units:
    support = support.with_stand_ins()
    members = support.known.to(support.rows.dtype)
    offsets = (support.means - weighted_average(members.mT, support.means)) * members
    between_dof = (members.sum(-2, keepdim=True) - 1).clamp_min(0)
    within, between = (x.square().sum(-2, keepdim=True) for x in (support.residuals, offsets))
    dof = (support.dof + _MEAN_DOF * between_dof).clamp_min(_MEAN_DOF)
    variance = (within + _MEAN_DOF * _WITHIN_SHARE * between) / dof

    # A column that seldom moves is measured by the size of its moves, or each of them would decide a row's class.
    moving = _moving_share(support)
    used = (moving > 0) & (variance > 0)
    logs = (variance.where(used, 1) / moving.where(used, 1)).log()
    # The lower median, by sorting, as CUDA has no deterministic nanmedian.
    middle = (used.sum(-1, keepdim=True) - 1).clamp_min(0) // 2
    common = logs.masked_fill(~used, math.inf).sort(-1).values.gather(-1, middle).nan_to_num(posinf=0)
    apart = (logs - common) * used

    # The logarithm of a χ² variable has this variance.
    sampling_variance = torch.polygamma(1, (dof.maximum(between_dof) * moving).clamp_min(1) / 2)
    z_squared = apart.square() / sampling_variance
    typical = z_squared.clamp_max(_MOST_COUNTED).sum(-1, keepdim=True) / used.sum(-1, keepdim=True).clamp_min(1)
    low, high = _BEYOND_CHANCE
    kept = ((typical - low) / (high - low)).maximum(z_squared / _FAR_OUT - 1).clamp(0, 1)
    return Units((common + kept * apart).exp(), used)
