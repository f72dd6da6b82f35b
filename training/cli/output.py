"""Where CSV goes, and how much of it there may be."""

import sys
from collections.abc import Iterable, Sequence

from ..reports.spreadsheets import csv_lines, write_csv
from .common import require_writable

STANDARD_OUTPUT = "-"
# An output is put together in memory, at up to 150 bytes a number.
MAX_WRITTEN_NUMBERS = 20_000_000


def require_outputs(outputs: Sequence[str | None], inputs: Sequence[str | None]) -> None:
    """No output may be an input, or another output."""
    if outputs.count(STANDARD_OUTPUT) > 1:
        raise ValueError("only one result can go to standard output")
    files = [path for path in outputs if path != STANDARD_OUTPUT]
    for i, path in enumerate(files):
        require_writable(path, *inputs, *files[:i])


def require_output_size(numbers: int, what: str, remedy: str) -> None:
    if numbers > MAX_WRITTEN_NUMBERS:
        raise ValueError(f"{what} would hold {numbers:,} numbers, past the limit of {MAX_WRITTEN_NUMBERS:,}; {remedy}")


def emit_csv(path: str | None, rows: Iterable[Sequence[object]], delimiter: str = ",") -> None:
    if path is None or path == STANDARD_OUTPUT:
        sys.stdout.writelines(csv_lines(rows, delimiter, "\n"))
    else:
        write_csv(path, rows, delimiter)


def unused_names(wanted: Sequence[str], taken: Sequence[str]) -> list[str]:
    """``wanted``, numbered where a header would otherwise have a name twice."""
    used = {name.casefold() for name in taken}
    names = []
    for name in wanted:
        free = name
        number = 1
        while free.casefold() in used:
            number += 1
            free = f"{name}_{number}"
        used.add(free.casefold())
        names.append(free)
    return names
