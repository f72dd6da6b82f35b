"""A table on its way from rows of text to numbers."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .numbers import AmbiguousNumber, is_amount, is_text, parse_numbers
from .table import ReadOptions, Table

# The layout is judged from this many rows.
LOOK_AHEAD = 200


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


def parse_grid(grid: Grid, options: ReadOptions) -> Table:
    origin = grid.origin
    try:
        parsed = parse_numbers(grid.cells, options.decimal, origin.delimiter, options.missing)
    except AmbiguousNumber as error:
        line = grid.lines[error.row] if grid.cell_lines is None else grid.cell_lines[error.row, error.column]
        raise ValueError(
            f"{origin.at(line)}, column {grid.names[error.column]!r}: {grid.cells[error.row, error.column]!r} "
            "could hold a decimal mark or a thousands separator; give the decimal mark with --decimal"
        ) from None
    return Table(
        origin.path,
        grid.names,
        parsed.values,
        parsed.missing,
        parsed.numeric,
        text=dict(enumerate(grid.cells.T)),
        lines=grid.lines,
        named=bool(grid.header),
        line_word=origin.line_word,
        notes=origin.notes,
        header=grid.header,
        delimiter=origin.delimiter,
        decimal=parsed.decimal,
        signs=parsed.signs,
        cell_lines=grid.cell_lines,
        identifiers=grid.identifiers,
    )
