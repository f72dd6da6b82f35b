"""CSV files that a spreadsheet opens safely."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence

from torch_gaussadv.common.files import StrPath, write_atomically

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# A signed number as people type it, or dashes for a missing one. Neither has a name or an operator to run.
_HARMLESS = re.compile(r"[-+][\d.,'’ \u00a0\u202f$€£¥₹]+([eE][-+]?\d+)?[ \u00a0\u202f]?[%‰]?|-+")
_CSV_ENDING = "\r\n"


def _inert(cell: object) -> object:
    if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) and not _HARMLESS.fullmatch(cell):
        return f"'{cell}"
    return cell


def csv_lines(rows: Iterable[Sequence[object]], delimiter: str = ",", ending: str = _CSV_ENDING) -> Iterator[str]:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe. ``None`` is an empty cell."""
    buffer = io.StringIO()
    # The writer quotes only the line breaks that its own ending has, so it keeps both.
    writer = csv.writer(buffer, delimiter=delimiter, lineterminator=_CSV_ENDING)
    for row in rows:
        writer.writerow(map(_inert, row))
        yield buffer.getvalue().removesuffix(_CSV_ENDING) + ending
        buffer.seek(0)
        buffer.truncate()


def write_csv(path: StrPath, rows: Iterable[Sequence[object]], delimiter: str = ",") -> None:
    write_atomically(path, "".join(csv_lines(rows, delimiter)))
