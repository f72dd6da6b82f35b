"""The sheet of an xlsx workbook that holds the table."""

import bisect
import re
import warnings
from typing import IO, Any

from .grid import Origin, Row
from .labels import as_cell
from .layout import table_from_rows
from .numbers import is_amount
from .table import ReadOptions, Table, abbreviate, require_size

# openpyxl streams neither merged ranges, nor formulas together with their values.
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell [^>]*?ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FORMULA = re.compile(rb"<(?:\w+:)?c ([^>]*)>\s*<(?:\w+:)?f\b[^>]*?(?:/>|>[^<]*</[^>]*>)\s*(?:<(?:\w+:)?v>([^<]*))?")


def _fill_merged(rows: list[Row], xml: bytes) -> None:
    """A cell that is merged down some rows is stored in the first alone, and holds for all."""
    from openpyxl.utils import range_boundaries

    lines = [row.line for row in rows]
    for span in _MERGED.findall(xml):
        column, top, _, bottom = range_boundaries(span.decode())
        spanned = rows[bisect.bisect_left(lines, top) : bisect.bisect_right(lines, bottom)]
        for row in spanned[1:] if spanned and spanned[0].cell(column - 1) else ():
            row.cells[column - 1] = spanned[0].cells[column - 1]


def _uncalculated(xml: bytes) -> list[str]:
    """The cells whose formula has no value. Some writers give all of them 0 instead."""
    formulas = [(cell, value) for cell, value in _FORMULA.findall(xml) if value or b'"str"' not in cell]
    blank = b"0" if all(value == b"0" for _, value in formulas) else b""
    return [re.sub(r'.*\br="(\w+)".*', r"\1", cell.decode()) for cell, value in formulas if value == blank]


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
    from openpyxl.reader.excel import ExcelReader

    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would lose on saving, and nothing is saved.
        warnings.simplefilter("ignore", UserWarning)
        reader = ExcelReader(file, read_only=True, data_only=True)
        reader.read()
        sheets = {sheet.title: sheet for sheet in reader.wb.worksheets}
        if options.sheet is not None and options.sheet not in sheets:
            raise ValueError(f"{path} has no sheet {options.sheet!r}; it has {abbreviate(list(sheets))}")
        for title in [options.sheet] if options.sheet else sheets:
            rows = _sheet_rows(path, sheets[title], options.transpose)
            # A sheet of notes may come before the data.
            if any(is_amount(cell) for row in rows for cell in row.cells):
                break
        xml = reader.archive.read(next(x.target for sheet, x in reader.parser.find_sheets() if sheet.name == title))
    _fill_merged(rows, xml)
    table = table_from_rows(Origin(path, "row"), rows, options)
    if cells := _uncalculated(xml):
        table.warn(
            f"{path}: the formulas in {abbreviate(cells)} seem never to have been calculated, so they are read as "
            "missing, or as the 0 that is stored; open the workbook in a spreadsheet program, recalculate and save it"
        )
    if len(sheets) > 1 and options.sheet is None:
        table.note(f"read the sheet {title!r} of {len(sheets)}; --sheet picks another")
    return table
