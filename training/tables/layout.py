"""Find the title, the header and the index column in a grid of text, as it comes from a text file or a sheet."""

import re
from collections import Counter

import numpy as np

from .numbers import AmbiguousNumber, is_number, is_word, parse_numbers
from .table import ReadOptions, Table, abbreviate

Row = tuple[int, list[str]]

_LOOK_AHEAD = 200
_INDEX_NAME = re.compile(r"(|unnamed: \d+|index|id|row|#|no\.?|__index_level_\d+__)", re.IGNORECASE)
_DATE_NAME = re.compile(r"date|datum|fecha|timestamp|date[ _]?time", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand )?totals?|sum|summe|mean|average):?", re.IGNORECASE)


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _skip_title(rows: list[Row], width: int) -> int:
    """How many leading rows are too short for a header and are not data either."""
    used = sum(any(i < len(cells) and cells[i] for _, cells in rows[:_LOOK_AHEAD]) for i in range(width))
    for start, (_, cells) in enumerate(rows[:-1]):
        following = rows[start + 1][1]
        if not is_word(next(filter(None, cells))):
            return start
        if len(cells) != width and len(following) == width and all(map(is_word, following)):
            continue
        if used == 1:
            if not any(map(is_word, following)):
                return start
        elif len(cells) == width and not cells[0] and _filled(cells) >= used - 1:
            return start
        elif not cells[0].startswith("# ") or len(cells) == width:
            # R writes no header cell above its row names.
            short = len(cells) == width - 1 and any(map(is_number, following)) and not any(map(is_number, cells))
            if _filled(cells) >= max(2, used / 2) and (len(cells) == width or short or _filled(cells) >= used):
                return start
    return 0


def _is_header(first: list[str], below: list[list[str]]) -> bool:
    columns = [[cells[i] for cells in below if i < len(cells)] for i in range(len(first))]
    over_numbers = [
        cell for cell, column in zip(first, columns, strict=True) if 2 * sum(map(is_number, column)) >= len(column)
    ]
    numbers = [cell for cell in over_numbers if is_number(cell)]
    whole = [int(cell) for cell in numbers if re.fullmatch("[0-9]{1,9}", cell)]
    words = sum(map(is_word, over_numbers))
    if not numbers:
        return words > 0 or (not over_numbers and any(map(is_word, first)))
    # Numbers can be names too: pandas' 0, 1, 2, or years. Otherwise a word among them is a stray one.
    counting = len(whole) == len(numbers) and whole == list(range(whole[0], whole[0] + len(whole)))
    fractions = any(is_number(cell) and not cell.lstrip("-").isdigit() for column in columns for cell in column)
    return words > len(numbers) or (
        counting
        and fractions
        and (len(whole) > 1 or whole == [0])
        and (len(whole) > 2 or whole[0] == 0 or whole[0] > 1000)
    )


def demote_indexes(table: Table) -> Table:
    """Row numbers and dates written as numbers are no measurements."""
    for i, name in enumerate(table.names):
        values = table.values[:, i]
        if table.named and _DATE_NAME.fullmatch(name):
            table.numeric[i] = False
        elif table.named and _INDEX_NAME.fullmatch(name) and (values == np.floor(values)).all():
            table.numeric[i] &= len(np.unique(values)) < len(values) and not name.lower().startswith(("unnamed", "__"))
    return table


def table_from_rows(
    path: str, rows: list[Row], options: ReadOptions, point_is_usual: bool, line_word: str = "line"
) -> Table:
    """``rows`` are the non-empty ones, with their line numbers and stripped cells."""
    if not rows:
        raise ValueError(f"{path} has no rows of data")
    notes = []
    width = Counter(len(cells) for _, cells in reversed(rows[:_LOOK_AHEAD])).most_common(1)[0][0]
    if start := _skip_title(rows, width):
        notes.append(f"{path}: skipped the title on {line_word} {abbreviate([line for line, _ in rows[:start]])}")
    rows = rows[start:]
    first = rows[0][1]
    below = [cells for _, cells in rows[1:_LOOK_AHEAD]]
    if len(first) == width - 1 and all(map(is_word, first)) and any(cells[-1] for cells in below):
        if not all(cells[0].isdigit() or is_word(cells[0]) for cells in below):
            raise ValueError(f"{path}, {line_word} {rows[0][0]}: the header has {width - 1} names for {width} columns")
        first = ["", *first]
    named = _is_header(first, below) if options.header is None else options.header
    header, rows = (first, rows[1:]) if named else ([], rows)
    if not named and options.header is None:
        notes.append(f"{path}: found no header, so the first row is data; --header says otherwise")
    elif options.header is None and any(map(is_number, header)):
        notes.append(f"{path}: took the numbers in the first row as column names; --no-header says otherwise")
    if not rows:
        raise ValueError(f"{path} has no rows of data")
    width = max(width, len(header))
    while width > 1 and not any(len(cells) >= width and cells[width - 1] for cells in (header, *(c for _, c in rows))):
        width -= 1
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            raise ValueError(
                f"{path}, {line_word} {line}: found {len(cells)} cell(s) where the table has {width} columns"
            )
    grid = np.array([cells[:width] for _, cells in rows], dtype=object)
    header = (header + [""] * width)[:width]
    keep = [i for i in range(width) if header[i] or grid[:, i].any()]
    grid = grid[:, keep]
    header = [header[i] for i in keep]
    lines = np.array([line for line, _ in rows])
    index_first = named and not header[0]
    names = [name or ("Unnamed: 0" if index_first and i == 0 else f"column {i + 1}") for i, name in enumerate(header)]
    if _SUMMARY.fullmatch(grid[-1, 0]) and (grid[:, 0] == grid[-1, 0]).sum() == 1:
        raise ValueError(
            f"{path}, {line_word} {lines[-1]}: {grid[-1, 0]!r} looks like a summary and not a sample; remove that row"
        )
    try:
        values, missing, numeric = parse_numbers(grid, options.decimal, point_is_usual)
    except AmbiguousNumber as error:
        raise ValueError(
            f"{path}, {line_word} {lines[error.row]}, column {names[error.column]!r}: "
            f"{grid[error.row, error.column]!r} "
            "could hold a decimal mark or a thousands separator; give the decimal mark with --decimal"
        ) from None
    return demote_indexes(
        Table(path, names, values, missing, numeric, dict(enumerate(grid.T)), lines, named, line_word, notes)
    )
