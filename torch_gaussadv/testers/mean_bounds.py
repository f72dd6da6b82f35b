"""Test the mean: exact bounds from z ~ N(θ, I), whose squared norm is noncentral χ²."""

import functools
import math

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from ..common.tensors import constant
from .balls import distance_through_balls

# Bounds start at a noncentrality of 1: a bound of 0 would be valid too, but claims more than any data can show.
# Past the first grid SciPy is slow or NaN.
_EXACT_GRID = np.geomspace(1, 1e5, 256)
_TAIL_GRID = np.geomspace(1, 1e18, 1024)
# Below about 10⁻⁴⁵, SciPy's quantiles are far too large, and it does not say so.
_LEAST_TABULATED_DELTA = 1e-30


def _chords(dof: int, delta: float) -> np.ndarray | None:
    """Between SciPy's δ-quantiles, and raised by twice the worst error of interpolating."""
    if delta < _LEAST_TABULATED_DELTA:
        return None
    middle = (_EXACT_GRID[1:] + _EXACT_GRID[:-1]) / 2
    quantiles, between = (stats.ncx2.ppf(delta, dof, points) for points in (_EXACT_GRID, middle))
    if not ((quantiles[:-1] < between) & (between < quantiles[1:])).all():
        return None
    margin = 1 + 2 * np.abs(middle / np.interp(between, quantiles, _EXACT_GRID) - 1).max()
    slopes = np.append(0, np.diff(_EXACT_GRID) / np.diff(quantiles))
    return np.stack([quantiles, margin * (_EXACT_GRID - slopes * quantiles), margin * slopes])


def _tangents(dof: int, delta: float) -> np.ndarray:
    """P(X ≤ d + λ − 2 √((d + 2λ) L)) ≤ e^(−L). Solved for λ that is concave in X, so it lies below its tangents."""
    level = -math.log(delta)
    grid = _TAIL_GRID[dof + 2 * _TAIL_GRID > 4 * level]
    quantiles = dof + grid - 2 * np.sqrt((dof + 2 * grid) * level)
    slopes = np.append(0, 1 / (1 - 2 * np.sqrt(level / (dof + 2 * grid[1:]))))
    return np.stack([quantiles, grid - slopes * quantiles, slopes])


@functools.lru_cache(maxsize=1024)
def _lines(dof: int, delta: float) -> np.ndarray:
    """(3, k): the statistic up to which each line is the bound, its intercept and its slope."""
    chords, tangents = _chords(dof, delta), _tangents(dof, delta)
    if chords is None:
        return tangents
    return np.ascontiguousarray(np.hstack([chords, tangents[:, tangents[0] > chords[0, -1]]]))


def noncentrality_bound(statistic: Tensor, dof: int, delta: float) -> Tensor:
    """An upper bound on λ that holds with probability 1 − δ when ``statistic`` is χ² with noncentrality λ.

    It is tabulated once for each ``dof`` and ``delta``; the data stay on their device.
    """
    lines = constant(_lines(int(dof), delta), statistic)
    intercept, slope = lines[1:].index_select(1, torch.bucketize(statistic.flatten(), lines[0, :-1]))
    return intercept.addcmul(slope, statistic.flatten()).view_as(statistic)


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
    lengths = (torch.linalg.vector_norm(x, dim=-1).square() for x in (point, point - centre, centre))
    *to_point, between, radius = torch.broadcast_tensors(*lengths, radius)
    radii = torch.stack([torch.full_like(radius, origin_radius), radius], -1).square()
    return distance_through_balls(radii, torch.stack(to_point, -1), between[..., None])
