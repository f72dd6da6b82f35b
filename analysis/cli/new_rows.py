"""A table that ``score`` or ``fill`` applies a stored estimate to, and writes back."""

from argparse import Namespace
from collections.abc import Sequence

import numpy as np

from torch_gaussadv.common.files import require_ending
from torch_gaussadv.tables import Table, read_table
from torch_gaussadv.tables.numbers import StoredNumber, is_amount
from torch_gaussadv.tables.samples import Roles

from ..new_rows import Applied
from ..result import GroupEstimates
from .output import emit_csv, require_outputs
from .values import read_options, split_names

_KEPT_DELIMITERS = (",", ";", "\t", "|")


def read_applied(arguments: Namespace) -> Applied:
    require_outputs([arguments.out], [arguments.samples, arguments.estimate])
    require_ending(arguments.out)
    result = GroupEstimates.load(arguments.estimate)
    options = read_options(arguments)
    columns, exclude = split_names(arguments.columns), split_names(arguments.exclude)
    roles = Roles(columns=columns, exclude=exclude, drop_missing=options.drop_missing)
    if options.long or options.transpose:
        arguments.notes.append("the table is written with one sample a row")
    return Applied.of(result, read_table(arguments.samples, options), roles)


def spell(table: Table, value: float, whole: bool = False) -> str:
    """With the table's own decimal mark. NaN is an empty cell."""
    text = "" if np.isnan(value) else repr(value).removesuffix(".0" if whole else "")
    return text.replace(".", table.decimal if table.delimiter else ".")


def typed_cells(applied: Applied) -> np.ndarray:
    """Stored numbers are written with a point. So are then the data that a workbook or a frame holds as text."""
    table, cells = applied.table, applied.table.cells()
    if table.decimal == "," and not table.delimiter:
        columns = list(map(table.find, applied.columns))
        cells[:, columns] = np.vectorize(_with_point, otypes=[object])(cells[:, columns])
    return cells


def _with_point(cell: str) -> str:
    return cell.replace(".", "").replace(",", ".") if is_amount(cell) and not isinstance(cell, StoredNumber) else cell


def write_back(arguments: Namespace, table: Table, header: Sequence[Sequence[str]], cells: np.ndarray) -> None:
    emit_csv(arguments.out, [*header, *cells.tolist()], table.delimiter if table.delimiter in _KEPT_DELIMITERS else ",")
    arguments.notes += table.notes
