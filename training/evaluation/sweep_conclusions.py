"""What the points of a synthetic study say, in words."""

import math
import statistics
from collections.abc import Sequence
from typing import Any

from ..tasks.corruption import CORRUPTIONS
from .conclusions import as_number, describe_saving
from .savings import UNCLEAR

# In a study, advice pays where it saves at least this share of the samples.
_PAYING_SHARE = 0.1


def sweep_label(sweep: str) -> str:
    names = {"train_size": "training tasks", "checkpoint": "epochs trained", "capacity": "network width"}
    if sweep in CORRUPTIONS:
        return f"{sweep.replace('_', '-')} errors"
    return names.get(sweep, "shift of the features")


def _clear_side(point: dict[str, Any]) -> int:
    """−1 or 1 if the samples needed lie wholly below or above those without advice, noise included."""
    _, low, high = map(as_number, point["needed"])
    _, free_low, free_high = map(as_number, point["advice_free_needed"])
    return (low > free_high) - (high < free_low)


def _sweep_line(points: Sequence[dict[str, Any]], free: float) -> str:
    ordered = sorted(points, key=lambda point: point["l2_error"][0])
    errors = [f"{point['l2_error'][0]:.2g}" for point in ordered]
    best = min(ordered, key=lambda point: as_number(point["needed"][0]))
    most = (1 - _PAYING_SHARE) * free
    paying = [i for i, x in enumerate(ordered) if _clear_side(x) < 0 and as_number(x["needed"][0]) <= most]
    if not paying:
        limit = f"No level clearly saves {_PAYING_SHARE:.0%}."
    elif paying[-1] == len(ordered) - 1:
        limit = f"It still pays at the largest ℓ2 error tried, {errors[-1]}."
    else:
        limit = f"It stops paying between ℓ2 errors of {errors[paying[-1]]} and {errors[paying[-1] + 1]}."
    name = sweep_label(best["sweep"]).capitalize()
    saving = describe_saving(best["needed"], free) if _clear_side(best) else f"{UNCLEAR} from no advice"
    return f"{name}: at best (level {best['level']:g}), {saving}. {limit}"


def describe_sweeps(points: Sequence[dict[str, Any]]) -> list[str]:
    """From the points of one kind of problem."""
    free = statistics.median(as_number(point["advice_free_needed"][0]) for point in points)
    if not 0 < free < math.inf:
        return ["Without advice the target was not reached at the sizes tried, so no saving can be stated."]
    lines = [
        f"Without advice, {free:,.0f} samples reach the target. Advice pays if it clearly saves {_PAYING_SHARE:.0%}."
    ]
    for sweep in dict.fromkeys(point["sweep"] for point in points):
        lines.append(_sweep_line([point for point in points if point["sweep"] == sweep], free))
    worst = max(points, key=lambda point: as_number(point["needed"][0]))
    needed = worst["needed"][0]
    cost = "more samples than were tried" if needed is None else f"{needed / free:.2f} times the samples of no advice"
    finding = f"needs {cost}" if _clear_side(worst) else f"shows {UNCLEAR} from no advice"
    lines.append(f"The worst advice ({sweep_label(worst['sweep'])}, level {worst['level']:g}) {finding}.")
    return lines
