"""CSV files that a spreadsheet opens safely."""

import csv
import io
from collections.abc import Iterable, Sequence

from torch_gaussadv.common.files import StrPath, write_atomically


def write_csv(path: StrPath, rows: Iterable[Sequence[object]]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    buffer = io.StringIO()
    formula = ("=", "+", "-", "@", "\t", "\r")
    csv.writer(buffer).writerows(
        [f"'{x}" if isinstance(x, str) and x.startswith(formula) else x for x in row] for row in rows
    )
    write_atomically(path, buffer.getvalue())
