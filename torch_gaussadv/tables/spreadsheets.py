"""CSV files that a spreadsheet opens safely, and how much may be written."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

import pandas as pd

from ..common.files import StrPath, write_atomically

# An output is put together in memory, at up to 150 bytes a number.
MAX_WRITTEN_NUMBERS = 20_000_000
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# A signed number as people type it, or dashes for a missing one. Neither has a name or an operator to run.
_HARMLESS = re.compile(r"[-+][\d.,'’ \u00a0\u202f$€£¥₹]+([eE][-+]?\d+)?[ \u00a0\u202f]?[%‰]?|-+")
_CSV_ENDING = "\r\n"


def _needs_guard(cell: str) -> bool:
    """Whether it is written behind an apostrophe: a formula, or what would be taken for one that has its guard."""
    bare = cell.lstrip("'")
    return bare.startswith(_FORMULA_STARTS) and not _HARMLESS.fullmatch(bare)


def remove_guards(rows: Sequence[list[str]]) -> None:
    """Undo the apostrophes of ``csv_lines``. A file with a formula that has none is not such, and stays as it is."""
    places = [(row, i) for row in rows for i, cell in enumerate(row) if _needs_guard(cell)]
    if all(row[i].startswith("'") for row, i in places):
        for row, i in places:
            row[i] = row[i][1:]


def csv_lines(rows: Iterable[Sequence[object]], delimiter: str = ",", ending: str = _CSV_ENDING) -> Iterator[str]:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe. ``None`` is an empty cell."""
    buffer = io.StringIO()
    # The writer quotes only the line breaks that its own ending has, so it keeps both.
    writer = csv.writer(buffer, delimiter=delimiter, lineterminator=_CSV_ENDING)
    for row in rows:
        writer.writerow(f"'{x}" if isinstance(x, str) and _needs_guard(x) else x for x in row)
        yield buffer.getvalue().removesuffix(_CSV_ENDING) + ending
        buffer.seek(0)
        buffer.truncate()


def write_csv(path: StrPath, rows: Iterable[Sequence[object]], delimiter: str = ",") -> None:
    write_atomically(path, "".join(csv_lines(rows, delimiter)))


def frame_lines(frame: pd.DataFrame) -> Iterator[Sequence[object]]:
    """The header and the rows, with ``None`` for a missing cell."""
    yield list(map(str, frame.columns))
    yield from frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)


def require_output_size(numbers: int, what: str, remedy: str) -> None:
    if numbers > MAX_WRITTEN_NUMBERS:
        raise ValueError(f"{what} would hold {numbers:,} numbers, past the limit of {MAX_WRITTEN_NUMBERS:,}; {remedy}")


def unused_names(wanted: Sequence[str], taken: Sequence[str]) -> list[str]:
    """``wanted``, numbered where a header would otherwise have a name twice."""
    used = {str(name).casefold() for name in taken}
    names = []
    for name in wanted:
        numbered = itertools.chain([name], (f"{name}_{number}" for number in itertools.count(2)))
        free = next(x for x in numbered if str(x).casefold() not in used)
        used.add(str(free).casefold())
        names.append(free)
    return names
