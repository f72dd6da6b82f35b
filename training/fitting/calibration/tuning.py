"""Choose the settings for the best likelihood of held-out rows."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gaussadv.common.tensors import constant
from torch_gaussadv.error_model import Settings, Tuning

from .trials import Trial


class _Knob(NamedTuple):
    """A setting's ``start``, as a logarithm or log-odds; how far tables differ in it, and in its trend with ln n."""

    start: float
    step: float = 1.0
    trend_step: float = 0.0


_TREND = 0.4
_KNOBS = Settings(
    shape_worth=_Knob(4.2, 1.0, _TREND),
    scale_worth=_Knob(1.1, 1.0, _TREND),
    column_worth=_Knob(4.0, 1.0, _TREND),
    prior_scale=_Knob(0.0, 0.15),
    inflation=_Knob(0.13, 0.15, 0.1),
    tail_dof=_Knob(3.1, 1.0, _TREND),
    pooled_share=_Knob(-2.0, 1.5),
    own_share=_Knob(0.2),
    groups_share=_Knob(0.4),
    shape_evidence=_Knob(-1.5, 1.0, _TREND),
    error_evidence=_Knob(-1.1, 1.0, _TREND),
    scale_evidence=_Knob(-0.8),
    error_width=_Knob(-1.2),
    from_errors=_Knob(-0.3, 1.0, _TREND),
    from_spread=_Knob(-1.5),
    from_flat=_Knob(-3.0, 2.0),
    size_evidence=_Knob(-0.8),
    neighbour_share=_Knob(-1.5, 1.5),
    leftover=_Knob(-0.2, 1.0, _TREND),
)
# Leaving the start by one step costs this many nats a row over the number of units, so few units change little.
_RIDGE = 0.1
# No setting goes further than this many steps.
_REACH = 5
_ITERATIONS = 14
_MOST_EVALUATIONS = 20


def _tuning(steps: Tensor, most_rows: int) -> Tuning:
    start, step, trend_step = constant(_KNOBS, steps).mT
    base, trend = _REACH * (steps / _REACH).tanh()
    return Tuning(start + step * base, trend_step * trend, steps.new_tensor(most_rows))


def tune(trials: Sequence[Trial], most_rows: int, n_units: int) -> Tuning:
    steps = torch.zeros(2, len(_KNOBS), dtype=torch.float64, device="cpu", requires_grad=True)
    optimizer = torch.optim.LBFGS(
        [steps], max_iter=_ITERATIONS, max_eval=_MOST_EVALUATIONS, line_search_fn="strong_wolfe"
    )
    count = sum(len(trial.episodes) for trial in trials)

    def evaluate() -> Tensor:
        optimizer.zero_grad()
        total = _RIDGE / n_units * steps.square().sum()
        total.backward()
        # One trial at a time, so that only one graph is held.
        for trial in trials:
            loss = trial.episodes.loss(trial.fit(_tuning(steps, most_rows)).gaussian).sum() / count
            loss.backward()
            total = total.detach() + loss.detach()
        if not total.isfinite():
            raise ValueError("the held-out likelihood is not finite; are the rows, or the advice, of extreme size?")
        return total

    optimizer.step(evaluate)
    return _tuning(steps.detach(), most_rows)
