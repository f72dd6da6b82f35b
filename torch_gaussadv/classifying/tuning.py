"""Choose the covariance's weights and the temperature by the held-out rows' log loss, plus a log-normal prior on each.

All lie on grids, so they are constant near almost any input, and the gradient that ignores them is exact.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.linalg import geometric_mean
from ..common.tensors import constant
from .held_out import LeaveOneOut, Predictions
from .metric import log_density
from .posterior import Weights


class _Grid(NamedTuple):
    """Its ``centre`` times each power of ``step``. The prior's logarithm has the standard deviation ``width``."""

    centre: float
    step: float
    powers: range
    width: float


# The shared covariance's prior sample size, over d.
_PRIOR_SAMPLE_SIZE = _Grid(3.0, 3.0, range(-7, 2), 2.0)
# A class's covariance is the shared one plus w / (d + _EXTRA_ROWS) times its own scatter, with w on this grid.
_OWN_WEIGHT = _Grid(1.0, 4.0, range(-2, 5), 1.0)
_EXTRA_ROWS = 50
# The weight of a calibration's covariance against that of its diagonal.
_EARLIER_ODDS = _Grid(0.25, 4.0, range(-1, 4), 1.5)
# The prior's centre for the temperature over √d. The search tries each step in turn, as a factor and as a divisor.
_TEMPERATURE = 0.5
_TEMPERATURE_WIDTH = 1.0
_TEMPERATURE_STEPS = tuple(2 ** (3**k / 6) for k in (3, 2, 1, 0))
_LEVEL_STEP = 2 ** (1 / 8)
# The share of labels that are taken to be wrong, so that no single row decides.
_MISLABELLED = 0.002


class Tempering(NamedTuple):
    """Each (..., 1, 1): the held-out distances' typical ``level`` over d, the ``temperature``, and their ``loss``."""

    level: Tensor
    temperature: Tensor
    loss: Tensor


def _penalty(ratio: Tensor, width: float) -> Tensor:
    return (ratio.log() / width).square() / 2


def _least(values: list[Tensor], losses: list[Tensor]) -> tuple[Tensor, Tensor]:
    loss, best = torch.stack(losses).min(0, keepdim=True)
    return torch.stack(values).gather(0, best)[0], loss[0]


def temper(held: LeaveOneOut, predictions: Predictions) -> Tempering:
    support, dim = held.posterior.support, held.posterior.prior.dim
    own = predictions.distances.gather(-1, held.labels) / dim
    level = geometric_mean(own.mT, (held.real & (own > 0)).mT.to(own.dtype), prior=1)
    level = _LEVEL_STEP ** (level.log() / math.log(_LEVEL_STEP)).round()
    logits = log_density(predictions.distances / level, predictions.log_volume, dim)
    logits = logits.masked_fill(~support.known.mT, -math.inf)
    logits = logits - logits.gather(-1, held.labels).where(held.classifiable, 0)
    floor = _MISLABELLED / support.known.sum(-2, keepdim=True).to(logits.dtype)
    # Label smoothing: after m rows without an error, Jeffreys's prior leaves an error rate of ½ / (m + 1).
    smoothing = 0.5 / (held.classifiable.sum(-2, keepdim=True).to(logits.dtype) + 1)

    centre = _TEMPERATURE * dim.sqrt()

    def loss(ratio: Tensor) -> Tensor:
        probability = (-(logits / (ratio * centre)).logsumexp(-1, keepdim=True)).exp()
        log_loss = -(probability + floor).log().lerp((1 - probability + floor).log(), smoothing)
        log_loss = log_loss.where(held.classifiable, 0).sum(-2, keepdim=True)
        return log_loss + _penalty(ratio, _TEMPERATURE_WIDTH)

    ratio = torch.ones_like(level)
    least = loss(ratio)
    for step in _TEMPERATURE_STEPS:
        ratios = ratio * step, ratio / step
        ratio, least = _least([ratio, *ratios], [least, *map(loss, ratios)])
    return Tempering(level, ratio * centre, least)


def _search(grid: _Grid, like: Tensor, trial: Callable[[Tensor], tuple[LeaveOneOut, Weights]]) -> Tensor:
    """The best value (..., 1, 1) for each episode."""
    ratios = constant([grid.step**power for power in grid.powers], like)
    losses = []
    for ratio in ratios:
        held, weights = trial(grid.centre * ratio.view(1, 1))
        losses.append(temper(held, held.predict(weights)).loss + _penalty(ratio, grid.width))
    return grid.centre * ratios[torch.stack(losses).argmin(0)]


def choose_odds(held_out: Callable[[Tensor], LeaveOneOut], like: Tensor) -> Tensor:
    """Of a calibration's covariance against its diagonal. ``held_out`` takes them."""
    usual = Weights(like.new_full((1, 1), _PRIOR_SAMPLE_SIZE.centre * like.shape[-1]))
    return _search(_EARLIER_ODDS, like, lambda odds: (held_out(odds), usual))


def choose_weights(held: LeaveOneOut) -> Weights:
    """First the shared covariance, and then how much each class adds to it."""
    dim = held.posterior.prior.dim
    prior = dim * _search(_PRIOR_SAMPLE_SIZE, dim, lambda x: (held, Weights(x * dim)))
    unit = 1 / (dim + _EXTRA_ROWS)
    return Weights(prior, unit * _search(_OWN_WEIGHT, dim, lambda x: (held, Weights(prior, x * unit))))
