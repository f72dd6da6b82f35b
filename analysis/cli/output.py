"""Where results go."""

import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from torch_gaussadv.common.files import TEXT_TABLES
from torch_gaussadv.tables.spreadsheets import csv_lines, write_csv

STANDARD_OUTPUT = "-"


def require_writable(path: str | None, *inputs: str | None) -> None:
    """Fail before the work, and never write over an input."""
    if path is None:
        return
    target = Path(path).resolve()
    if any(other and Path(other).resolve() == target for other in inputs):
        raise ValueError(f"{path} is an input or another output too; choose another name")
    folder = next(parent for parent in target.parents if parent.exists())
    if target.is_dir() or not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise ValueError(f"cannot write {path}: it is a folder, or its folder is not writable")


def require_outputs(outputs: Sequence[str | None], inputs: Sequence[str | None]) -> None:
    """No output may be an input, or another output."""
    if outputs.count(STANDARD_OUTPUT) > 1:
        raise ValueError("only one result can go to standard output")
    files = [path for path in outputs if path != STANDARD_OUTPUT]
    for i, path in enumerate(files):
        require_writable(path, *inputs, *files[:i])


def emit_csv(path: str | None, rows: Iterable[Sequence[object]], delimiter: str = ",") -> None:
    """The ending of ``path`` says whether tabs part the cells, if it says anything."""
    if (ending := Path(path or "").suffix.lower()) in TEXT_TABLES:
        delimiter = delimiter.replace("\t", ",") if ending == ".csv" else "\t"
    if path is None or path == STANDARD_OUTPUT:
        sys.stdout.writelines(csv_lines(rows, delimiter, "\n"))
    else:
        write_csv(path, rows, delimiter)
