"""Which rows are the header, and the names that they give the columns."""

import re

import numpy as np

from .counters import YEARS
from .grid import LOOK_AHEAD, Origin, Row, column_of, number_columns
from .numbers import CENSORED, is_amount, is_number, is_text, is_word, rough_value, split_sign
from .table import abbreviate

# Names, units, and what a logger or pandas adds below them.
_MOST_HEADER_ROWS = 4
_UNIT = re.compile(
    r"[\[(].*[\])]|.*[%‰°/²³µμ^$€£Ω].*|deg.*|pp[mbt]v?|[kcmnuMGh]?(m|g|s|l|L|V|A|W|Wh|J|N|Pa|Hz|mol|bar|M)[23]?"
    r"|K|C|F|h|t|min|sec|in|ft|lbs?|psi|rpm|mph|dB|NTU|USD|EUR|GBP|percent|counts?|units?|days?|years?"
)
# What instruments and spreadsheets write in place of a result.
_FAILURE = re.compile(rf"{CENSORED}|[<>≤≥].+|#.+[!?]|\(?[-+]?\d[\d.,]*\W*|[-+]?(inf(inity)?|∞)|err(or)?", re.IGNORECASE)
# A number names its column if it lies this many of the column's ranges away from it, in most columns.
_APART = 5
_MOST = 0.8
# Wavelengths are rounded, so their steps differ a little. A long run of them may differ more and still be no chance.
_STEP_TOLERANCE = 0.02
_LONG_STEP_TOLERANCE = 0.15
# Wavelengths and depths are often chosen as multiples of this, and run into the hundreds.
_ROUND_STEP = 5
_LEAST_ROUND_NAME = 100
# So many numbers take even steps, or keep rising, by design and hardly by chance.
_EVEN_BY_DESIGN = 4
_SORTED_BY_DESIGN = 8
# The range of fewer rows says little.
_ENOUGH_ROWS = 5
# The numbers in a few rows show whether the first is like the others.
_COMPARED_ROWS = 30
# Above this, two consecutive numbers are years or ids.
_LARGE_NAME = 1000


def _is_sorted(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(steps) > 0 and bool((steps > 0).all() or (steps < 0).all())


def _is_even(values: np.ndarray) -> bool:
    steps = np.diff(values)
    tolerance = _LONG_STEP_TOLERANCE if len(values) >= _SORTED_BY_DESIGN else _STEP_TOLERANCE
    return len(steps) > 1 and _is_sorted(values) and np.allclose(steps, np.median(steps), tolerance, atol=0)


def _are_years(values: np.ndarray) -> bool:
    return _is_sorted(values) and all(value.is_integer() and int(value) in YEARS for value in values.tolist())


def _is_rounder(first: np.ndarray, below: np.ndarray) -> bool:
    """Whole numbers above fractions, or large round ones above others."""
    steps = (1, _ROUND_STEP) if first.min() >= _LEAST_ROUND_NAME else (1,)
    return any((first % step == 0).all() and (below % step != 0).mean() > 1 / 2 for step in steps)


def _judge_numbers(first: np.ndarray, below: np.ndarray, labelled: bool) -> bool | None:
    """Whether ``first`` (k,) is an axis, such as wavelengths or years, above the values ``below`` (rows, k).

    ``labelled``: the cell before them could not be a sample's.
    """
    if len(set(first.tolist())) < 2 or not np.isfinite(first).all() or not np.isfinite(below).any(0).all():
        return False
    below = np.where(np.isfinite(below), below, np.nanmedian(below, axis=0))
    distance = np.abs(first - np.median(below, axis=0))
    # A few rows can be close together by chance, so that their size has to stand in for their range.
    scale = np.ptp(below, axis=0) if len(below) >= _ENOUGH_ROWS else np.abs(below).max(0)
    apart = (distance > _APART * scale).mean() >= _MOST
    rounder = _is_rounder(first, below)
    alone_sorted = _is_sorted(first) and 2 * sum(map(_is_sorted, below)) < len(below)
    alone_even = _is_even(first) and not any(map(_is_even, below))
    alone_years = _are_years(first) and not any(map(_are_years, below))
    long_even = alone_even and len(first) >= _EVEN_BY_DESIGN
    long_sorted = alone_sorted and len(first) >= _SORTED_BY_DESIGN
    if apart and _is_sorted(first) and (rounder or _is_even(first) or alone_years or long_sorted):
        return True
    if (alone_years and _is_even(first)) or (long_even and (rounder or long_sorted)):
        return True
    hints = (
        rounder and (alone_even or apart),
        # The first of many rows of small whole numbers is 1, 2, 3, 4 now and then.
        long_even and first.max() > _SORTED_BY_DESIGN,
        long_sorted,
        alone_even and first.min() >= _LEAST_ROUND_NAME and (first % _ROUND_STEP == 0).all(),
        apart and _is_sorted(first) and len(first) > 2 and len(below) > 1,
        alone_years and (np.abs(np.diff(first)) == 1).all(),
    )
    if labelled and (any(hints) or alone_even or alone_years or apart):
        return True
    return None if any(hints) else False


def _counts_columns(numbers: list[str], columns: list[list[str]]) -> bool:
    """Whole numbers that count up above fractions, as pandas' 0, 1, 2 do."""
    if not all(re.fullmatch("[0-9]{1,9}", cell) for cell in numbers):
        return False
    whole = [int(cell) for cell in numbers]
    start = whole[0]
    if whole != list(range(start, start + len(whole))):
        return False
    convincing = start == 0 or len(whole) > 2 or (len(whole) == 2 and start > _LARGE_NAME)
    return convincing and any(is_number(cell) and not cell.lstrip("-").isdigit() for x in columns for cell in x)


def _is_value(cell: str, column: list[str]) -> bool:
    """25% is a value among percentages, and a name above plain numbers."""
    sign = split_sign(cell).sign
    return is_number(cell) or (bool(sign) and any(split_sign(other).sign == sign for other in column))


def is_header(first: Row, below: list[Row]) -> bool | None:
    """``None`` where it could be either."""
    cells = first.cells
    columns = [column_of(below, i) for i in range(len(cells))]
    numeric = number_columns(below, len(cells)) if below else list(range(len(cells)))
    numbers = [i for i in numeric if _is_value(cells[i], columns[i])]
    words = [i for i in numeric if is_word(cells[i]) and i not in numbers]
    if not numbers:
        return bool(words) if numeric else any(map(is_word, cells))
    # Numbers can be names too. Otherwise a word among them is a stray one.
    if len(words) > len(numbers) or _counts_columns([cells[i] for i in numbers], columns):
        return True
    if not below:
        return False
    empty_corner = not cells[0] and all(columns[0])
    word_over_dates = cells[0].isalpha() and all(cell[:1].isdigit() for cell in columns[0])
    values = np.array([[rough_value(row.cell(i)) for i in numbers] for row in [first, *below[:_COMPARED_ROWS]]])
    return _judge_numbers(values[0], values[1:], empty_corner or word_over_dates)


def _names_every_column(cells: list[str]) -> bool:
    """The corner above the row names may be empty."""
    return all(cells[1:]) and len(set(cells)) == len(cells)


def _are_units(cells: list[str]) -> bool:
    words = [cell for cell in cells if is_word(cell)]
    return bool(words) and 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in words) >= len(words)


def _has_sample_label(row: Row, below: list[Row], numeric: list[int]) -> bool:
    """Whether a cell outside the number columns is like those under it, as a date, s1 or a repeated group is."""
    for i, cell in enumerate(row.cells):
        if i not in numeric and is_word(cell) and (re.search(r"\d", cell) or cell in column_of(below, i)):
            return True
    return False


def _continues_header(header: list[Row], row: Row, below: list[Row], codes: frozenset[str]) -> bool:
    numeric = number_columns(below, len(row.cells))
    over_numbers = [row.cells[i] for i in numeric]
    words = [cell for cell in over_numbers if is_text(cell)]
    several_units = len(words) > 1 and _are_units(words)
    if not numeric or (_has_sample_label(row, below, numeric) and not several_units):
        return False
    if any(cell.lower() in codes or _FAILURE.fullmatch(cell) for cell in words):
        return False
    if any(row.cells[i] in column_of(below, i) for i in numeric if is_text(row.cells[i])):
        return False
    if amounts := [cell for cell in over_numbers if is_amount(cell)]:
        # 1 is the unit of a ratio.
        if set(amounts) == {"1"} and len(words) >= len(amounts):
            return _are_units(words)
        spans = not _names_every_column(header[-1].cells)
        return spans and not words[1:] and is_header(row, below) is not False and len(amounts) > 1
    if not words:
        # pandas gives the index's name a row of its own under a header of several rows.
        return len(header) > 1 and row.filled == row.cells[:1] and not _are_units(header[-1].cells)
    return len(words) > 1 or _are_units(words)


def header_length(rows: list[Row], codes: frozenset[str]) -> int:
    """How many rows the header takes, given that the first belongs to it."""
    length = 1
    while length < min(_MOST_HEADER_ROWS, len(rows) - 1):
        if not _continues_header(rows[:length], rows[length], rows[length + 1 : LOOK_AHEAD], codes):
            break
        length += 1
    return length


def spans_header(title: Row, first: Row) -> bool:
    """Whether the last row of the title tells apart the repeated names in ``first``, as merged cells do."""
    repeats = len(set(first.filled)) < len(first.filled)
    return repeats and len(title.filled) > 1 and len(title.cells) <= len(first.cells)


def _spread(cells: list[str], under: list[str]) -> list[str]:
    """A merged cell is saved in its first column only."""
    spread = list(cells)
    for i in range(1, len(cells)):
        if not cells[i] and under[i]:
            spread[i] = spread[i - 1]
    return spread


def column_names(origin: Origin, header: list[Row], width: int) -> list[str]:
    """The first row's names, joined with those below it as far as it takes to tell the columns apart."""
    names, *others = ([row.cell(i) for i in range(width)] for row in header)
    joined = 1
    for under in others:
        if _names_every_column(names):
            break
        above = _spread(names, under)
        names = [top if top == bottom else f"{top} {bottom}".strip() for top, bottom in zip(above, under, strict=True)]
        joined += 1
    lines = [row.line for row in header]
    if joined > 1:
        origin.note(f"joined {origin.line_word} {abbreviate(lines[:joined])} into the names {abbreviate(names)}")
    for row in header[joined:]:
        origin.note(f"took {origin.line_word} {row.line} ({abbreviate(row.filled)}) as units or more of the header")
    return names
