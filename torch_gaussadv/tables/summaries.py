"""Rows such as Total, Median or Std. Dev., which sum up the samples and are none."""

import functools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .grid import Origin, Row, column_of
from .numbers import is_amount, is_text, rough_value
from .table import abbreviate


class _Statistic(NamedTuple):
    """``sure`` labels mean nothing else at the end of a table, whereas Max, SD or N could name a sample."""

    sure: str
    unsure: str
    compute: Callable[[np.ndarray], float] | None = None


def _deviation(values: np.ndarray) -> float:
    return float(values.std(ddof=1))


_QUALIFIER = "((grand|overall|annual|column|sample|group|arithmetic|geometric|weighted) )?"
_STATISTICS = (
    _Statistic(f"{_QUALIFIER}(sub ?)?totals?|sum|summe|gesamt", r"all|overall||.*\btotal\b.*", np.sum),
    _Statistic(
        f"{_QUALIFIER}(mean|average|avg)( values?| ?±.*)?|mittelwert|moyenne|promedio",
        r"all|overall|media||.*\b(mean|average)\b.*",
        np.mean,
    ),
    _Statistic(f"{_QUALIFIER}median|mediana", "med|50%", np.median),
    _Statistic(f"{_QUALIFIER}(std?|standard) ?dev(iation)?( [sp])?|std|standardabweichung", "s ?d", _deviation),
    _Statistic("variance", "var", lambda values: _deviation(values) ** 2),
    _Statistic("(std|standard) ?err(or)?", "s ?e|sem", lambda values: _deviation(values) / len(values) ** 0.5),
    _Statistic("minimum", "min|lowest", np.min),
    _Statistic("maximum", "max|highest", np.max),
    _Statistic("number of (samples|observations)", "n|count", len),
    _Statistic(
        "coefficient of variation|skewness|kurtosis|% ?(rsd|cv)", "(rsd|cv) ?%?|range|mode|iqr|q[13]|[27]5%|9[059]% ?ci"
    ),
)
# Remarks such as (n = 12), or the years that an average covers.
_REMARK = re.compile(r"\(.*\)|\d{4} ?[-–] ?\d{2,4}")
# The label may follow a few columns that name the group, or close the row.
_LABEL_COLUMNS = 3
# So many rows with labels of any kind, such as LOD, may follow a summary.
_MOST_FOLLOWING = 4
_CACHED_LABELS = 4096
# A statistic of fewer rows agrees with a sample too easily.
_LEAST_ROWS = 2
_LEAST_ROWS_WITHOUT_LABEL = 4
# Inside a table, one row must agree in this many numbers, as a sample is near the average often enough.
_LEAST_AGREEING = 3
# A few columns show whether a row is a statistic of the others.
_CHECKED_COLUMNS = 8


class _Candidate(NamedTuple):
    """A row's label: where it stands, whether it is a sure one, and the ``statistics`` that it may name."""

    column: int
    text: str
    sure: bool
    statistics: list[_Statistic]


@functools.lru_cache(_CACHED_LABELS)
def _read_label(column: int, cell: str) -> _Candidate | None:
    words = " ".join(re.sub("[.:_=-]", " ", _REMARK.sub("", cell.lower())).split())
    if cell and not words:
        return None
    sure = [statistic for statistic in _STATISTICS if re.fullmatch(statistic.sure, words)]
    unsure = [statistic for statistic in _STATISTICS if re.fullmatch(statistic.unsure, words)]
    return _Candidate(column, cell, bool(sure), sure or unsure) if sure or unsure else None


def _candidate(row: Row) -> _Candidate | None:
    columns = range(len(row.cells))
    for column in (*columns[:_LABEL_COLUMNS], columns[-1]):
        cell = row.cells[column]
        if (cell[:1].isalpha() or "%" in cell) and (label := _read_label(column, cell)):
            return label
    return None


def _rounding(cell: str) -> float:
    """Half of the last digit written, and a little more for the arithmetic."""
    fraction = re.search(r"[.,](\d+)", cell)
    digits = len(fraction[1]) if fraction else 0
    return 0.501 * 10.0**-digits


def _agrees(row: Row, candidate: _Candidate, samples: list[Row]) -> bool:
    """Whether most numbers in ``row`` are the statistic of ``samples`` that its label names."""
    amounts = [i for i, cell in enumerate(row.cells) if is_amount(cell) and i != candidate.column]
    # Numbers before the label name the group, unless the label closes the row.
    columns = ([i for i in amounts if i > candidate.column] or amounts)[:_CHECKED_COLUMNS]
    for statistic in candidate.statistics:
        hits = 0
        for i in columns:
            values = np.array([rough_value(sample.cell(i)) for sample in samples])
            values = values[np.isfinite(values)]
            if statistic.compute and len(values) >= _LEAST_ROWS and np.ptp(values) > 0:
                cell = row.cells[i]
                if math.isclose(statistic.compute(values), rough_value(cell), abs_tol=_rounding(cell)):
                    hits += 1
        if 2 * hits > len(columns):
            return True
    return False


def _closing(rows: list[Row], candidates: dict[int, _Candidate]) -> list[int]:
    """The labelled rows that close the table. A label that samples have too is a category: good, average, poor."""
    start = len(rows)
    while start - 1 in candidates:
        start -= 1
    earlier = {candidate.text for i, candidate in candidates.items() if i < start}
    for i in range(start, len(rows)):
        if candidates[i].text in earlier:
            start = i + 1
    return list(range(start, len(rows))) if start else []


def _leads(row: Row, candidate: _Candidate) -> bool:
    return not any(row.cells[: candidate.column])


def _is_certain(row: Row, candidate: _Candidate, samples: list[Row]) -> bool:
    column, text, sure, _ = candidate
    above = column_of(samples, column)
    among_numbers = is_text(text) and any(above) and not any(map(is_text, above))
    return (sure and _leads(row, candidate)) or among_numbers


def _computed(rows: list[Row], candidates: dict[int, _Candidate]) -> set[int]:
    """The labelled rows whose numbers sum up their group or the whole table, if all with that label do."""
    samples = [row for i, row in enumerate(rows) if i not in candidates]
    by_text = defaultdict(list)
    for i, candidate in candidates.items():
        by_text[candidate.text].append(i)

    def sums_up(i: int) -> bool:
        end = i
        while end - 1 in candidates:
            end -= 1
        start = end
        while start > 0 and start - 1 not in candidates:
            start -= 1
        return _agrees(rows[i], candidates[i], rows[start:end]) or _agrees(rows[i], candidates[i], samples)

    found = set()
    for places in by_text.values():
        closes = all(i in candidates for i in range(places[0], len(rows)))
        convincing = closes or len(places) > 1 or sum(map(is_amount, rows[places[0]].cells)) >= _LEAST_AGREEING
        if convincing and all(map(sums_up, places)):
            found.update(places)
    return found


def _candidates(rows: list[Row]) -> dict[int, _Candidate]:
    candidates = {i: candidate for i, row in enumerate(rows) if (candidate := _candidate(row))}
    last = len(rows) - 1
    lacks_label = not rows[last].cells[0] and all(row.cells[0] for row in rows[:last])
    if lacks_label and last >= _LEAST_ROWS_WITHOUT_LABEL and (label := _read_label(0, "")):
        candidates.setdefault(last, label)
    for i in range(max(last - _MOST_FOLLOWING, 0), last):
        summary = candidates.get(i)
        if summary is None or not summary.sure or not _leads(rows[i], summary):
            continue
        only_one = sum(other.text == summary.text for other in candidates.values()) == 1
        if only_one and _agrees(rows[i], summary, [rows[k] for k in range(i) if k not in candidates]):
            for k in range(i + 1, len(rows)):
                candidates.setdefault(k, _Candidate(0, rows[k].cells[0], False, []))
    return candidates


def _find(rows: list[Row], candidates: dict[int, _Candidate]) -> tuple[list[int], list[int]]:
    """The summary rows, and the closing rows that only have the name of one."""
    found = _computed(rows, candidates)
    closing = _closing(rows, candidates)
    uses = Counter(candidates[i].text for i in closing)
    for i in closing:
        only_one = uses[candidates[i].text] == 1
        # Under a summary row, CV or Range is one too.
        if i - 1 in found or (only_one and _is_certain(rows[i], candidates[i], rows[: closing[0]])):
            found.add(i)
    named = [i for i in closing if _leads(rows[i], candidates[i]) and len(candidates[i].text.split()) == 1]
    return sorted(found), [i for i in named if i not in found]


def without_summaries(origin: Origin, rows: list[Row], skip: bool | None) -> list[Row]:
    """``skip`` is ``ReadOptions.skip_summary``."""
    if skip is False:
        return rows
    candidates = _candidates(rows)
    found, ambiguous = _find(rows, candidates)
    if skip:
        found = sorted(found + ambiguous)

    def labels(places: list[int]) -> str:
        return abbreviate(list(dict.fromkeys(candidates[i].text or "no label" for i in places)))

    if not found:
        if ambiguous:
            origin.note(f"read the closing {labels(ambiguous)} as data; if that is a summary, --skip-summary skips it")
        return rows
    lines = [rows[i].line for i in found]
    if not skip:
        raise ValueError(
            f"{origin.at(lines[0])}: found summary rows ({labels(found)}), which are not samples; --skip-summary "
            "skips them, and --keep-summary reads them as samples"
        )
    origin.note(f"skipped the summary rows ({labels(found)}) on {origin.line_word} {abbreviate(lines)}")
    skipped = set(found)
    return [row for i, row in enumerate(rows) if i not in skipped]
