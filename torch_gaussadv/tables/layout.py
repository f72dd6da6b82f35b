"""The steps from rows of text, as they come from a text file or a sheet, to a table."""

from dataclasses import replace

import numpy as np

from .grid import LOOK_AHEAD, Grid, Origin, Row, parse_grid
from .header import column_names, header_length, is_header, spans_header
from .long import note_if_long, widen
from .margins import require_no_table_in_title, require_one_table, title_length, usual_width, without_footnotes
from .missing import code_words
from .numbers import is_number, is_word
from .summaries import without_summaries
from .table import ReadOptions, Table, abbreviate


def _require_rows(origin: Origin, rows: list[Row]) -> None:
    if not rows:
        raise ValueError(f"{origin.path} has no rows of data")


def _without_title(origin: Origin, rows: list[Row]) -> list[Row]:
    start = title_length(rows)
    require_no_table_in_title(origin, rows[:start], rows[start])
    if start and spans_header(rows[start - 1], rows[start]):
        start -= 1
    if start:
        origin.note(f"skipped the title on {origin.line_word} {abbreviate([row.line for row in rows[:start]])}")
    return rows[start:]


def _with_corner(origin: Origin, rows: list[Row]) -> list[Row]:
    """Add the header cell that R leaves out above its row names."""
    first = rows[0]
    below = rows[1:LOOK_AHEAD]
    width = usual_width(rows)
    one_short = len(first.cells) == width - 1 and all(map(is_word, first.cells))
    if not one_short or not any(row.cells[-1] for row in below):
        return rows
    if not all(row.cells[0].isdigit() or is_word(row.cells[0]) for row in below):
        if not all(len(row.cells) == width for row in below):
            # The ragged row or the second table is the better thing to report.
            return rows
        raise ValueError(f"{origin.at(first.line)}: the header has {width - 1} names for {width} columns")
    return [Row(first.line, ["", *first.cells]), *rows[1:]]


def _has_header(origin: Origin, rows: list[Row], options: ReadOptions) -> bool:
    if options.header is not None:
        return options.header
    first = rows[0]
    if (named := is_header(first, rows[1:LOOK_AHEAD])) is None:
        raise ValueError(
            f"{origin.at(first.line)}: {abbreviate(first.filled)} could be column names or a sample; say which with "
            "--header or --no-header"
        )
    if not named:
        origin.note("found no header, so the first row is data; --header says otherwise")
    elif any(map(is_number, first.cells)):
        origin.note("took the numbers in the first row as column names; --no-header says otherwise")
    return named


def _common_width(origin: Origin, header: list[Row], body: list[Row]) -> int:
    """The number of columns, without empty ones at the end. Every row must have that many cells."""
    rows = [*header, *body]
    width = max([usual_width(rows), *(len(row.cells) for row in header)])
    while width > 1 and not any(row.cell(width - 1) for row in rows):
        width -= 1
    for line, cells in body:
        if len(cells) < width or any(cells[width:]):
            raise ValueError(f"{origin.at(line)}: found {len(cells)} cell(s) where the table has {width} columns")
    return width


def _transposed(origin: Origin, rows: list[Row], options: ReadOptions) -> tuple[Origin, list[Row]]:
    require_one_table(origin, rows[:1], rows[1:] or rows, code_words(options.missing))
    rows = without_summaries(origin, rows, options.skip_summary)
    width = _common_width(origin, [], rows)
    columns = (Row(i + 1, [row.cells[i] for row in rows]) for i in range(width))
    return replace(origin, line_word="file column"), [column for column in columns if column.filled]


def _grid(origin: Origin, header: list[Row], body: list[Row]) -> Grid:
    width = _common_width(origin, header, body)
    cells = np.array([row.cells[:width] for row in body], dtype=object)
    given = column_names(origin, header, width) if header else [""] * width
    keep = [i for i in range(width) if given[i] or cells[:, i].any()]
    names = [given[i] or f"column {position}" for position, i in enumerate(keep, 1)]
    if header and not given[keep[0]]:
        # What pandas calls an index without a name.
        names[0] = "Unnamed: 0"
    typed = [[row.cell(i) for i in keep] for row in header]
    return Grid(origin, names, typed, cells[:, keep], np.array([row.line for row in body]))


def _widened(grid: Grid, options: ReadOptions) -> Grid:
    wide = widen(grid, options.long_columns)
    # A sample named Mean only shows as a summary now.
    rows = [Row(line, cells) for line, cells in zip(wide.lines.tolist(), wide.cells.tolist(), strict=True)]
    keep = np.isin(wide.lines, [row.line for row in without_summaries(wide.origin, rows, options.skip_summary)])
    cell_lines = None if wide.cell_lines is None else wide.cell_lines[keep]
    return replace(wide, cells=wide.cells[keep], lines=wide.lines[keep], cell_lines=cell_lines)


def table_from_rows(origin: Origin, rows: list[Row], options: ReadOptions) -> Table:
    _require_rows(origin, rows)
    codes = code_words(options.missing)
    rows = without_footnotes(origin, rows)
    rows = _without_title(origin, rows)
    rows = _with_corner(origin, rows)
    if options.transpose:
        origin, rows = _transposed(origin, rows, options)
    length = header_length(rows, codes) if _has_header(origin, rows, options) else 0
    header = rows[:length]
    body = rows[length:]
    _require_rows(origin, body)
    body = without_summaries(origin, body, options.skip_summary)
    require_one_table(origin, header, body, codes)
    grid = _grid(origin, header, body)
    if options.long:
        return parse_grid(_widened(grid, options), options)
    note_if_long(grid)
    return parse_grid(grid, options)
