"""What the results of a comparison or of a study say, in words."""

import math
import statistics
from collections.abc import Sequence
from typing import Any

from ..tasks.corruption import CORRUPTIONS
from .noise import format_interval
from .savings import POOLED

GOALS = {"likelihood": "predict new rows", "mean": "estimate a group's mean"}
# In a study, advice pays where it saves at least this share of the samples.
_PAYING_SHARE = 0.1
_FEW_UNITS = 5


def _number(value: float | None) -> float:
    return math.inf if value is None else value


def describe_saving(needed: float | None, reference: float) -> str:
    if needed is None:
        return "none saved"
    share = 1 - needed / reference
    if needed == 0:
        return "100% saved, as the advice alone is enough"
    # Rounding must not turn a few rows into none.
    return f"{min(share, 0.99):.0%} saved" if share >= 0 else f"none saved, {-share:.0%} more"


def _source_line(source: dict[str, Any]) -> str:
    needed = source["rows_needed"]
    rows = "more rows than were tried" if needed[0] is None else f"{format_interval(needed, 1)} rows"
    return f"{source['name']} needs {rows}: {describe_saving(needed[0], source['reference_rows'])}."


def _where_it_stops(sources: Sequence[dict[str, Any]]) -> str:
    """``sources`` are in order of their error."""

    def error(source: dict[str, Any]) -> str:
        return f"{source['advice_error'][0]:.2f} standard deviations ({source['name']})"

    paying = [i for i, source in enumerate(sources) if source["rows_gained_on_pooled"][1] > 0]
    if not paying:
        return f"No source clearly beats pooled advice, not even at the least error, {error(sources[0])}."
    last = paying[-1]
    if last == len(sources) - 1:
        return f"Advice still beats pooled advice at the largest error here, {error(sources[last])}."
    return (
        f"Advice stops paying between an error of {error(sources[last])}, where it still beats pooled advice, and "
        f"{error(sources[last + 1])}, where it no longer clearly does."
    )


def _worst(source: dict[str, Any], reference: int) -> str:
    needed = source["rows_needed"][0]
    if needed is None:
        return f"The worst source, {source['name']}, does not match the reference with any number of rows tried."
    gained = source["rows_gained_on_pooled"][0]
    return (
        f"The worst source, {source['name']}, needs {abs(needed - reference):.1f} rows "
        f"{'more' if needed > reference else 'fewer'} than no advice, and {abs(gained):.1f} "
        f"{'more' if gained < 0 else 'fewer'} than pooled advice."
    )


def describe_comparison(results: dict[str, Any]) -> list[str]:
    """From the other fields of ``Comparison.to_json``."""
    reference = results["reference_rows"]
    ranked = sorted(results["sources"], key=lambda source: _number(source["rows_needed"][0]))
    lines = [f"The goal is to {GOALS[results['score']]} as well as {reference} rows do without advice."]
    lines += map(_source_line, ranked)
    if own := [source for source in ranked if source["name"] != POOLED]:
        lines.append(_where_it_stops(sorted(own, key=lambda source: source["advice_error"][0])))
        lines.append(_worst(own[-1], reference))
    (other,) = set(GOALS) - {results["score"]}
    others = [source["scores"][other] for source in ranked]
    counts = sorted(_number(x["rows_needed"][0]) for x in others)
    least, most = (f"{x:.1f}" if math.isfinite(x) else "more than were tried" for x in (counts[0], counts[-1]))
    lines.append(
        f"To {GOALS[other]} as well as {others[0]['reference_rows']} rows do without advice, the rows needed range "
        f"from {least} to {most}."
    )
    if results["test_units"] < _FEW_UNITS:
        lines.append(f"Only {results['test_units']} independent unit(s) were tested, so the intervals are rough.")
    return lines


def sweep_label(sweep: str) -> str:
    names = {"train_size": "training tasks", "checkpoint": "epochs trained", "capacity": "network width"}
    if sweep in CORRUPTIONS:
        return f"{sweep.replace('_', '-')} errors"
    return names.get(sweep, "shift of the features")


def _sweep_line(points: Sequence[dict[str, Any]], free: float) -> str:
    ordered = sorted(points, key=lambda point: point["l2_error"][0])
    errors = [f"{point['l2_error'][0]:.2g}" for point in ordered]
    best = min(ordered, key=lambda point: _number(point["needed"][0]))
    paying = [i for i, x in enumerate(ordered) if _number(x["needed"][0]) <= (1 - _PAYING_SHARE) * free]
    if not paying:
        limit = f"No level saves {_PAYING_SHARE:.0%}."
    elif paying[-1] == len(ordered) - 1:
        limit = f"It still pays at the largest ℓ2 error tried, {errors[-1]}."
    else:
        limit = f"It stops paying between ℓ2 errors of {errors[paying[-1]]} and {errors[paying[-1] + 1]}."
    name = sweep_label(best["sweep"]).capitalize()
    return f"{name}: at best (level {best['level']:g}), {describe_saving(best['needed'][0], free)}. {limit}"


def describe_sweeps(points: Sequence[dict[str, Any]]) -> list[str]:
    """From the points of one kind of problem."""
    free = statistics.median(_number(point["advice_free_needed"][0]) for point in points)
    if not 0 < free < math.inf:
        return ["Without advice the target was not reached at the sizes tried, so no saving can be stated."]
    lines = [f"Without advice, {free:,.0f} samples reach the target. Advice pays if it saves {_PAYING_SHARE:.0%}."]
    for sweep in dict.fromkeys(point["sweep"] for point in points):
        lines.append(_sweep_line([point for point in points if point["sweep"] == sweep], free))
    worst = max(points, key=lambda point: _number(point["needed"][0]))
    needed = worst["needed"][0]
    cost = "more samples than were tried" if needed is None else f"{needed / free:.2f} times the samples of no advice"
    lines.append(f"The worst advice ({sweep_label(worst['sweep'])}, level {worst['level']:g}) needs {cost}.")
    return lines
