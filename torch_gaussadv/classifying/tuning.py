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
from .held_out import HeldOut, Scores
from .metric import log_density
from .posterior import Weights


class _Grid(NamedTuple):
    """Its ``centre`` times each power of ``step``. The prior's logarithm has the standard deviation ``width``."""

    centre: float
    step: float
    powers: range
    width: float


# The prior's worth in rows, over d.
_PRIOR_WORTH = _Grid(3.0, 3.0, range(-7, 2), 2.0)
# At an own weight of 1, the shared covariance is worth d rows and so many more against a class's own scatter.
_OWN_WEIGHT = _Grid(1.0, 4.0, range(-2, 5), 1.0)
_FURTHER_WORTH = 50
# The weight of a calibration's covariance against that of its diagonal.
_EARLIER_ODDS = _Grid(0.25, 4.0, range(-1, 4), 1.5)
# The temperature over √d starts at this centre, and each of its steps may multiply or divide it.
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


def temper(held: HeldOut, scores: Scores) -> Tempering:
    support, dim = held.posterior.support, held.posterior.prior.dim
    own = scores.distances.gather(-1, held.labels) / dim
    level = geometric_mean(own.mT, (held.real & (own > 0)).mT.to(own.dtype), prior=1)
    level = _LEVEL_STEP ** (level.log() / math.log(_LEVEL_STEP)).round()
    logits = log_density(scores.distances / level, scores.log_volume, dim).masked_fill(~support.known.mT, -math.inf)
    logits = logits - logits.gather(-1, held.labels).where(held.telling, 0)
    floor = _MISLABELLED / support.known.sum(-2, keepdim=True).to(logits.dtype)
    # A few rows that are all classified rightly do not show that none is wrong, so half a row counts as wrong.
    doubt = 0.5 / (held.telling.sum(-2, keepdim=True).to(logits.dtype) + 1)

    centre = _TEMPERATURE * dim.sqrt()

    def loss(ratio: Tensor) -> Tensor:
        chance = (-(logits / (ratio * centre)).logsumexp(-1, keepdim=True)).exp()
        surprise = -(chance + floor).log().lerp((1 - chance + floor).log(), doubt)
        surprise = surprise.where(held.telling, 0).sum(-2, keepdim=True)
        return surprise + _penalty(ratio, _TEMPERATURE_WIDTH)

    ratio = torch.ones_like(level)
    least = loss(ratio)
    for step in _TEMPERATURE_STEPS:
        ratios = ratio * step, ratio / step
        ratio, least = _least([ratio, *ratios], [least, *map(loss, ratios)])
    return Tempering(level, ratio * centre, least)


def _search(grid: _Grid, like: Tensor, trial: Callable[[Tensor], tuple[HeldOut, Weights]]) -> Tensor:
    """The best value (..., 1, 1) for each episode."""
    ratios = constant([grid.step**power for power in grid.powers], like)
    losses = []
    for ratio in ratios:
        held, weights = trial(grid.centre * ratio.view(1, 1))
        losses.append(temper(held, held.scores(weights)).loss + _penalty(ratio, grid.width))
    return grid.centre * ratios[torch.stack(losses).argmin(0)]


def choose_odds(held_out: Callable[[Tensor], HeldOut], like: Tensor) -> Tensor:
    """Of a calibration's covariance against its diagonal. ``held_out`` takes them."""
    usual = Weights(like.new_full((1, 1), _PRIOR_WORTH.centre * like.shape[-1]))
    return _search(_EARLIER_ODDS, like, lambda odds: (held_out(odds), usual))


def choose_weights(held: HeldOut) -> Weights:
    """First the shared covariance, and then how much each class adds to it."""
    dim = held.posterior.prior.dim
    prior = dim * _search(_PRIOR_WORTH, dim, lambda x: (held, Weights(x * dim)))
    unit = 1 / (dim + _FURTHER_WORTH)
    return Weights(prior, unit * _search(_OWN_WEIGHT, dim, lambda x: (held, Weights(prior, x * unit))))
