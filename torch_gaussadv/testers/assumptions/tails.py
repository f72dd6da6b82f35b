"""Are the rows Gaussian? Checks of each column's shape, and of the rows' distances from their mean."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ...common.tensors import constant
from .evidence import strongest

# For a standardized Gaussian column, √n times the means of cos z and sin z have these deviations. Both functions
# are bounded, so far out their means are much nearer to Gaussian than kurtosis and skewness are.
_COSINE_DEVIATION = math.sqrt((1 + math.exp(-2)) / 2 - 1.5 * math.exp(-1))
_SINE_DEVIATION = math.sqrt((1 - math.exp(-2)) / 2 - math.exp(-1))
# Bernstein's allowance for what one far value can do to each, set by simulation.
_COSINE_JUMP = 4.0
_SINE_JUMP = 1.0
_SERIES_TERMS = 16
# The tail probabilities past which the rows' distances are counted.
_TAILS = np.array([0.2, 0.03, 3e-3, 1e-4, 1e-6, 1e-9, 1e-13, 1e-20])


class Shape(NamedTuple):
    """Evidence of ``heavy`` tails, and of ``other`` departures: light tails or skew."""

    heavy: Tensor
    other: Tensor


def _bernstein(score: Tensor, count: int, jump: float) -> Tensor:
    score = score.clamp_min(0)
    return score.square() / (2 + 2 * jump * score / math.sqrt(count))


def _one_side(scores: Tensor, n: int, jump: float, independent: bool) -> Tensor:
    dim = scores.shape[-1]
    alone = _bernstein(scores.amax(-1), n, jump) - math.log(dim)
    if not independent:
        return alone
    return alone.maximum(_bernstein(scores.sum(-1) / math.sqrt(dim), n * dim, jump))


def _expected_cosine(n: int) -> float:
    """Each entry is (n − 1) / √n times a coordinate of a random unit vector. SciPy's ₀F₁ is NaN for large n."""
    term = total = 1.0
    for k in range(_SERIES_TERMS):
        term *= -((n - 1) ** 2) / (2 * n * (k + 1) * (n - 1 + 2 * k))
        total += term
    return total


def column_evidence(z: Tensor, independent: bool) -> Shape:
    """From standardized columns (..., n, d). Those that are ``independent`` are judged together too."""
    n = z.shape[-2]
    cosine = z.cos().mean(-2)
    # A constant column has no shape.
    tails = (cosine - _expected_cosine(n)).where(cosine < 1, 0) * (math.sqrt(n) / _COSINE_DEVIATION)
    skew = z.sin().mean(-2) * (math.sqrt(n) / _SINE_DEVIATION)
    others = (_one_side(scores, n, _SINE_JUMP, independent) for scores in (-tails, skew, -skew))
    return Shape(_one_side(tails, n, _COSINE_JUMP, independent), strongest(*others))


@functools.lru_cache(maxsize=256)
def _thresholds(own_dof: int, other_dof: int) -> np.ndarray:
    return special.betainccinv(own_dof / 2, other_dof / 2, _TAILS)


def distance_evidence(share: Tensor, own_dof: int, other_dof: int) -> Tensor:
    """Too many far rows, where each one's ``share`` (..., n) is a χ² of ``own_dof`` over itself plus another."""
    n = share.shape[-1]
    # With n near d the far thresholds lie within rounding of 1, and rounding alone must not pass them.
    share = share * (1 - math.sqrt(torch.finfo(share.dtype).eps))
    far = (share[..., None, :] > constant(_thresholds(own_dof, other_dof), share)[:, None]).sum(-1)
    # Chernoff's bound for a binomial count.
    tails = constant(_TAILS, share)
    seen = (far.to(share.dtype) / n).maximum(tails)
    divergence = torch.xlogy(seen, seen / tails) + torch.xlogy(1 - seen, (1 - seen) / (1 - tails))
    return n * divergence.amax(-1) - math.log(len(_TAILS))
