"""A table after reading: named columns that know where each cell came from."""

import difflib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

MAX_FILE_BYTES = 512 * 2**20
MAX_CELLS = 50_000_000
MAX_COLUMNS = 10_000


@dataclass(frozen=True)
class ReadOptions:
    """What to assume where a file is ambiguous. ``None`` detects it.

    Attributes:
        decimal: ``"."`` or ``","``.
        encoding: of a text file.
        header: whether the first row names the columns.
        sheet: of a workbook.
        drop_missing: drop rows with empty or NA cells, in place of an error.
    """

    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    sheet: str | None = None
    drop_missing: bool = False


def require_size(path: object, rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise ValueError(f"{path} has {columns:,} columns, past the limit of {MAX_COLUMNS:,}; rows must be the samples")
    if rows * columns > MAX_CELLS:
        raise ValueError(
            f"{path} has about {rows * columns:,} cells, past the limit of {MAX_CELLS:,}; in Python, stream it through "
            "Moments.from_chunks"
        )


def match_name(name: str, names: Sequence[str], where: object) -> int:
    """The position of ``name``: spelled exactly, or else in another letter case."""
    if name in names:
        return names.index(name)
    found = [i for i, other in enumerate(names) if other.casefold() == name.strip().casefold()]
    if len(found) == 1:
        return found[0]
    near = difflib.get_close_matches(name, names, 1)
    hint = f"did you mean {near[0]!r}?" if near else f"it has {abbreviate(names)}"
    raise ValueError(f"{where} has no column {name!r}; {hint}")


def abbreviate(items: Sequence[object], most: int = 8) -> str:
    return ", ".join(map(repr, items[:most])) + (f" and {len(items) - most} more" if len(items) > most else "")


@dataclass(eq=False)
class Table:
    """Cells of shape (rows, columns).

    Attributes:
        values: the numbers; NaN where a cell holds none.
        missing: where a cell is empty or says so, as ``NA`` does.
        numeric: (columns,), whether at least half of a column's filled cells are numbers.
        text: the cells as written, for the columns that have any, by position.
        lines: (rows,), the line or row number in the file.
        named: whether the file names its columns.
        notes: what the reader assumed or left out, to be shown to the user.
    """

    path: str
    names: list[str]
    values: np.ndarray
    missing: np.ndarray
    numeric: np.ndarray
    text: dict[int, np.ndarray]
    lines: np.ndarray
    named: bool = True
    line_word: str = "line"
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not len(self.lines):
            raise ValueError(f"{self.path} has no rows of data")
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise ValueError(f"{self.path} has more than one column named {repeated[0]!r}; rename one")

    def find(self, name: str) -> int:
        return match_name(name, self.names, self.path)

    def has(self, name: str) -> bool:
        return name.casefold() in (other.casefold() for other in self.names)

    def place(self, row: int, column: int) -> str:
        return f"{self.path}, {self.line_word} {self.lines[row]}, column {self.names[column]!r}"

    def data_columns(self, exclude: Sequence[str] = ()) -> list[str]:
        """The number columns outside ``exclude``. The others are noted as left out."""
        skipped = {self.find(name) for name in exclude}
        rest = [i for i in range(len(self.names)) if i not in skipped]
        if left_out := [self.names[i] for i in rest if not self.numeric[i]]:
            self.notes.append(f"{self.path}: left out {abbreviate(left_out)} (text, dates, row numbers or empty)")
        if not (names := [self.names[i] for i in rest if self.numeric[i]]):
            raise ValueError(f"{self.path} has no column of numbers; its columns are {abbreviate(self.names)}")
        return names

    def complete(self, numbers: Sequence[str], labels: Sequence[str] = (), drop: bool = False) -> "Table":
        """The table, if those columns have no missing cell; with ``drop``, the rows in which they have none."""
        columns = [self.find(name) for name in (*numbers, *labels)]
        gaps = self.missing[:, columns]
        for k, name in enumerate(labels, len(numbers)):
            # NA is a fine name for a category.
            gaps[:, k] = self.labels(name) == ""
        if not gaps.any():
            return self
        if not drop:
            row, k = np.argwhere(gaps)[0]
            raise ValueError(f"{self.place(row, columns[k])}: the value is missing; --drop-missing drops such rows")
        self._require_numbers(columns[: len(numbers)])
        keep = ~gaps.any(1)
        if not keep.any():
            raise ValueError(f"every row of {self.path} has a missing value")
        self.notes.append(
            f"{self.path}: dropped {(~keep).sum()} row(s) with missing values, at "
            f"{abbreviate(self.lines[~keep].tolist())}"
        )
        text = {i: cells[keep] for i, cells in self.text.items()}
        return replace(self, values=self.values[keep], missing=self.missing[keep], text=text, lines=self.lines[keep])

    def _require_numbers(self, columns: Sequence[int]) -> None:
        bad = ~np.isfinite(self.values[:, columns]) & ~self.missing[:, columns]
        if bad.any():
            row, k = np.argwhere(bad)[0]
            cell = self.text[columns[k]][row] if columns[k] in self.text else str(self.values[row, columns[k]])
            raise ValueError(
                f"{self.place(row, columns[k])}: {cell[:40]!r} is not a finite number in this file's format"
            )

    def numbers(self, names: Sequence[str]) -> np.ndarray:
        """Those columns as (rows, len(names)), or an error with the place of the first cell that is no number."""
        columns = [self.find(name) for name in names]
        if len(set(columns)) < len(columns):
            raise ValueError(f"a column of {self.path} is asked for twice among {abbreviate(names)}")
        self._require_numbers(columns)
        return self.complete(names).values[:, columns]

    def labels(self, name: str) -> np.ndarray:
        """A column as text. Whole numbers are spelled one way, so that 3, 03 and 3.0 name the same group."""
        column = self.find(name)
        values = self.values[:, column]
        cells = (
            self.text[column].copy()
            if column in self.text
            else np.where(np.isnan(values), "", values.astype(str)).astype(object)
        )
        whole = (np.abs(values) < 2**53) & (values == np.floor(values)) & self.numeric[column]
        cells[whole] = values[whole].astype(np.int64).astype(str)
        return cells
