"""A table after reading: named columns that know where each cell came from."""

import difflib
import functools
import re
import shlex
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..common.tensors import chunk_size
from ..errors import GaussAdvWarning
from .counters import is_counter
from .labels import LabelIndex, as_cells, as_key
from .matrix import Matrix, with_column
from .missing import EXACT_INTEGERS, likely_codes, spell
from .numbers import CENSORED, DURATION

MAX_FILE_BYTES = 512 * 2**20
MAX_CELLS = 50_000_000
MAX_COLUMNS = 10_000
_QUOTED_CHARACTERS = 40
# A leading zero, a plus or an exponent: 007, +44 and 1E2 may be codes that only look like numbers.
CODE = re.compile(r"-?0[0-9]|\+|.*[eE]")
# These mark a missing number, but a treatment or a category may be called so.
_ALSO_NAMES = ("none", "missing", "-")


@dataclass(frozen=True)
class ReadOptions:
    """What to assume where a file is ambiguous. ``None`` detects it.

    A long table is read from the columns with names such as ``variable`` and ``value``, or else from the last column of
    numbers and the one before it. The other columns name the sample and can serve as groups and features, but are never
    data. Units, line numbers and flags that vary within a sample are left out. A measurement that is absent is a
    missing cell, and one that occurs twice is an error.

    Attributes:
        decimal: ``"."`` or ``","``.
        encoding: of a text file.
        header: whether the first row names the columns.
        sheet: of a workbook.
        drop_missing: drop rows with empty or NA cells, in place of an error.
        keep_missing: missing cells of data columns are NaN. Labels and features must still be present.
        missing: numbers and words that stand for a missing value, besides the usual ``NA`` or ``-``.
        skip_summary: whether rows such as Total or Median are skipped or read as samples. ``None`` refuses them.
        transpose: the samples are the file's columns.
        long: the file has one measurement a line.
        long_columns: with ``long``, the columns of the variable and the value, then any that name the sample.
        where: for some columns, the values of the rows to read. Those columns are then no data.
    """

    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    sheet: str | None = None
    drop_missing: bool = False
    keep_missing: bool = False
    missing: Sequence[str] = ()
    skip_summary: bool | None = None
    transpose: bool = False
    long: bool = False
    long_columns: Sequence[str] = ()
    where: Mapping[str, Sequence[str]] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        # A lone code must not come apart into its characters.
        codes = [self.missing] if isinstance(self.missing, str | int | float) else self.missing
        object.__setattr__(self, "missing", tuple(map(str, codes)))
        object.__setattr__(self, "long_columns", tuple(self.long_columns))
        if self.long_columns and not self.long:
            raise ValueError("long_columns only goes with long=True")


def require_size(path: object, rows: int, columns: int, transpose: bool = False) -> None:
    """``rows`` and ``columns`` are the file's."""
    if transpose:
        rows, columns = columns, rows
    if columns > MAX_COLUMNS:
        remedy = "leave out --transpose if rows" if transpose else "give --transpose if columns"
        raise ValueError(
            f"{path} has {columns:,} columns, past the limit of {MAX_COLUMNS:,}; {remedy} of the file are the samples"
        )
    if rows * columns > MAX_CELLS:
        raise ValueError(
            f"{path} has about {rows * columns:,} cells, past the limit of {MAX_CELLS:,}; in Python, stream it through "
            "Moments.from_chunks"
        )


def column_pieces(n_rows: int, dim: int) -> list[slice]:
    """A few columns at a time, so that no temporary is as large as the table. No columns make one empty piece."""
    step = chunk_size(torch.device("cpu"), n_rows)
    return [slice(start, start + step) for start in range(0, max(dim, 1), step)]


def _folded(name: str) -> str:
    """Other programs leave the apostrophe on a name that was guarded against spreadsheets."""
    return unicodedata.normalize("NFC", name).strip().lstrip("'").casefold()


def match_name(name: str, names: Sequence[str], where: object) -> int:
    """The position of ``name``: spelled exactly, or else in another letter case."""
    if name in names:
        return names.index(name)
    found = [i for i, other in enumerate(names) if _folded(other) == _folded(name)]
    if len(found) == 1:
        return found[0]
    near = difflib.get_close_matches(name, names, 1)
    hint = f"did you mean {near[0]!r}?" if near else f"it has {abbreviate(names)}"
    raise ValueError(f"{where} has no column {name!r}; {hint}")


def as_names(names: Any) -> list[str]:
    """From one name, several, or ``None``."""
    if names is None:
        return []
    return [str(name).strip() for name in ([names] if isinstance(names, str | int) else names)]


def abbreviate(items: Sequence[object], most: int = 8) -> str:
    return ", ".join(map(repr, items[:most])) + (f" and {len(items) - most} more" if len(items) > most else "")


@dataclass(eq=False)
class Table:
    """Cells of shape (rows, columns).

    Titles, footnotes, skipped rows, and columns with neither a name nor a cell are not kept. A long or transposed table
    is held with one sample a row.

    Attributes:
        values: the numbers; NaN where a cell holds none. From an AnnData or an array, it and ``missing`` only become
            arrays when they are indexed by rows and columns.
        missing: where a cell is empty or says so, as ``NA`` does.
        numeric: (columns,), whether at least half of a column's filled cells are numbers.
        text: the cells as written, for the columns that have any, by position.
        lines: (rows,), the line or row number in the file.
        named: whether the file names its columns.
        notes: what the reader assumed or left out, to be shown to the user.
        header: the header's rows as written, units included. With ``cells()`` they write the table back.
        delimiter: of a text file; ``None`` for other formats.
        decimal: the file's decimal mark.
        signs: the percent or currency sign of the columns that have one, by position.
        cell_lines: each cell's own line, where a row was gathered from many.
        identifiers: the positions of the columns that describe a long table's samples, and so are no data.
        keep_missing: whether missing cells of data columns are NaN, in place of an error.
        first_data: the columns before this position annotate the rows, and are data only where they are named.
        frame: the columns with their own types, if they came with such. Its row i is on line i + 1.
    """

    path: str
    names: list[str]
    values: np.ndarray | Matrix
    missing: np.ndarray | Matrix
    numeric: np.ndarray
    text: dict[int, np.ndarray]
    lines: np.ndarray
    named: bool = True
    line_word: str = "line"
    notes: list[str] = field(default_factory=list)
    header: list[list[str]] = field(default_factory=list)
    delimiter: str | None = None
    decimal: str = "."
    signs: dict[int, str] = field(default_factory=dict)
    cell_lines: np.ndarray | None = None
    identifiers: frozenset[int] = frozenset()
    keep_missing: bool = False
    first_data: int = 0
    frame: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        if not len(self.lines):
            raise ValueError(f"{self.path} has no rows of data")
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise ValueError(f"{self.path} has more than one column named {repeated[0]!r}; rename one")

    @functools.cached_property
    def _positions(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.names)}

    def find(self, name: str) -> int:
        return self._positions[name] if name in self._positions else match_name(name, self.names, self.path)

    def has(self, name: str) -> bool:
        return name in self._positions or _folded(name) in map(_folded, self.names)

    def spelled(self, names: Sequence[str]) -> list[str]:
        """As the table has them, each once."""
        return list(dict.fromkeys(self.names[self.find(name)] for name in names))

    def place(self, row: int, column: int) -> str:
        line = self.lines[row] if self.cell_lines is None else self.cell_lines[row, column]
        return f"{self.path}, {self.line_word} {line}, column {self.names[column]!r}"

    def note(self, text: str) -> None:
        """Add to the ``notes``, under the table's name and only once."""
        if (note := f"{self.path}: {text}") not in self.notes:
            self.notes.append(note)

    def warn(self, remark: str) -> None:
        """A note that must not be overlooked."""
        self.notes.append(remark)
        warnings.warn(remark, GaussAdvWarning, stacklevel=3)

    def data_columns(self, exclude: Sequence[str] = ()) -> list[str]:
        """The number columns outside ``exclude``. The others are noted as left out."""
        skipped = {self.find(name) for name in exclude} | self.identifiers
        rest = [i for i in range(self.first_data, len(self.names)) if i not in skipped]
        if left_out := [self.names[i] for i in rest if not self.numeric[i]]:
            self.note(f"left out {abbreviate(left_out)} (text, dates, row numbers or empty)")
        if not (names := [self.names[i] for i in rest if self.numeric[i]]):
            raise ValueError(
                f"{self.path} has no column of numbers; its columns are {abbreviate(self.names)}. One of yes and no, "
                "or of durations, is data if --columns names it"
            )
        return names

    def with_data(self, names: Sequence[str]) -> "Table":
        """With those columns among the ``data_columns``, also if they hold answers or durations."""
        return replace(self, numeric=self.numeric | np.isin(self.names, self.spelled(names)))

    def pieces(self, names: Sequence[str]) -> Iterator[list[int]]:
        """The positions of those columns, in ``column_pieces``."""
        columns = list(map(self.find, names))
        return (columns[piece] for piece in column_pieces(len(self.lines), len(columns)))

    def count_gaps(self, names: Sequence[str]) -> np.ndarray:
        """(rows,), the missing cells in those columns."""
        return np.asarray(sum(self.missing[:, columns].sum(1) for columns in self.pieces(names)))

    def count_strays(self, names: Sequence[str]) -> np.ndarray:
        """(rows,), the cells in those columns that are neither missing nor a finite number."""
        return np.asarray(
            sum((~(np.isfinite(self.values[:, x]) | self.missing[:, x])).sum(1) for x in self.pieces(names))
        )

    def note_counters(self, names: Sequence[str]) -> None:
        """Say which of these data columns look like a counter, an id or a year."""
        if found := [name for name in names if is_counter(name, self.values[:, self.find(name)])]:
            flag = shlex.join(name.replace(",", "\\,") for name in found)
            self.note(
                f"read {abbreviate(found)} as data, but that looks like a counter, an id or a date; "
                f"--exclude {flag} leaves it out"
            )

    def select(self, rows: np.ndarray) -> "Table":
        """The rows that a mask or an array of positions picks. The notes are shared."""
        return replace(
            self,
            values=self.values[rows],
            missing=self.missing[rows],
            text={i: cells[rows] for i, cells in self.text.items()},
            lines=self.lines[rows],
            cell_lines=None if self.cell_lines is None else self.cell_lines[rows],
        )

    def matching(self, where: Mapping[str, Sequence[str]]) -> "Table":
        """The rows that have one of the given values in each of those columns."""
        keep = np.ones(len(self.lines), dtype=bool)
        for name, given in where.items():
            wanted = [given] if isinstance(given, str) else list(map(str, given))
            codes, labels = pd.factorize(self.labels(name))
            index, typed = LabelIndex((label,) for label in labels), self._typed(self.find(name))
            found = [codes[typed == value][0] if value in typed else index.get((value,)) for value in wanted]
            if -1 in found:
                raise ValueError(
                    f"no row of {self.path} has {name} = {wanted[found.index(-1)]!r}; that column has "
                    f"{abbreviate(list(labels))}"
                )
            keep &= np.isin(codes, found)
        if not keep.any():
            raise ValueError(f"no row of {self.path} has those values of {abbreviate(list(where))} together")
        return replace(self.select(keep), identifiers=self.identifiers | set(map(self.find, where)))

    def is_incomplete(self, numbers: Sequence[str], labels: Sequence[str], features: Sequence[str]) -> np.ndarray:
        """The rows that lack a cell which ``complete`` asks for. NA is a fine name for a category."""
        gaps = self.count_gaps([*([] if self.keep_missing else numbers), *features]) > 0
        return np.any([gaps, *(self.labels(name) == "" for name in labels)], axis=0)

    def complete(
        self, numbers: Sequence[str], labels: Sequence[str] = (), drop: bool = False, *, features: Sequence[str] = ()
    ) -> "Table":
        """The table, if those columns have no missing cell; with ``drop``, the rows in which they have none.

        Under ``keep_missing`` the data columns, ``numbers``, may have missing cells. Numeric ``features`` never may.
        """
        keep = ~self.is_incomplete(numbers, labels, features)
        if keep.all():
            return self
        data = [] if self.keep_missing else list(numbers)
        if not drop:
            row, columns = int(keep.argmin()), list(map(self.find, (*data, *features, *labels)))
            gaps = self.missing[row : row + 1, columns[: len(data) + len(features)]][0]
            k = int(np.argmax([*gaps, *(self.labels(name)[row] == "" for name in labels)]))
            remedy = "--drop-missing drops such rows"
            if k < len(data):
                remedy += ", and --keep-missing uses the rest of them"
            raise ValueError(f"{self.place(row, columns[k])}: the value is missing; {remedy}")
        self._require_numbers([*numbers, *features])
        hint = ""
        if self.count_gaps(data).any():
            hint = "; in place of --drop-missing, --keep-missing uses the rest of such rows"
        if not keep.any():
            raise ValueError(f"every row of {self.path} has a missing value{hint}")
        lines = self.lines[~keep].tolist()
        self.note(f"dropped {len(lines)} row(s) with missing values, at {abbreviate(lines)}{hint}")
        return self.select(keep)

    def _require_numbers(self, names: Sequence[str]) -> None:
        if not (bad := self.count_strays(names) > 0).any():
            return
        row, columns = int(bad.argmax()), list(map(self.find, names))
        cells = slice(row, row + 1), columns
        column = columns[(np.isfinite(self.values[cells]) | self.missing[cells]).argmin()]
        cell = str(self._typed(column)[row])[:_QUOTED_CHARACTERS]
        unit = f", where the column is in {self.signs[column]}" if column in self.signs else ""
        remedy = f"if it stands for a missing value, give --missing={shlex.quote(cell)}"
        if re.fullmatch(CENSORED, cell):
            remedy = (
                "it looks like a value beyond a detection limit, and leaving such values out would bias the mean. "
                "Write a number in their place, such as half of a lower limit, and compare with 0 and with the limit "
                "itself; if those differ much, the column needs a method for censored data, and --exclude leaves it out"
            ) + (f". Only {remedy}" if cell[0].isalpha() else "")
        elif re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", cell):
            remedy = "if it is a negative number, write it with a leading minus"
        if row == 0 and not self.named:
            remedy += ", and if it names the column, --header"
        raise ValueError(
            f"{self.place(row, column)}: {cell!r} is not a finite number in this file's format{unit}; {remedy}"
        )

    def numbers(self, names: Sequence[str]) -> np.ndarray:
        """Those columns as (rows, len(names)), or an error with the place of the first cell that is no number.

        Signs that were taken off, and values that look like codes for missing ones, are noted.
        """
        self.check_numbers(names)
        return self.values[:, list(map(self.find, names))]

    def check_numbers(self, names: Sequence[str]) -> None:
        """The errors and the notes of ``numbers``."""
        columns = [self.find(name) for name in names]
        if len(set(columns)) < len(columns):
            raise ValueError(f"a column of {self.path} is asked for twice among {abbreviate(names)}")
        self._require_numbers(names)
        self.complete(names)
        if signed := [i for i in columns if i in self.signs]:
            signs = ", ".join(dict.fromkeys(self.signs[i] for i in signed))
            self.note(
                f"read {abbreviate([self.names[i] for i in signed])} as the numbers written, without the "
                f"percent or currency sign ({signs})"
            )
        worded = [i for i in columns if not self.numeric[i]]
        if spans := [self.names[i] for i in worded if any(re.fullmatch(DURATION, x) for x in set(self._typed(i)))]:
            self.note(f"read the durations in {abbreviate(spans)} as seconds")
        codes: set[float] = set()
        for piece in self.pieces(names):
            codes.update(*map(likely_codes, self.values[:, piece].T))
        for code in sorted(codes):
            found = [
                self.names[x[k]] for x in self.pieces(names) for k in (self.values[:, x] == code).any(0).nonzero()[0]
            ]
            self.note(
                f"{spell(code)} in {abbreviate(found)} was read as data, but looks like a code for missing values; "
                f"--missing {spell(code)} reads it as missing"
            )

    def stored(self, columns: list[int]) -> pd.DataFrame | None:
        """Those columns in the types that they came with, if they all did."""
        if self.frame is None or max(columns, default=-1) >= self.frame.shape[1]:
            return None
        return self.frame.iloc[self.lines - 1, columns].reset_index(drop=True)

    def _typed(self, column: int) -> np.ndarray:
        if column not in self.text:
            stored = self.stored([column])
            self.text[column] = as_cells(pd.Series(self.values[:, column]) if stored is None else stored.iloc[:, 0])
        return self.text[column]

    def cells(self, names: Sequence[str] | None = None) -> np.ndarray:
        """Those columns, or all, as typed, less their padding, (rows, columns). Stored numbers are spelled in full."""
        columns = range(len(self.names)) if names is None else list(map(self.find, names))
        if len(columns) * len(self.lines) > MAX_CELLS:
            raise ValueError(f"{self.path} has over {MAX_CELLS:,} cells, too many to write as text; use fewer rows")
        return np.stack([self._typed(column) for column in columns], axis=1)

    def labels(self, name: str) -> np.ndarray:
        """A column as text, by ``as_key``. In a text file 3 and 3.0 name the same group, and 03 another."""
        column = self.find(name)
        codes, cells = pd.factorize(self._typed(column))
        keys = np.array(list(map(as_key, cells)), dtype=object)
        if self.delimiter and self.numeric[column] and column not in self.signs:
            values = self.values[:, column][np.unique(codes, return_index=True)[1]]
            whole = (np.abs(values) < EXACT_INTEGERS) & (values == np.floor(values))
            whole &= [not CODE.match(cell) for cell in cells]
            keys[whole] = values[whole].astype(np.int64).astype(str)
        return keys[codes]

    def absent(self, name: str) -> np.ndarray:
        """Where a column of labels or of features says that it has no value."""
        column = self.find(name)
        absent = self.missing[:, column].copy()
        if not self.numeric[column]:
            absent[absent] = [cell.lower() not in _ALSO_NAMES for cell in self._typed(column)[absent]]
        return absent

    def with_copies(self, name: str, origins: np.ndarray) -> "Table":
        """With each cell of that column taken from the row that ``origins`` (rows,) gives for it."""
        column = self.find(name)
        values, missing = (with_column(x, column, x[:, column][origins]) for x in (self.values, self.missing))
        text = self.text | {column: self._typed(column)[origins]}
        return replace(self, values=values, missing=missing, text=text)
