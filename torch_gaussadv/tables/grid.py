"""A table on its way from rows of text to numbers."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from . import numbers
from .missing import MISSING, code_words, has_code
from .numbers import StoredNumber, is_amount, is_text, split_sign
from .table import ReadOptions, Table

# The layout is judged from this many rows.
LOOK_AHEAD = 200
_ANSWERS = {word: float(value) for pair in numbers.ANSWERS for value, word in enumerate(pair)}


class Row(NamedTuple):
    """A row that is not empty, with its number in the file and its stripped cells."""

    line: int
    cells: list[str]

    def cell(self, i: int) -> str:
        return self.cells[i] if i < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


def column_of(rows: list[Row], i: int) -> list[str]:
    return [row.cell(i) for row in rows[:LOOK_AHEAD]]


def holds_numbers(cells: list[str]) -> bool:
    return sum(map(is_amount, cells)) >= max(sum(map(is_text, cells)), 1)


def number_columns(rows: list[Row], width: int) -> list[int]:
    return [i for i in range(width) if holds_numbers(column_of(rows, i))]


@dataclass(frozen=True)
class Origin:
    """The file that rows come from. Only a text file has a ``delimiter``."""

    path: str
    line_word: str = "line"
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)

    def at(self, line: int) -> str:
        return f"{self.path}, {self.line_word} {line}"

    def note(self, text: str) -> None:
        self.notes.append(f"{self.path}: {text}")


@dataclass(frozen=True, eq=False)
class Grid:
    """Named columns of text, (rows, columns). The other fields are those of ``Table``."""

    origin: Origin
    names: list[str]
    header: list[list[str]]
    cells: np.ndarray
    lines: np.ndarray
    cell_lines: np.ndarray | None = None
    identifiers: frozenset[int] = frozenset()


def _take_off_signs(cells: np.ndarray, columns: np.ndarray) -> tuple[dict[int, str], np.ndarray]:
    """Strip the ``cells`` of those columns. Gives each one's first sign, and where a cell is in another unit."""
    first_signs, other_unit = {}, np.zeros(cells.shape, dtype=bool)
    for column in columns.tolist():
        cells[:, column], signs = zip(*map(split_sign, cells[:, column]), strict=True)
        if first := next(filter(None, signs), ""):
            first_signs[column] = first
            # Ledgers put the currency on the first line only, whereas 0.15 beside 12% could mean either.
            other_unit[:, column] = ~np.isin(signs, [first] if first in numbers.SHARES else [first, ""])
    return first_signs, other_unit


def _worded(words: pd.Series) -> np.ndarray:
    """Yes and no as 1 and 0, and durations in seconds. They are data only in a column that is asked for."""
    codes, distinct = words.factorize()
    spans = pd.to_timedelta(distinct.where(distinct.str.fullmatch(numbers.DURATION)), errors="coerce")
    answers = distinct.str.lower().map(_ANSWERS).to_numpy(float, na_value=np.nan)
    return np.fmax(answers, (spans / pd.Timedelta(seconds=1)).to_numpy())[codes]


def _flat(cells: np.ndarray) -> pd.Series:
    return pd.Series(cells.ravel(), dtype="string[pyarrow]")


def _decimal_mark(grid: Grid, fit_point: np.ndarray, fit_comma: np.ndarray) -> str:
    """Cells that fit only one mark decide it. One that could still be read two ways is an error."""
    commas, points = fit_comma & ~fit_point, fit_point & ~fit_comma
    decimal, unsure = "," if commas.sum() > points.sum() else ".", fit_point & fit_comma
    if not (points | commas).any():
        # The point is usual, except between semicolons.
        marks = "[.,]" if grid.origin.delimiter == ";" else ","
    elif decimal == "," and grid.origin.delimiter != ";":
        # Here 3,7 may be a list, and so does not make thousands of another column's 1.250.
        marks, unsure = "[.]", unsure & ~commas.any(0)
    else:
        return decimal
    if len(places := np.argwhere(unsure)[_flat(grid.cells[unsure]).str.contains(marks).to_numpy(bool)]):
        row, column = places[0]
        line = grid.lines[row] if grid.cell_lines is None else grid.cell_lines[row, column]
        raise ValueError(
            f"{grid.origin.at(line)}, column {grid.names[column]!r}: {grid.cells[row, column]!r} could hold a decimal "
            "mark or a thousands separator; give the decimal mark with --decimal"
        )
    return decimal


def parse_grid(grid: Grid, options: ReadOptions) -> Table:
    """Read the text with one decimal mark for all of it. A stored number has no say in that, and keeps its value."""

    def where(flags: pd.Series) -> np.ndarray:
        return flags.to_numpy(dtype=bool).reshape(grid.cells.shape)

    origin = grid.origin
    is_stored = np.vectorize(isinstance, otypes=[bool], excluded={1})(grid.cells, StoredNumber)
    cells = np.where(is_stored, "0", grid.cells)
    flat = _flat(cells)
    missing = where(flat.str.lower().isin(MISSING | code_words(options.missing))) & ~is_stored
    signs, other_unit = _take_off_signs(cells, np.flatnonzero(where(flat.str.contains(numbers.HAS_SIGN)).any(0)))
    flat = _flat(cells) if signs else flat
    fits = {mark: where(flat.str.fullmatch(pattern)) & ~missing for mark, pattern in numbers.PATTERNS.items()}
    number = fits["."] | fits[","]
    # Beside true numbers, cells such as (3.9) or <0.5 are errors to report, and no reason to drop the column.
    number_like = number | (where(flat.str.fullmatch(f"{numbers.DECORATED}|{numbers.CENSORED}")) & ~missing)
    numeric = number.any(0) & (2 * number_like.sum(0) >= (~missing).sum(0))
    decimal = options.decimal or _decimal_mark(grid, *(fits[mark] & numeric & ~is_stored for mark in ".,"))

    values, is_word = np.full(cells.shape, np.nan), ~(number | missing | numeric)
    values[fits[decimal]] = numbers.parse(flat[fits[decimal].ravel()], decimal)
    values[is_stored] = grid.cells[is_stored].astype(float)
    values[is_word] = _worded(flat[is_word.ravel()])
    missing |= has_code(values, options.missing, decimal)
    # A cell in another unit loses its value, so that using it is an error.
    values[missing | (other_unit & (values != 0))] = np.nan
    return Table(
        origin.path,
        grid.names,
        values,
        missing,
        numeric & ~missing.all(0),
        text=dict(enumerate(grid.cells.T)),
        lines=grid.lines,
        named=bool(grid.header),
        line_word=origin.line_word,
        notes=origin.notes,
        header=grid.header,
        delimiter=origin.delimiter,
        decimal=decimal,
        signs=signs,
        cell_lines=grid.cell_lines,
        identifiers=grid.identifiers,
    )
