"""Rows such as Total, Median or Std. Dev., which sum up the samples and are none."""

import functools
import math
import re
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .grid import Row, Source, column_of
from .numbers import is_amount, is_text, rough_value
from .table import abbreviate


class _Statistic(NamedTuple):
    """``sure`` labels mean nothing else at the end of a table, whereas Max, SD or N could name a sample."""

    sure: str
    unsure: str
    compute: Callable[[np.ndarray], float] | None = None


def _deviation(values: np.ndarray) -> float:
    return float(values.std(ddof=1))


_STATISTICS = (
    _Statistic("(grand |sub ?)?totals?|sum|summe|gesamt", "all|overall|", np.sum),
    _Statistic("(grand |overall )?(mean|average)|avg|mittelwert|moyenne|promedio", "all|overall|media|", np.mean),
    _Statistic("median|mediana", "med|50%", np.median),
    _Statistic("(std?|standard) ?dev(iation)?( [sp])?|standardabweichung", "s ?d|std", _deviation),
    _Statistic("variance", "var", lambda values: _deviation(values) ** 2),
    _Statistic("(std|standard) ?err(or)?", "s ?e|sem", lambda values: _deviation(values) / len(values) ** 0.5),
    _Statistic("minimum", "min|lowest", np.min),
    _Statistic("maximum", "max|highest", np.max),
    _Statistic("number of (samples|observations)", "n|count", len),
    _Statistic("coefficient of variation|skewness|kurtosis|% ?(rsd|cv)", "(rsd|cv) ?%?|range|mode|iqr|q[13]|[27]5%"),
)
# Remarks such as (n = 12), or the years that an average covers.
_REMARK = re.compile(r"\(.*\)|\d{4} ?[-–] ?\d{2,4}")
# The label may follow a few columns that name the group.
_LABEL_COLUMNS = 3
_CACHED_LABELS = 4096
# A statistic of fewer rows agrees with a sample too easily.
_LEAST_ROWS = 2
_LEAST_ROWS_WITHOUT_LABEL = 4
# A few columns show whether a row is a statistic of the others.
_CHECKED_COLUMNS = 8


class _Label(NamedTuple):
    sure: bool
    statistics: list[_Statistic]


class _Candidate(NamedTuple):
    column: int
    text: str
    label: _Label


@functools.lru_cache(_CACHED_LABELS)
def _read_label(cell: str) -> _Label | None:
    words = " ".join(re.sub("[.:_=-]", " ", _REMARK.sub("", cell.lower())).split())
    if cell and not words:
        return None
    sure = [statistic for statistic in _STATISTICS if re.fullmatch(statistic.sure, words)]
    unsure = [statistic for statistic in _STATISTICS if re.fullmatch(statistic.unsure, words)]
    return _Label(bool(sure), sure or unsure) if sure or unsure else None


def _candidate(row: Row) -> _Candidate | None:
    for column, cell in enumerate(row.cells[:_LABEL_COLUMNS]):
        could_be_label = cell[:1].isalpha() or "%" in cell
        if could_be_label and (label := _read_label(cell)):
            return _Candidate(column, cell, label)
    return None


def _rounding(cell: str) -> float:
    """Half of the last digit written, and a little more for the arithmetic."""
    fraction = re.search(r"[.,](\d+)", cell)
    digits = len(fraction[1]) if fraction else 0
    return 0.501 * 10.0**-digits


def _agrees(row: Row, candidate: _Candidate, samples: list[Row]) -> bool:
    """Whether most numbers in ``row`` are the statistic of ``samples`` that its label names."""
    columns = [i for i in range(candidate.column + 1, len(row.cells)) if is_amount(row.cells[i])][:_CHECKED_COLUMNS]
    for statistic in candidate.label.statistics:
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


def _closing(rows: list[Row], candidates: dict[int, _Candidate]) -> set[int]:
    """The labelled rows that close the table, from the first whose label is beyond doubt."""
    start = len(rows)
    while start - 1 in candidates:
        start -= 1
    block = range(start, len(rows))
    samples = rows[:start]
    # A label that samples have too is a category, as in good, average, poor.
    earlier = {candidate.text for i, candidate in candidates.items() if i < start}
    for i in block:
        column, text, label = candidates[i]
        leads = not any(rows[i].cells[:column])
        among_numbers = not any(map(is_text, column_of(samples, column))) and is_text(text)
        if samples and text not in earlier and ((label.sure and leads) or among_numbers):
            return set(range(i, len(rows)))
    return set()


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

    return {i for places in by_text.values() if all(map(sums_up, places)) for i in places}


def _find(rows: list[Row]) -> dict[int, _Candidate]:
    candidates = {i: candidate for i, row in enumerate(rows) if (candidate := _candidate(row))}
    last = len(rows) - 1
    lacks_label = not rows[last].cells[0] and all(row.cells[0] for row in rows[:last])
    if lacks_label and last >= _LEAST_ROWS_WITHOUT_LABEL and (label := _read_label("")):
        candidates.setdefault(last, _Candidate(0, "", label))
    found = _closing(rows, candidates) | _computed(rows, candidates)
    # Under a summary row, CV or Range is one too.
    for i in sorted(candidates):
        if i - 1 in found:
            found.add(i)
    return {i: candidates[i] for i in sorted(found)}


def without_summaries(source: Source, rows: list[Row], skip: bool | None) -> list[Row]:
    """``skip`` is ``ReadOptions.skip_summary``."""
    if skip is False or not (found := _find(rows)):
        return rows
    lines = [rows[i].line for i in found]
    labels = abbreviate(list(dict.fromkeys(candidate.text or "no label" for candidate in found.values())))
    if not skip:
        raise ValueError(
            f"{source.at(lines[0])}: found summary rows ({labels}), which are not samples; --skip-summary skips them, "
            "and --keep-summary reads them as samples"
        )
    source.note(f"skipped the summary rows ({labels}) on {source.line_word} {abbreviate(lines)}")
    return [row for i, row in enumerate(rows) if i not in found]
