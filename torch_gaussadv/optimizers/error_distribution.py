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

from ..common.linalg import safe_log
from ..common.tensors import constant, portable
from ..common.tracing import needed
from .tables import CELLS, DIVERGENCE, KNOTS, WIDTH, squared_change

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
    same, opposite = (np.exp(-((KNOTS[:, None] - sign * KNOTS) ** 2) / 2) for sign in (1, -1))
    return _Kernel(same + opposite, KNOTS * (same - opposite))


def _histogram() -> np.ndarray:
    """Each size is shared between the knots beside it. The last cell is open, and its sizes are left as they are."""
    count, total, _ = np.split(np.eye(3 * CELLS), 3, axis=1)
    upper = ((total - count * KNOTS) / WIDTH)[:, :-1]
    return np.pad(count[:, :-1] - upper, ((0, 0), (0, 1))) + np.pad(upper, ((0, 0), (1, 0)))


# It takes ``cell_sums`` to the weight that the sizes of z put on each knot.
_HISTOGRAM = _histogram()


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
    histogram = sums @ constant(_HISTOGRAM, sums)
    large = histogram[..., _LARGE_ERROR:].sum(-1, keepdim=True)
    if not needed(large > _ENOUGH_ERRORS):
        return None
    # Gaussian errors with as many small sizes would have that many large ones, and the linear candidates suit those.
    small = (histogram[..., :_SMALL_ERROR].sum(-1, keepdim=True) / dim).clamp_max(_ALMOST_ALL)
    expected = dim * portable(torch.erfc, torch.erfinv(small) * ((_LARGE_ERROR - 0.5) / (_SMALL_ERROR - 0.5)))
    surprise = (large + sums[..., CELLS - 1, None] - expected).abs() / (expected + _ENOUGH_ERRORS).sqrt()
    opening = (surprise / _SURPRISE - 1).clamp(0, 1) * (large / _ENOUGH_ERRORS - 1).clamp(0, 1)
    if not needed(opening):
        return None
    knots, left = _posterior_means(histogram), constant(KNOTS, sums)
    # The table ends on z itself, and continues as that.
    knots = torch.cat([knots[..., :-1], left[-1:].expand_as(knots[..., :1])], -1)
    slope = torch.nn.functional.pad(knots.diff() / WIDTH, (0, 1), value=1)
    intercept = knots - slope * left
    terms = torch.cat(squared_change(slope, intercept), -1) + 2 * slope @ constant(DIVERGENCE, sums)
    log_prior = math.log(_PRIOR_LEARNED) + 2 * safe_log(opening)
    return Learned(slope, intercept, (terms * sums).sum(-1, keepdim=True), log_prior)
