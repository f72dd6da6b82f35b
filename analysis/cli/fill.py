"""gaussadv fill"""

from argparse import Namespace

import numpy as np

from torch_gaussadv.tables.filling import value_like

from .new_rows import read_applied, spell, typed_cells, write_back


def _with_sign(number: str, sign: str, example: str) -> str:
    """The percent or currency ``sign``, on the side on which the column's ``example`` has it."""
    if not sign or example.rstrip(")").endswith(sign):
        return number + sign
    return f"-{sign}{number[1:]}" if number.startswith("-") else sign + number


def run(arguments: Namespace) -> None:
    if arguments.drop_missing:
        raise ValueError("--drop-missing would drop the very rows that there are to fill")
    applied = read_applied(arguments)
    table, gaps = applied.table, applied.gaps
    cells = typed_cells(applied)
    wholes = applied.fitted.scales.whole[applied.places].tolist()
    for name, values, gap, whole in zip(applied.columns, applied.filled().T, gaps.T, wholes, strict=True):
        column = table.find(name)
        sign = table.signs.get(column, "")
        example = next((cell for cell in cells[np.isfinite(table.values[:, column]), column] if sign in cell), "0")
        new = values[gap].tolist()
        cells[gap, column] = [value_like(example, x) or _with_sign(spell(table, x, whole), sign, example) for x in new]
    write_back(arguments, table, table.header or ([table.names] if table.named else []), cells)
    arguments.notes.append(f"filled {gaps.sum():,} cell(s) in {gaps.any(1).sum():,} row(s)")
