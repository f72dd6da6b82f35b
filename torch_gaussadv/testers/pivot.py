"""The quantiles of the empirical Gaussian's error. Their distribution does not depend on the truth: it is a pivot.

scripts/simulate_pivot.py makes the table and checks it, and docs/proofs.md gives its margins.
"""

import enum
import functools
import math
from pathlib import Path

import numpy as np
from scipy import special
from scipy.interpolate import RegularGridInterpolator
from torch import Tensor

from ..common.tensors import constant
from ..gaussians.uncertainty import interpolate

# It holds each quantile over its limit for a large d, which is χ² / (8 · excess degrees of freedom).
TABLE = Path(__file__).with_suffix(".npy")
# Its axes are the `Distance`, whether the mean is estimated too, and these three. The load is the number of parameters
# for each excess degree of freedom; those are the ones past d − 1.
DIMS = (1, 2, 3, 4, 5, 6, 8, 11, 16, 24, 40, 64)
DELTAS = (0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01, 3e-3, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10, 1e-12)
LOADS = (0, *(2.0**k for k in (-11, -9, -7, *range(-6, 5))))
# For the error of interpolating. It was measured for quantiles up to the second, a total variation of 0.95.
_MARGIN = 1.008
_LARGEST_QUANTILE = 1.9


class Distance(enum.IntEnum):
    """Total variation is held as erfinv(TV)², which for a shift of the mean equals the Bhattacharyya distance."""

    TOTAL_VARIATION = 0
    BHATTACHARYYA = 1


def n_parameters(dim: int, with_mean: bool) -> int:
    return dim * (dim + 1) // 2 + dim * with_mean


@functools.cache
def _table() -> RegularGridInterpolator:
    """Over −1/d, with a last row of ones for the limit, and over ln(1/δ)."""
    values = np.load(TABLE).transpose(2, 3, 0, 1, 4).astype(float)
    axes = np.append(-1 / np.array(DIMS), 0), -np.log(DELTAS)
    return RegularGridInterpolator(axes, np.concatenate([values, np.ones_like(values[:1])]))


@functools.lru_cache(maxsize=1024)
def _by_load(dim: int, delta: float) -> np.ndarray:
    """(distance, with a mean, load): the quantile times the excess degrees of freedom, with the margin."""
    limits = special.chdtri([n_parameters(dim, False), n_parameters(dim, True)], delta) / 8
    return _table()((-1 / dim, -np.log(delta))) * limits[:, None] * _MARGIN


def pivot_quantile(distance: Distance, dof: Tensor, count: Tensor, dim: int, delta: float) -> Tensor:
    """What the maximum-likelihood Gaussian of ``count`` rows exceeds with probability at most δ; ∞ past the table.

    ``dof`` is ``count`` if the mean is known, and one less if it is not.
    """
    with_mean = count > dof
    excess_dof = dof - dim + 1
    load = (n_parameters(dim, False) + dim * with_mean) / excess_dof
    # Near a load of 0 the far tails move with its root.
    roots, values = constant(np.sqrt(LOADS), dof), constant(_by_load(dim, min(delta, DELTAS[0]))[distance], dof)
    quantile = (
        interpolate(load.sqrt()[..., None], roots, values[1].where(with_mean[..., None], values[0]))[..., 0]
        / excess_dof
    )
    return quantile.where((excess_dof >= 1) & (load <= LOADS[-1]) & (quantile <= _LARGEST_QUANTILE), math.inf)
