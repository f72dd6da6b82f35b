"""What the points of a synthetic study say, in words."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from ..tasks.corruption import CORRUPTIONS
from .conclusions import as_number, format_saving

Point = dict[str, Any]
MEASURES = {"needed": "to reach the target", "certified": "to certify the target"}
# Advice pays where it needs at most this share of the samples.
_PAYING = 0.9
_WHOLE_PERCENT = 0.01
_VARIED = {"train_size": "training tasks", "checkpoint": "epochs", "capacity": "width", "shift": "feature shift"}
_NO_BASELINE = "The sizes tried do not show what is needed without advice"


def sweep_label(sweep: str) -> str:
    if sweep in CORRUPTIONS:
        return f"{sweep.replace('_', '-')} errors"
    return f"predictors by {_VARIED[sweep]}"


def method_label(kind: str, method: str) -> str:
    if (kind, method) == ("joint", "sdp"):
        return "the SDP and the LASSO"
    return {"blend": "the blend", "lasso": "the LASSO", "sdp": "the SDP", "paper": "the paper's algorithm"}[method]


def naming_method(kind: str, method: str, methods: Iterable[str]) -> str:
    """The end of a heading. Where the blend is the only one of the ``methods``, it goes without saying."""
    return "" if list(methods) == ["blend"] else f", by {method_label(kind, method)}"


def by_method(points: Sequence[Point], kind: str) -> dict[str, list[Point]]:
    """The points of one ``kind``. Those of results before version 3 are all the blend's."""
    found = defaultdict(list)
    for point in points:
        if point["kind"] == kind:
            found[point.get("method", "blend")].append(point)
    return dict(found)


def without_advice(points: Sequence[Point], measure: str) -> float:
    """The samples ``"needed"`` or ``"certified"`` without advice; ∞ past the largest size tried."""
    return statistics.median(_free(point, measure)[0] for point in points)


def _free(point: Point, measure: str) -> list[float]:
    if measure == "certified":
        # This count is exact, so its interval has no width.
        return [point["advice_free_certified"]] * 3
    return list(map(as_number, point["advice_free_needed"]))


def _clear_side(point: Point, measure: str) -> int:
    """−1 or 1 if the samples lie wholly below or above those without advice, noise included."""
    _, low, high = map(as_number, point[measure])
    _, free_low, free_high = _free(point, measure)
    return (low > free_high) - (high < free_low)


def _share(point: Point, measure: str) -> float:
    return as_number(point[measure][0]) / _free(point, measure)[0]


def best_and_worst(points: Sequence[Point], measure: str) -> str:
    """The largest saving and the largest cost that lie beyond the noise."""
    if not 0 < without_advice(points, measure) < math.inf:
        return _NO_BASELINE
    savings, costs = ([_share(x, measure) for x in points if _clear_side(x, measure) == side] for side in (-1, 1))
    if not savings:
        best = "None of the advice clearly saves samples"
    elif min(savings) == 0:
        best = "The best advice needs no samples"
    else:
        best = f"The best advice saves {format_saving(min(savings), 1)} of the samples"
    if not costs:
        return f"{best}, and none clearly does harm"
    if max(costs) == math.inf:
        return f"{best}, and the worst needs more than were tried"
    extra = max(costs) - 1
    return f"{best}, and the worst costs {extra:.{0 if extra >= _WHOLE_PERCENT else 1}%} more"


def _where_it_pays(points: Sequence[Point]) -> str:
    ordered = sorted(points, key=lambda point: point["l2_error"][0])
    errors = [f"{point['l2_error'][0]:.2g}" for point in ordered]
    paying = [i for i, x in enumerate(ordered) if _clear_side(x, "needed") < 0 and _share(x, "needed") <= _PAYING]
    if not paying:
        return "no level clearly pays"
    if paying[-1] == len(ordered) - 1:
        return f"the advice still pays at the largest ℓ2 error tried, {errors[-1]}"
    return f"the advice pays at an ℓ2 error of {errors[paying[-1]]}, and no longer clearly at {errors[paying[-1] + 1]}"


def describe_sweeps(points: Sequence[Point]) -> list[str]:
    """Where advice stops paying, from the points of one kind of problem. Sweeps that agree share a line."""
    if not 0 < without_advice(points, "needed") < math.inf:
        return [f"{_NO_BASELINE}."]
    findings = defaultdict(list)
    for sweep in dict.fromkeys(point["sweep"] for point in points):
        findings[_where_it_pays([point for point in points if point["sweep"] == sweep])].append(sweep_label(sweep))
    lines = [f"{', '.join(sweeps).capitalize()}: {finding}." for finding, sweeps in findings.items()]
    return [f"“Pays” means that it clearly saves {1 - _PAYING:.0%} of the samples to reach the target.", *lines]
