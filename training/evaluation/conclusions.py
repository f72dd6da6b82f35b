"""What the results of a comparison say, in words."""

import math
from collections.abc import Sequence
from typing import Any

from ..tables.table import abbreviate
from .noise import NOT_COMPARED, format_interval
from .savings import COSTS, POOLED, UNCLEAR, verdict

GOALS = {"likelihood": "predict new rows", "mean": "estimate a group's mean"}
DETAIL = "  "
_FEW_UNITS = 5
_GAINS = {"likelihood": "nats a row", "mean": "in relative squared error"}


def as_number(value: float | None) -> float:
    return math.inf if value is None else value


def _percent(needed: float, reference: float) -> str:
    # Rounding must not turn a few rows into none.
    return f"{min(1 - needed / reference, 0.99 if needed else 1):.0%}"


def describe_saving(needed: Sequence[float | None], reference: float) -> str:
    """From the interval of the rows ``needed``. Nothing is claimed that lies within it."""
    value, _, high = map(as_number, needed)
    found = verdict(needed, reference)
    if found == UNCLEAR:
        return f"{UNCLEAR} from no advice"
    if found == COSTS:
        return f"none saved, {value / reference - 1:.0%} more" if math.isfinite(value) else "none saved"
    if high == 0:
        return "100% saved, as the advice alone is enough"
    return f"{_percent(value, reference)} saved (at least {_percent(high, reference)})"


def format_needed(figures: dict[str, Any]) -> str:
    """The rows that a source needs by one score."""
    return NOT_COMPARED if figures.get("reason") else format_interval(figures["rows_needed"], 1)


def _rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count} rows"


def _source_line(name: str, figures: dict[str, Any]) -> str:
    needed = figures["rows_needed"]
    rows = "more rows than were tried" if needed[0] is None else f"{format_needed(figures)} rows"
    return f"{name} needs {rows}: {describe_saving(needed, figures['reference_rows'])}."


def _against_pooled(name: str, figures: dict[str, dict[str, Any]], score: str) -> str:
    own = figures[name]
    is_ahead = POOLED in own["ahead_of"]
    if not is_ahead and name not in figures[POOLED]["ahead_of"]:
        return f"There is {UNCLEAR} between {name} and pooled advice."
    gain, digits, unit = own["rows_gained_on_pooled"], 1, "rows"
    if not gain[0]:
        gain, digits, unit = own["error_gained_on_pooled"], 2, f"{_GAINS[score]}, given {_rows(own['reference_rows'])}"
    if is_ahead:
        return f"{name} is ahead of pooled advice by {format_interval(gain, digits)} {unit}."
    value, low, high = gain
    return f"{name} is behind pooled advice by {format_interval((-value, -high, -low), digits)} {unit}."


def _among_sources(names: Sequence[str], figures: dict[str, dict[str, Any]]) -> list[str]:
    lines = []
    for name in names:
        if behind := [other for other in figures[name]["ahead_of"] if other != POOLED]:
            lines.append(f"{name} is ahead of {' and '.join(behind)}.")
    if not lines:
        return [f"There is {UNCLEAR} between {' and '.join(names)}."]
    n_clear = sum(other != POOLED for name in names for other in figures[name]["ahead_of"])
    return lines if n_clear == math.comb(len(names), 2) else [*lines, f"The other pairs of sources show {UNCLEAR}."]


def _where_it_stops(sources: Sequence[dict[str, Any]], figures: dict[str, dict[str, Any]]) -> list[str]:
    """Only if the sources that beat pooled advice are those of least error."""

    def error(source: dict[str, Any]) -> str:
        return f"{source['advice_error'][0]:.2f} standard deviations ({source['name']})"

    ordered = sorted(sources, key=lambda source: source["advice_error"][0])
    pays = [POOLED in figures[source["name"]]["ahead_of"] for source in ordered]
    count = sum(pays)
    if count == 0 or not all(pays[:count]):
        return []
    if count == len(ordered):
        return [f"Advice still beats pooled advice at the largest error here, {error(ordered[-1])}."]
    last, following = ordered[count - 1 : count + 1]
    if following["name"] not in figures[last["name"]]["ahead_of"]:
        return []
    return [
        f"Advice stops paying between an error of {error(last)}, where it still beats pooled advice, and "
        f"{error(following)}, where it no longer clearly does."
    ]


def _goal(results: dict[str, Any], score: str) -> str:
    return f"To {GOALS[score]} as well as with {_rows(results['reference_rows'])} and no advice:"


def _score_lines(results: dict[str, Any], score: str) -> list[str]:
    figures = {source["name"]: source["scores"][score] for source in results["sources"]}
    if reason := figures[POOLED]["reason"]:
        lines = [f"The rows needed {NOT_COMPARED}, as {reason}."]
    else:
        lines = [_source_line(name, x) for name, x in figures.items()]
    if score == "likelihood" and (wild := results["set_aside"]):
        cause = "on which the estimate without advice breaks down"
        lines.append(f"That sets aside {len(wild)} group(s) {cause}: {abbreviate(wild)}.")
    own = [source for source in results["sources"] if source["name"] != POOLED]
    names = [source["name"] for source in own]
    lines += [_against_pooled(name, figures, score) for name in names]
    if len(own) > 1:
        lines += _among_sources(names, figures) + _where_it_stops(own, figures)
    return [_goal(results, score), *(DETAIL + line for line in lines)]


def describe_comparison(results: dict[str, Any]) -> list[str]:
    """From the other fields of ``Comparison.to_json``. The lines under each goal are indented."""
    scores = sorted(GOALS, key=lambda score: score != results["score"])
    lines = [line for score in scores for line in _score_lines(results, score)]
    if results["test_units"] == 1:
        lines.append("Only one independent unit was tested, which cannot show any difference to be more than noise.")
    elif results["test_units"] < _FEW_UNITS:
        lines.append(f"Only {results['test_units']} independent units were tested, so the intervals are wide.")
    return lines


def describe_what_features_add(results: dict[str, Any], name: str) -> list[str]:
    """In short, for the source of that ``name``, from results in which every score can be compared."""
    lines = []
    for score in reversed(GOALS):
        figures = {source["name"]: source["scores"][score] for source in results["sources"]}
        lines.append(_goal(results, score))
        added = _against_pooled(name, figures, score)
        lines.append(f"{DETAIL}What pooling saves: {_source_line(POOLED, figures[POOLED])}")
        lines.append(f"{DETAIL}What the features add: {added[0].lower()}{added[1:]}")
    return lines
