"""What the results of a comparison say, in words."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from torch_gaussadv.tables.table import abbreviate

from .noise import NOT_COMPARED, format_interval
from .savings import COSTS, POOLED, SAVES, UNCLEAR, verdict

GOALS = {"likelihood": "predict new rows", "mean": "estimate a group's mean"}
NEW_GROUP = "These savings are for one new group. They rest on other groups' rows, from which every source has learned."
_INDENT = "  "
_FEW_UNITS = 5
_FEW_ROWS = 10
_GAINS = {"likelihood": "nats a row", "mean": "in relative squared error"}


def as_number(value: float | None) -> float:
    return math.inf if value is None else value


def format_saving(needed: float, reference: float) -> str:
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
    least = f" (at least {format_saving(high, reference)})" if high else ""
    assumed = "" if value else ", given the other groups' rows"
    return f"{format_saving(value, reference)} saved{least}{assumed}"


def format_needed(figures: dict[str, Any]) -> str:
    """The rows that a source needs by one score."""
    return NOT_COMPARED if figures.get("reason") else format_interval(figures["rows_needed"], 1)


def _rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count} rows"


def ranked(results: dict[str, Any], score: str) -> dict[str, dict[str, Any]]:
    """Each source's figures by that ``score``, from the one that needs the fewest rows."""

    def rank(source: dict[str, Any]) -> tuple[float, int]:
        figures = source["scores"][score]
        return as_number(figures["rows_needed"][0]), -len(figures.get("ahead_of", []))

    return {source["name"]: source["scores"][score] for source in sorted(results["sources"], key=rank)}


def against_pooled(name: str, figures: dict[str, dict[str, Any]], score: str) -> str:
    """How that source stands, from what ``ranked`` returns."""
    own = figures[name]
    if "ahead_of" not in own:
        # Results of version 1 have no verdicts.
        return f"{format_interval(own['rows_gained_on_pooled'], 1)} rows fewer"
    is_ahead = POOLED in own["ahead_of"]
    if not is_ahead and name not in figures[POOLED]["ahead_of"]:
        return UNCLEAR
    gain, digits, unit = own["rows_gained_on_pooled"], 1, "rows"
    if not gain[0]:
        gain, digits, unit = own["error_gained_on_pooled"], 2, f"{_GAINS[score]}, given {_rows(own['reference_rows'])}"
    if is_ahead:
        return f"ahead by {format_interval(gain, digits)} {unit}"
    value, low, high = gain
    return f"behind by {format_interval((-value, -high, -low), digits)} {unit}"


def _source_line(name: str, figures: dict[str, dict[str, Any]], score: str) -> str:
    own = figures[name]
    needed = own["rows_needed"]
    standing = "" if name == POOLED else against_pooled(name, figures, score)
    if own["reason"]:
        return standing and f"{name} against pooled advice: {standing}."
    rows = "more rows than were tried" if needed[0] is None else f"{format_needed(own)} rows"
    line = f"{name} needs {rows}: {describe_saving(needed, own['reference_rows'])}."
    return f"{line} Against pooled advice: {standing}." if standing else line


def _leader_line(figures: dict[str, dict[str, Any]]) -> str:
    """Only the best source is set against the others. ``ahead_of`` has every pair."""
    best, *others = (name for name in figures if name != POOLED)
    level = [name for name in others if name not in figures[best]["ahead_of"]]
    if not level:
        return f"{best} is clearly the best of your sources."
    if level == others:
        return "None of your sources is clearly the best."
    return f"{best} is clearly ahead of your other sources, except for {abbreviate(level)}."


def _where_it_stops(sources: Sequence[dict[str, Any]], figures: dict[str, dict[str, Any]]) -> list[str]:
    """Only if the sources that beat pooled advice are those of least error, and clearly so."""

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
    errors_differ = as_number(last["advice_error"][2]) < (following["advice_error"][1] or 0)
    if not errors_differ or following["name"] not in figures[last["name"]]["ahead_of"]:
        return []
    return [
        f"Advice stops paying between an error of {error(last)}, where it still beats pooled advice, and "
        f"{error(following)}, where it no longer clearly does."
    ]


def goal(results: dict[str, Any], score: str) -> str:
    reference = results["sources"][0]["scores"][score]["reference_rows"]
    return f"To {GOALS[score]} as well as with {_rows(reference)} and no advice"


def who_saves(results: dict[str, Any], score: str, shown: Callable[[str], str]) -> str:
    """``shown`` prepares a source's name for it."""
    figures = ranked(results, score)
    if figures[POOLED].get("reason"):
        return f"The rows needed {NOT_COMPARED}"
    saving = [name for name, own in figures.items() if verdict(own["rows_needed"], own["reference_rows"]) == SAVES]
    if not saving:
        return f"No source clearly needs fewer than {_rows(figures[POOLED]['reference_rows'])}"
    if len(saving) == 1:
        return f"Only “{shown(saving[0])}” clearly saves rows"
    if len(saving) == len(figures):
        return "Every source clearly saves rows"
    return f"{len(saving)} of the {len(figures)} sources clearly save rows"


def headline(results: dict[str, Any], score: str, shown: Callable[[str], str]) -> str:
    """The strongest finding that is beyond the noise."""
    figures = ranked(results, score)
    for name, own in figures.items():
        needed, reference = own["rows_needed"], own["reference_rows"]
        if verdict(needed, reference) != SAVES:
            continue
        if needed[2] == 0:
            return f"Having learned from other groups, “{shown(name)}” alone is as good as {_rows(reference)}"
        return f"With “{shown(name)}”, {format_needed(own)} rows do the work of {reference}"
    if ahead := [name for name, own in figures.items() if POOLED in own.get("ahead_of", [])]:
        return f"“{shown(ahead[0])}” is clearly ahead of pooled advice"
    return who_saves(results, score, shown)


def remarks(results: dict[str, Any], score: str) -> list[str]:
    """The findings that are not about one source."""
    figures = ranked(results, score)
    lines = []
    if reason := figures[POOLED].get("reason"):
        lines.append(f"The rows needed {NOT_COMPARED}, as {reason}.")
    if score == "likelihood" and (wild := results.get("set_aside")):
        # Results before version 4 have no cause.
        cause = f", as {results['set_aside_cause']}" if results.get("set_aside_cause") else ""
        broken = f"There the estimate without advice breaks down{cause}"
        lines.append(f"This sets aside {len(wild)} group(s): {abbreviate(wild)}. {broken}.")
    own = [source for source in results["sources"] if source["name"] != POOLED]
    if len(own) > 1 and "ahead_of" in figures[POOLED] and not reason:
        lines.append(_leader_line(figures))
        if not _has_small_groups(results):
            lines += _where_it_stops(own, figures)
    return lines


def _has_small_groups(results: dict[str, Any]) -> bool:
    return results["sizes"][-1] < _FEW_ROWS


def caveats(results: dict[str, Any]) -> list[str]:
    lines = []
    compared = [x for source in results["sources"] for x in source["scores"].values() if not x.get("reason")]
    if any(None in x["rows_needed"] for x in compared):
        lines.append(f'"Beyond" is more than {_rows(results["sizes"][-1])}, the most that were tried.')
    if _has_small_groups(results):
        lines.append("Groups this small show their own means poorly, which makes every source's error look larger.")
    if results["test_units"] == 1:
        lines.append("Only one independent unit was tested, which cannot show any difference to be more than noise.")
    elif results["test_units"] < _FEW_UNITS:
        lines.append(f"Only {results['test_units']} independent units were tested, so the intervals are wide.")
    return lines


def leading_first(results: dict[str, Any]) -> list[str]:
    return sorted(GOALS, key=lambda score: score != results["score"])


def describe_score(results: dict[str, Any], score: str) -> list[str]:
    """The goal, and indented below it a line for each source and the ``remarks``."""
    figures = ranked(results, score)
    lines = [*(_source_line(name, figures, score) for name in figures), *remarks(results, score)]
    return [f"{goal(results, score)}:", *(_INDENT + line for line in lines if line)]


def describe_comparison(results: dict[str, Any]) -> list[str]:
    """From the other fields of ``Comparison.to_json``."""
    lines = [line for score in leading_first(results) for line in describe_score(results, score)]
    return [*lines, NEW_GROUP, *caveats(results)]
