"""gaussadv fill"""

from argparse import Namespace

import numpy as np
import torch

from ..tables.table import abbreviate
from .new_rows import read_applied


def _with_sign(number: str, sign: str, example: str) -> str:
    """The percent or currency ``sign``, on the side on which the column's ``example`` has it."""
    if not sign or example.rstrip(")").endswith(sign):
        return number + sign
    return f"-{sign}{number[1:]}" if number.startswith("-") else sign + number


@torch.no_grad()
def run(arguments: Namespace) -> None:
    if arguments.drop_missing:
        raise ValueError("--drop-missing would drop the very rows that there are to fill")
    applied = read_applied(arguments)
    table = applied.table
    gaps = applied.rows[:, applied.places].isnan().numpy() & (applied.owner >= 0)[:, None]
    filled = applied.rows.clone()
    for estimate, positions in applied.batches(gaps.any(1)):
        filled[positions] = estimate.fill(applied.rows[positions])
    cells = table.cells()
    for name, place, gap in zip(applied.columns, applied.places, gaps.T, strict=True):
        column = table.find(name)
        sign = table.signs.get(column, "")
        example = next((cell for cell in cells[:, column] if sign in cell), "")
        values = filled[:, place].numpy()[gap].tolist()
        cells[gap, column] = [_with_sign(applied.spell(value), sign, example) for value in values]
    header = table.header or ([table.names] if table.named else [])
    applied.write(arguments.out, header, cells)
    arguments.notes.append(f"filled {gaps.sum():,} cell(s) in {gaps.any(1).sum():,} row(s)")
    if empty := table.lines[np.all(gaps, axis=1)].tolist():
        arguments.notes.append(f"the row(s) at {abbreviate(empty)} had no data, and were given the estimate's mean")
