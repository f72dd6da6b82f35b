"""The sheet of an xlsx workbook that holds the table."""

import warnings
from typing import IO, Any

from .grid import Origin, Row
from .labels import as_cell
from .layout import table_from_rows
from .numbers import is_amount
from .table import ReadOptions, Table, abbreviate, require_size


def _sheet_rows(path: str, sheet: Any, transpose: bool) -> list[Row]:
    # Some writers store wrong dimensions.
    sheet.reset_dimensions()
    rows = []
    width = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if any(cells := [as_cell(value) for value in values]):
            while not cells[-1]:
                cells.pop()
            rows.append(Row(line, cells))
            width = max(width, len(cells))
            require_size(path, len(rows), width, transpose)
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def read_workbook(path: str, file: IO[bytes], options: ReadOptions) -> Table:
    import openpyxl

    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would lose on saving, and nothing is saved.
        warnings.simplefilter("ignore", UserWarning)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if options.sheet is not None and options.sheet not in sheets:
            raise ValueError(f"{path} has no sheet {options.sheet!r}; it has {abbreviate(list(sheets))}")
        for title in [options.sheet] if options.sheet else sheets:
            rows = _sheet_rows(path, sheets[title], options.transpose)
            # A sheet of notes may come before the data.
            if any(is_amount(cell) for row in rows for cell in row.cells):
                break
    table = table_from_rows(Origin(path, "row"), rows, options)
    if len(sheets) > 1 and options.sheet is None:
        table.note(f"read the sheet {title!r} of {len(sheets)}; --sheet picks another")
    return table
