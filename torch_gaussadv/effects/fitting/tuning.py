"""Choose the settings for the likelihood of held-out rows, and the weights of the mean's prior by EM."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.tensors import constant
from ..components import ComponentPriors
from ..model import Hierarchy, Settings, Weights
from ..shrinkage import DEFAULT_WEIGHTS, fit_weights
from .trials import Trial

_DEFAULTS = {
    "shape_worth": 100,
    "scale_worth": 2.7,
    "column_worth": 20,
    "inflation": 1.1,
    "pooled_share": 0.1,
    "kind_worth": 250,
    "kind_width": 0.33,
    "location_evidence": 0.4,
}
# Three line searches. Each has the factors of a step, and those of a step the other way, should the first not help.
_SEARCHES = (
    [{"pooled_share": 3.0}],
    [{"shape_worth": 1 / 3.5, "kind_worth": 1 / 8}, {"shape_worth": 2.0, "kind_worth": 8.0}],
    [{"column_worth": 8.0}, {"column_worth": 1 / 8}],
)
_MOST_STEPS = 2
# A step must gain this many standard errors, with the units as the independent draws.
_LEAST_GAIN = 0.5
# Among few units, one outlying group would decide. The more there are, the further out its rows count in full.
_CUTOFF_PER_UNIT = 0.25
_LEAST_CUTOFF = 2
# The default inflation counts as this many units.
_PRIOR_UNITS = 3
# The default weights count as this many groups: for whole groups, and for single columns, whose far errors are too
# rare for a few groups to rule out.
_PRIOR_GROUPS = (8, 40)

Trials = Sequence[tuple[Hierarchy, Trial]]


class _Tried(NamedTuple):
    """Each episode's ``losses`` (E,), were all covariances multiplied by the best common ``factor``.

    ``groups`` (E, K) and ``columns`` (E, d, K) are the evidence for the components of the mean's prior.
    """

    settings: Settings
    losses: Tensor
    factor: Tensor
    groups: Tensor
    columns: Tensor


def _try(trials: Trials, settings: Settings, weights: Weights, n_units: int) -> _Tried:
    parts = []
    for structure, trial in trials:
        fit, posterior = trial.fit(ComponentPriors(structure, settings), weights)
        episodes, covariance = trial.episodes, fit.gaussian.covariance
        distances = episodes.query_average(covariance.mahalanobis(episodes.query - fit.gaussian.mean[:, None]))
        parts.append((distances, covariance.log_determinant, posterior.along.evidence, posterior.evidence))
    distances, volumes, groups, columns = map(torch.cat, zip(*parts, strict=True))
    # Beyond the cutoff, a squared distance counts only by its logarithm.
    dim = columns.shape[1]
    cutoff = dim * max(_CUTOFF_PER_UNIT * n_units, _LEAST_CUTOFF)
    distances = distances.clamp_max(cutoff) + cutoff * (distances / cutoff).clamp_min(1).log()
    factor = distances.mean() / dim
    losses = (distances / factor + volumes + dim * factor.log()) / 2
    if not losses.isfinite().all():
        raise ValueError("the held-out likelihood is not finite; are the rows, or the advice, of extreme size?")
    return _Tried(settings, losses, factor, groups, columns)


def tune(trials: Trials, n_units: int) -> tuple[Settings, Weights, float]:
    """The settings, the weights, and the loss per held-out row up to a constant."""
    like = trials[0][0].basis
    default = constant(DEFAULT_WEIGHTS, like)
    weights = Weights(default, default)
    best = _try(trials, Settings(*constant([_DEFAULTS[name] for name in Settings._fields], like)), weights, n_units)
    for search in _SEARCHES:
        start = best
        for factors in search:
            for _ in range(_MOST_STEPS):
                step = {name: getattr(best.settings, name) * factor for name, factor in factors.items()}
                tried = _try(trials, best.settings._replace(**step), weights, n_units)
                gains = best.losses - tried.losses
                if gains.mean() <= _LEAST_GAIN * gains.std(correction=0) / math.sqrt(n_units):
                    break
                best = tried
            if best is not start:
                break

    inflation = best.settings.inflation * best.factor ** (n_units / (n_units + _PRIOR_UNITS))
    # A group counts once, however many episodes and columns it has.
    n_groups = len(torch.cat([trial.splits.owner for _, trial in trials]).unique())
    cases = zip((best.groups, best.columns.flatten(0, 1)), _PRIOR_GROUPS, strict=True)
    weights = Weights(*(fit_weights(x, default, count * len(x) / n_groups) for x, count in cases))
    return best.settings._replace(inflation=inflation), weights, float(best.losses.mean())
