"""The steps from rows of text, as they come from a text file or a sheet, to a table."""

from dataclasses import replace

import numpy as np

from .grid import LOOK_AHEAD, Grid, Origin, Row, parse_grid
from .header import Verdict, column_names, header_length, judge_first_row, spans_header
from .long import note_if_long, widen
from .margins import require_no_table_in_title, require_one_table, title_length, usual_width, without_footnotes
from .missing import code_words
from .numbers import is_number, is_word
from .summaries import without_summaries
from .table import ReadOptions, Table, abbreviate


def _require_rows(source: Origin, rows: list[Row]) -> None:
    if not rows:
        raise ValueError(f"{source.path} has no rows of data")


def _without_title(source: Origin, rows: list[Row]) -> list[Row]:
    start = title_length(rows)
    require_no_table_in_title(source, rows[:start], rows[start])
    if start and spans_header(rows[start - 1], rows[start]):
        start -= 1
    if start:
        source.note(f"skipped the title on {source.line_word} {abbreviate([row.line for row in rows[:start]])}")
    return rows[start:]


def _with_corner(source: Origin, rows: list[Row]) -> list[Row]:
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
        raise ValueError(f"{source.at(first.line)}: the header has {width - 1} names for {width} columns")
    return [Row(first.line, ["", *first.cells]), *rows[1:]]


def _has_header(source: Origin, rows: list[Row], options: ReadOptions) -> bool:
    if options.header is not None:
        return options.header
    first = rows[0]
    verdict = judge_first_row(first, rows[1:LOOK_AHEAD])
    if verdict is Verdict.UNSURE:
        raise ValueError(
            f"{source.at(first.line)}: {abbreviate(first.filled)} could be column names or a sample; say which with "
            "--header or --no-header"
        )
    if verdict is Verdict.DATA:
        source.note("found no header, so the first row is data; --header says otherwise")
    elif any(map(is_number, first.cells)):
        source.note("took the numbers in the first row as column names; --no-header says otherwise")
    return verdict is Verdict.HEADER


def _common_width(source: Origin, header: list[Row], body: list[Row]) -> int:
    """The number of columns, without empty ones at the end. Every row must have that many cells."""
    rows = [*header, *body]
    width = max([usual_width(rows), *(len(row.cells) for row in header)])
    while width > 1 and not any(row.cell(width - 1) for row in rows):
        width -= 1
    for line, cells in body:
        if len(cells) < width or any(cells[width:]):
            raise ValueError(f"{source.at(line)}: found {len(cells)} cell(s) where the table has {width} columns")
    return width


def _transposed(source: Origin, rows: list[Row], options: ReadOptions) -> tuple[Origin, list[Row]]:
    require_one_table(source, rows[:1], rows[1:] or rows, code_words(options.missing))
    rows = without_summaries(source, rows, options.skip_summary)
    width = _common_width(source, [], rows)
    columns = (Row(i + 1, [row.cells[i] for row in rows]) for i in range(width))
    return replace(source, line_word="file column"), [column for column in columns if column.filled]


def _grid(source: Origin, header: list[Row], body: list[Row]) -> Grid:
    width = _common_width(source, header, body)
    cells = np.array([row.cells[:width] for row in body], dtype=object)
    given = column_names(source, header, width) if header else [""] * width
    keep = [i for i in range(width) if given[i] or cells[:, i].any()]
    names = [given[i] or f"column {position}" for position, i in enumerate(keep, 1)]
    if header and not given[keep[0]]:
        # What pandas calls an index without a name.
        names[0] = "Unnamed: 0"
    typed = [[row.cell(i) for i in keep] for row in header]
    return Grid(source, names, typed, cells[:, keep], np.array([row.line for row in body]))


def _widened(grid: Grid, options: ReadOptions) -> Grid:
    wide = widen(grid, options.long_columns)
    # A sample named Mean only shows as a summary now.
    rows = [Row(line, cells) for line, cells in zip(wide.lines.tolist(), wide.cells.tolist(), strict=True)]
    keep = np.isin(wide.lines, [row.line for row in without_summaries(wide.source, rows, options.skip_summary)])
    cell_lines = None if wide.cell_lines is None else wide.cell_lines[keep]
    return replace(wide, cells=wide.cells[keep], lines=wide.lines[keep], cell_lines=cell_lines)


def table_from_rows(source: Origin, rows: list[Row], options: ReadOptions) -> Table:
    _require_rows(source, rows)
    codes = code_words(options.missing)
    rows = without_footnotes(source, rows)
    rows = _without_title(source, rows)
    rows = _with_corner(source, rows)
    if options.transpose:
        source, rows = _transposed(source, rows, options)
    length = header_length(rows, codes) if _has_header(source, rows, options) else 0
    header = rows[:length]
    body = rows[length:]
    _require_rows(source, body)
    body = without_summaries(source, body, options.skip_summary)
    require_one_table(source, header, body, codes)
    grid = _grid(source, header, body)
    if options.long:
        return parse_grid(_widened(grid, options), options)
    note_if_long(grid)
    return parse_grid(grid, options)
