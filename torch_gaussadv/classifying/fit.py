"""From the support to fitted classes."""

import math
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from ..common.linalg import weighted_average
from ..common.private import pytree
from .classes import Classes
from .held_out import LeaveOneOut
from .metric import strangeness
from .posterior import Posterior
from .prior import Earlier, Prior
from .support import Support
from .tuning import choose_odds, choose_weights, temper

T = TypeVar("T")

# The most held-out rows times classes: to choose the weights, and then for the temperature and the p-values.
_TUNING_PAIRS = 2**16
_SCORING_PAIRS = 2**17
# The least and the most rows that those limits allow.
_HELD_OUT_ROWS = (64, 4096)


def _held_out(posterior: Posterior, pairs: int) -> LeaveOneOut:
    least, most = _HELD_OUT_ROWS
    return LeaveOneOut.of(posterior, min(max(pairs // posterior.support.advised.shape[-1], least), most))


def _centre(support: Support) -> Tensor:
    """Distances are differences of products, which keep their digits only near the origin."""
    points = support.means.where(support.counts > 0, support.advice)
    return weighted_average(support.known.mT.to(points.dtype), points).detach()


def _detached(tree: T) -> T:
    """A copy, as supports and covariances keep what they derive, with its gradient or without."""
    return pytree.tree_map_only(Tensor, Tensor.detach, tree)


@torch.no_grad()
def _earlier_odds(support: Support, earlier: Earlier) -> Tensor:
    support, earlier = replace(support), _detached(earlier)

    def held_out(odds: Tensor) -> LeaveOneOut:
        return _held_out(Posterior(support, Prior.of_earlier(support, earlier, odds)), _TUNING_PAIRS)

    return choose_odds(held_out, support.rows)


def fit_classes(given: Support, earlier: Earlier | None = None) -> Classes:
    given = given.without_copies().with_new_class()
    centre = _centre(given)
    support = replace(given, rows=given.rows - centre, advice=(given.advice - centre) * given.advised[..., None])
    if earlier is None:
        prior = Prior.of_units(given)
        support = replace(support, rows=support.rows * prior.used, advice=support.advice * prior.used)
    else:
        prior = Prior.of_earlier(support, earlier, _earlier_odds(support, earlier))
    with torch.no_grad():
        fixed = Posterior(replace(support), _detached(prior))
        weights = choose_weights(_held_out(fixed, _TUNING_PAIRS))
        held = _held_out(fixed, _SCORING_PAIRS)
        predictions = held.predict(weights)
        level, temperature, _ = temper(held, predictions)
        strange = strangeness(predictions.distances / level, support.known.mT)
    posterior = Posterior(support, prior)
    return Classes(
        centre=centre,
        used=prior.used,
        known=support.known.mT,
        metric=posterior.metric(weights),
        variances=(1 + posterior.means.whole_variance.mT) * level,
        temperature=temperature,
        held_out=strange.masked_fill(~held.real[..., 0], math.inf).sort(-1).values,
    )
