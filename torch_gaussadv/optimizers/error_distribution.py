"""The mean candidate that learns the distribution of the advice's errors (Kiefer and Wolfowitz's NPMLE).

The sizes |θ| get a distribution on a grid, fitted by EM to the histogram of |z|. The candidate is the posterior mean
under it, as a table in |z| like the thresholds.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common.tensors import constant, portable
from .tables import CELLS, WIDTH, stein_terms

# EM's steps are raised to this power, which nearly halves their number.
_OVERRELAXATION = 1.8
_STEPS = 12
# It comes in from this many sizes of 3 or more within the table.
_ENOUGH_ERRORS = 6
_LARGE_ERROR = round(3 / WIDTH)
_SMALL_ERROR = round(1 / WIDTH)
_ALMOST_ALL = 0.99
# Their number must also be this many deviations from what Gaussian errors would give.
_SURPRISE = 4
_PRIOR_LEARNED = 0.1


class _Kernel(NamedTuple):
    """(knots, sizes): the density of |z| at each knot given each size, and that times the posterior mean of θ."""

    density: np.ndarray
    moment: np.ndarray


@functools.cache
def _kernel() -> _Kernel:
    grid = np.arange(CELLS) * WIDTH
    same, opposite = (np.exp(-((grid[:, None] - sign * grid) ** 2) / 2) for sign in (1, -1))
    return _Kernel(same + opposite, grid * (same - opposite))


def _posterior_means(histogram: Tensor) -> Tensor:
    """At the knots, from the weight (..., knots) that the sizes of z put on each."""
    density, moment = (constant(part, histogram) for part in _kernel())
    share = histogram / histogram.sum(-1, keepdim=True).clamp_min(1)
    prior = share = share + torch.finfo(share.dtype).eps
    for _ in range(_STEPS):
        prior = prior * ((share / (prior @ density.mT)) @ density) ** _OVERRELAXATION
        prior = prior / prior.sum(-1, keepdim=True)
    return (prior @ moment.mT) / (prior @ density.mT)


class Learned(NamedTuple):
    """The candidate that has learned the errors' distribution: its table (..., cells), risk and prior (..., 1)."""

    slope: Tensor
    intercept: Tensor
    risk: Tensor
    log_prior: Tensor


def learned_candidate(sums: Tensor, dim: int) -> Learned | None:
    """``None`` where no problem has enough large errors to learn from."""
    if dim <= _ENOUGH_ERRORS:
        return None
    count, total, _ = sums.split(CELLS, -1)
    left = torch.arange(CELLS, dtype=sums.dtype, device=sums.device) * WIDTH
    # Each size is shared between the knots beside it. The last cell is open, and its sizes are left as they are.
    upper = ((total - count * left) / WIDTH)[..., :-1]
    pad = torch.nn.functional.pad
    histogram = pad(count[..., :-1] - upper, (0, 1)) + pad(upper, (1, 0))
    # Gaussian errors with as many small sizes would have that many large ones, and the linear candidates suit those.
    size = count.sum(-1, keepdim=True)
    small = (histogram[..., :_SMALL_ERROR].sum(-1, keepdim=True) / size).clamp_max(_ALMOST_ALL)
    expected = size * portable(torch.erfc, torch.erfinv(small) * (_LARGE_ERROR - 0.5) / (_SMALL_ERROR - 0.5))
    large = histogram[..., _LARGE_ERROR:].sum(-1, keepdim=True)
    surprise = (large + count[..., -1:] - expected).abs() / (expected + _ENOUGH_ERRORS).sqrt()
    opening = (surprise / _SURPRISE - 1).clamp(0, 1) * (large / _ENOUGH_ERRORS - 1).clamp(0, 1)
    if not opening.any():
        return None
    knots = _posterior_means(histogram)
    # The table ends on z itself, and continues as that.
    knots = torch.cat([knots[..., :-1], left[-1:].expand_as(knots[..., :1])], -1)
    slope = pad(knots.diff() / WIDTH, (0, 1), value=1)
    intercept = knots - slope * left
    risk = (stein_terms(slope, intercept) * sums).sum(-1, keepdim=True)
    log_prior = (_PRIOR_LEARNED * opening.where(opening > 0, 1).square()).log().masked_fill(opening == 0, -math.inf)
    return Learned(slope, intercept, risk, log_prior)
