"""Where CSV goes."""

import sys
from collections.abc import Iterable, Sequence

from torch_gaussadv.tables.spreadsheets import csv_lines, write_csv

from .common import require_writable

STANDARD_OUTPUT = "-"


def require_outputs(outputs: Sequence[str | None], inputs: Sequence[str | None]) -> None:
    """No output may be an input, or another output."""
    if outputs.count(STANDARD_OUTPUT) > 1:
        raise ValueError("only one result can go to standard output")
    files = [path for path in outputs if path != STANDARD_OUTPUT]
    for i, path in enumerate(files):
        require_writable(path, *inputs, *files[:i])


def emit_csv(path: str | None, rows: Iterable[Sequence[object]], delimiter: str = ",") -> None:
    if path is None or path == STANDARD_OUTPUT:
        sys.stdout.writelines(csv_lines(rows, delimiter, "\n"))
    else:
        write_csv(path, rows, delimiter)
