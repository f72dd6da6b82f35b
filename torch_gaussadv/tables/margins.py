"""What stands around a table and is no part of it: a title, footnotes, another table."""

import itertools
import re
from collections import Counter

from .grid import LOOK_AHEAD, Origin, Row, number_columns
from .header import is_header
from .numbers import is_amount, is_number, is_text, is_word
from .table import abbreviate

_FOOTNOTE = re.compile(
    r"(sources?|notes?|quelle|footnotes?)\s*:|(copyright|data from|last updated)\b|©|# |\*+ ?[^\W\d]|```", re.IGNORECASE
)
_PROSE = re.compile(r"[^\W\d]+ [^\W\d]+ [^\W\d]+")
# A title may list settings, but this many rows of this many numbers under names are a table.
_LEAST_TABLE = 2
# Fewer numbers than this, such as a 0 that opens a block of samples, are no header in the middle of a file.
_LEAST_NUMERIC_NAMES = 3
# A file with more empty lines than this uses them for spacing.
_MOST_BREAKS = 20


def usual_width(rows: list[Row]) -> int:
    """The commonest number of cells. On a tie the later rows win, as titles come first."""
    return Counter(len(row.cells) for row in reversed(rows[:LOOK_AHEAD])).most_common(1)[0][0]


def _starts_table(row: Row, following: Row, width: int, used: int) -> bool:
    """Whether ``row`` is the header or the first sample of a table that fills ``used`` of its ``width`` columns."""
    cells = row.cells
    filled = len(row.filled)
    full_width = len(cells) == width
    if not is_word(row.filled[0]) or is_amount(row.filled[0]):
        return True
    above_header = len(following.cells) == width and all(map(is_text, following.cells))
    if above_header and not full_width:
        return False
    if used == 1:
        return not any(map(is_text, following.cells))
    if full_width and not cells[0] and filled >= used - 1:
        return True
    if cells[0].startswith("# ") and not full_width:
        return False
    # R writes no header cell above its row names.
    lacks_corner = len(cells) == width - 1 and any(map(is_amount, following.cells)) and not any(map(is_number, cells))
    return filled >= max(2, used / 2) and (full_width or lacks_corner or filled >= used)


def title_length(rows: list[Row]) -> int:
    """How many leading rows are too short for a header and are not data either."""
    width = usual_width(rows)
    used = sum(any(row.cell(i) for row in rows[:LOOK_AHEAD]) for i in range(width))
    for start, (row, following) in enumerate(itertools.pairwise(rows)):
        if _starts_table(row, following, width, used):
            return start
    return 0


def _is_footnote(row: Row, previous: Row, width: int) -> bool:
    if any(map(is_amount, row.cells)) or not row.cells[0]:
        return False
    short = len(row.cells) < width
    if not short and len(row.filled) > 1:
        return False
    set_apart = short or row.line > previous.line + 1
    return bool(_FOOTNOTE.match(row.cells[0]) or (set_apart and _PROSE.search(row.cells[0])))


def without_footnotes(origin: Origin, rows: list[Row]) -> list[Row]:
    width = usual_width(rows)
    end = len(rows)
    while end > 1 and _is_footnote(rows[end - 1], rows[end - 2], width):
        end -= 1
    if notes := [row.line for row in rows[end:]]:
        origin.note(f"skipped the footnote on {origin.line_word} {abbreviate(notes)}")
    return rows[:end]


def _second_table(origin: Origin, row: Row) -> ValueError:
    return ValueError(f"{origin.at(row.line)}: a second table starts here; give each table a file or sheet of its own")


def require_no_table_in_title(origin: Origin, title: list[Row], first: Row) -> None:
    for i, row in enumerate(title):
        below = title[i + 1 : i + 1 + _LEAST_TABLE]
        full = [x for x in below if len(x.cells) == len(row.cells) and sum(map(is_amount, x.cells)) >= _LEAST_TABLE]
        if len(full) == _LEAST_TABLE and all(map(is_text, row.filled)):
            raise _second_table(origin, first)


def _opens_table(rows: list[Row], width: int, codes: frozenset[str]) -> bool:
    """Whether ``rows``, which follow an empty line, begin with a header of their own, perhaps under a title."""
    rows = list(itertools.dropwhile(lambda row: len(row.filled) == 1 < width and is_text(row.filled[0]), rows))
    if len(rows) < 2 or codes.intersection(cell.lower() for cell in rows[0].filled):
        return False
    if len(rows[0].cells) == len(rows[1].cells) != width:
        return True
    if 0 < sum(map(is_amount, rows[0].cells)) < _LEAST_NUMERIC_NAMES:
        return False
    has_numbers = any(map(is_amount, rows[1].cells))
    return has_numbers and is_header(rows[0], rows[1:]) is True


def require_one_table(origin: Origin, header: list[Row], body: list[Row], codes: frozenset[str]) -> None:
    """Refuse a header among the samples. ``codes`` are the words that stand for missing values."""
    width = len(body[0].cells)
    breaks = [i for i in range(1, len(body)) if body[i].line > body[i - 1].line + 1]
    if len(breaks) <= _MOST_BREAKS and len(breaks) < len(body) - 1:
        for i in breaks:
            if _opens_table(body[i : i + LOOK_AHEAD], width, codes):
                raise _second_table(origin, body[i])
    numeric = number_columns(body, width)
    # A row of numbers may equal a header of numbers by chance.
    repeats = [row.cells for row in header if not all(map(is_number, row.filled))]
    for row, following in itertools.pairwise(body):
        if row.cells in repeats:
            raise _second_table(origin, row)
        if any(map(is_amount, row.cells)):
            continue
        names = {row.cell(i) for i in numeric if is_text(row.cell(i)) and row.cell(i).lower() not in codes}
        all_named = len(names) == len(numeric) >= _LEAST_TABLE
        if all_named and any(map(is_amount, following.cells)):
            raise _second_table(origin, row)
