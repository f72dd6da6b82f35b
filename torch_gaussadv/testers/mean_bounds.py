"""Test the mean: exact bounds from z ~ N(θ, I), whose squared norm is noncentral χ²."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from ..common.tensors import constant
from ..gaussians.uncertainty import interpolate
from .balls import distance_through_balls

# Bounds start at a noncentrality of 1: a bound of 0 would be valid too, but claims more than any data can show.
_GRID = np.geomspace(1, 1e5, 256)
# Below about 10⁻⁴⁵, SciPy's quantiles are far too large, and it does not say so.
_LEAST_TABULATED_DELTA = 1e-30


class _Table(NamedTuple):
    """The δ-quantiles on the grid, and a factor of twice the worst error of interpolating between them."""

    quantiles: np.ndarray
    margin: float


@functools.lru_cache(maxsize=1024)
def _table(dof: int, delta: float) -> _Table | None:
    if delta < _LEAST_TABULATED_DELTA:
        return None
    middle = (_GRID[1:] + _GRID[:-1]) / 2
    quantiles, between = (stats.ncx2.ppf(delta, dof, points) for points in (_GRID, middle))
    if not ((quantiles[:-1] < between) & (between < quantiles[1:])).all():
        return None
    return _Table(quantiles, 1 + 2 * float(np.abs(middle / np.interp(between, quantiles, _GRID) - 1).max()))


def noncentrality_bound(statistic: Tensor, dof: int, delta: float) -> Tensor:
    """An upper bound on λ that holds with probability 1 − δ when ``statistic`` is χ² with noncentrality λ.

    SciPy tabulates the quantiles once for each ``dof`` and ``delta``; the data stay on their device.
    """
    # Past the table SciPy is slow or NaN. There P(X ≤ d + λ − 2 √((d + 2λ) L)) ≤ e^(−L) is solved for λ.
    level = -math.log(delta)
    tail = statistic - dof + 4 * level + 2 * (level * (2 * statistic - dof + 4 * level)).clamp_min(0).sqrt()
    table = _table(dof, delta)
    if table is None:
        return tail.clamp_min(1)
    inverse = interpolate(statistic.flatten(), constant(table.quantiles, statistic), constant(_GRID, statistic))
    return torch.where(statistic <= float(table.quantiles[-1]), inverse.view_as(statistic) * table.margin, tail)


def mean_l2_bound(z: Tensor, delta: float) -> Tensor:
    """An upper bound on ‖θ‖₂ from ``z`` (..., d), with probability 1 − δ."""
    return noncentrality_bound(z.square().sum(-1), z.shape[-1], delta).sqrt()


def mean_l1_bound(z: Tensor, delta: float) -> Tensor:
    """An upper bound on ‖θ‖₁ from ``z`` (..., d), with probability 1 − δ.

    A block of k coordinates has ℓ1 norm at most √k times its ℓ2 norm. One block suits dense errors, and blocks of
    one suit sparse errors; other sizes would make the bound depend on the order of the columns.
    """
    dim = z.shape[-1]
    by_coordinate = z.abs().sum(-1) - dim * float(special.ndtri(delta / 2 / dim))
    return torch.minimum(math.sqrt(dim) * mean_l2_bound(z, delta / 2), by_coordinate)


def noise_radius(dim: int, delta: float) -> float:
    """‖z − θ‖₂ is at most this with probability 1 − δ."""
    return math.sqrt(special.chdtri(dim, delta))


def distance_over_lens(point: Tensor, centre: Tensor, radius: Tensor, origin_radius: float) -> Tensor:
    """How far ``point`` can be from what lies both in a ball about ``centre`` and in one about the origin."""
    lengths = (x.square().sum(-1) for x in (point, point - centre, centre))
    *to_point, between, radius = torch.broadcast_tensors(*lengths, radius)
    radii = torch.stack([torch.full_like(radius, origin_radius), radius], -1).square()
    return distance_through_balls(radii, torch.stack(to_point, -1), between[..., None])
