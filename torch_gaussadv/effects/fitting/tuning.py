"""Choose the settings for the best likelihood of held-out rows."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...common.tensors import constant
from ..components import ComponentPriors
from ..model import Hierarchy, Settings
from .trials import Trial

# Each setting's default, and how far tables differ in its logarithm, or in the log-odds of a share.
_DEFAULTS = {
    "shape_worth": (75, 1),
    "scale_worth": (2.7, 1),
    "column_worth": (15, 1),
    "inflation": (1.1, 0.15),
    "pooled_share": (0.25, 1.5),
    "kind_worth": (400, 1.5),
    "kind_width": (0.33, 1),
    "location_evidence": (0.5, 1),
}
_SHARES = ("pooled_share", "kind_width", "location_evidence")
# Leaving the default by one step costs this many nats a row over the number of units, so few units change little.
_RIDGE = 0.1
# No setting goes further than this many steps.
_REACH = 5
# Among few units, one outlying group would decide. The more there are, the further out its rows count in full.
_CUTOFF_PER_UNIT = 0.25
_LEAST_CUTOFF = 2
_ITERATIONS = 12
_MOST_EVALUATIONS = 15


def _settings(steps: Tensor) -> Settings:
    default, size = constant([_DEFAULTS[name] for name in Settings._fields], steps).mT
    is_share = constant([name in _SHARES for name in Settings._fields], steps) > 0
    position = default.logit().where(is_share, default.log()) + size * _REACH * (steps / _REACH).tanh()
    return Settings(*position.sigmoid().where(is_share, position.exp()))


def tune(
    folds: Sequence[tuple[Hierarchy, Sequence[Trial]]], n_units: int, tick: Callable[[float], object]
) -> tuple[Settings, float]:
    """The settings, and the loss that they reach. ``tick`` is told each share of the work as it is done."""
    steps = torch.zeros(len(_DEFAULTS), dtype=torch.float64, device="cpu", requires_grad=True)
    optimizer = torch.optim.LBFGS(
        [steps], max_iter=_ITERATIONS, max_eval=_MOST_EVALUATIONS, line_search_fn="strong_wolfe"
    )
    cutoff = max(_CUTOFF_PER_UNIT * n_units, _LEAST_CUTOFF)
    count = sum(len(trial.splits.episodes) for _, trials in folds for trial in trials)
    losses = []

    def evaluate() -> Tensor:
        optimizer.zero_grad()
        total = _RIDGE / n_units * steps.square().sum()
        total.backward()
        # One fold at a time, so that only one graph is held.
        for structure, trials in folds:
            components = ComponentPriors(structure, _settings(steps))
            loss = torch.cat([trial.loss(components, cutoff) for trial in trials]).sum() / count
            loss.backward()
            total = total.detach() + loss.detach()
        if not total.isfinite():
            raise ValueError("the held-out likelihood is not finite; are the rows, or the advice, of extreme size?")
        tick(1 / _MOST_EVALUATIONS)
        losses.append(float(total))
        return total

    optimizer.step(evaluate)
    return _settings(steps.detach()), min(losses)
