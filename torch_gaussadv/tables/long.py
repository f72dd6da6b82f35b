"""From one measurement a line to one sample a row."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .grid import LOOK_AHEAD, Grid, holds_numbers
from .table import abbreviate, match_name, require_size

# In order of preference.
_VARIABLE_NAMES = ("variable|var", "parameter|param|analyte|pollutant|metric|indicator|measure|feature")
_VALUE_NAMES = ("value|val|obs_value", "result|reading|measurement|concentration")
_UNIT_NAME = re.compile("units?|uom", re.IGNORECASE)
_REMEDY = "name the columns with --long VARIABLE VALUE [SAMPLE ...]"


def _named(names: list[str], patterns: Sequence[str]) -> int | None:
    matches = (i for pattern in patterns for i, name in enumerate(names) if re.fullmatch(pattern, name, re.IGNORECASE))
    return next(matches, None)


def note_if_long(grid: Grid) -> None:
    """Read as it stands, a long table would pool all its variables in one column."""
    variable = _named(grid.names, _VARIABLE_NAMES)
    if variable is None or _named(grid.names, _VALUE_NAMES) is None:
        return
    cells = grid.cells[:, variable].tolist()
    if 1 < len(set(cells)) < len(cells):
        grid.origin.note(
            f"this looks like one measurement a line; --long gives each {grid.names[variable]!r} a column of its own"
        )


def _guess_roles(grid: Grid) -> tuple[int, int]:
    """The variable's and the value's column: by their names, or else the last numbers and the column before them."""
    columns = range(len(grid.names))
    numeric = [i for i in columns if holds_numbers(grid.cells[:LOOK_AHEAD, i].tolist())]
    value = _named(grid.names, _VALUE_NAMES)
    if value is None and numeric:
        value = numeric[-1]
    variable = _named(grid.names, _VARIABLE_NAMES)
    if variable is None and value is not None:
        before = [i for i in columns[:value] if not _UNIT_NAME.fullmatch(grid.names[i])]
        variable = before[-1] if before else None
    if value is None or variable is None or value == variable:
        raise ValueError(f"{grid.origin.path}: cannot tell the variable and the value apart; {_REMEDY}")
    return variable, value


def _ids(frame: pd.DataFrame, columns: list[int]) -> np.ndarray:
    """Numbers the distinct rows of those columns in order of appearance."""
    if not columns:
        return np.zeros(len(frame), dtype=int)
    return frame.groupby(columns, sort=False).ngroup().to_numpy()


def _follows(frame: pd.DataFrame, column: int, ids: np.ndarray) -> bool:
    return bool((frame[column].groupby(ids).nunique() == 1).all())


def _guess_keys(frame: pd.DataFrame, others: list[int], variable: int, value: int) -> list[int]:
    """The columns that name a sample, without units, line counters, and the flags that follow the value."""
    variables = _ids(frame, [variable])
    several = variables.max() > 0
    keys = []
    for i in others:
        counts_lines = several and frame[i].is_unique
        if not counts_lines and not _follows(frame, i, variables):
            keys.append(i)
    leading = [i for i in keys if i < max(variable, value)]
    return keys if frame.duplicated([*leading, variable]).any() else leading


def _require_single_values(grid: Grid, samples: np.ndarray, variables: np.ndarray, variable: int) -> None:
    repeated = pd.DataFrame({"sample": samples, "variable": variables}).duplicated().to_numpy()
    if repeated.any():
        row = int(repeated.argmax())
        first = int(((samples == samples[row]) & (variables == variables[row])).argmax())
        raise ValueError(
            f"{grid.origin.at(grid.lines[row])}: this sample already has a value of {grid.cells[row, variable]!r}, on "
            f"{grid.origin.line_word} {grid.lines[first]}; some column must tell the samples apart, so {_REMEDY}"
        )


def widen(grid: Grid, given: Sequence[str]) -> Grid:
    """One row for each sample and one column for each variable, both in order of appearance.

    ``given`` is ``ReadOptions.long_columns``.
    """
    origin = grid.origin
    chosen = [match_name(name, grid.names, origin.path) for name in given]
    if len(set(chosen)) < len(chosen) or len(chosen) == 1:
        raise ValueError(f"{origin.path}: the variable and the value are two columns; {_REMEDY}")
    variable, value, *keys = chosen or _guess_roles(grid)
    frame = pd.DataFrame(grid.cells, dtype=object)
    if (unnamed := grid.cells[:, variable] == "").any():
        raise ValueError(f"{origin.at(grid.lines[unnamed.argmax()])}: {grid.names[variable]!r} is empty; {_REMEDY}")
    others = [i for i in range(len(grid.names)) if i not in (variable, value)]
    keys = keys or _guess_keys(frame, others, variable, value)
    samples = _ids(frame, keys)
    variables, variable_names = pd.factorize(grid.cells[:, variable])
    if not chosen and len(variable_names) == len(frame) and _named(grid.names, _VARIABLE_NAMES) is None:
        raise ValueError(f"{origin.path} does not look long, as no {grid.names[variable]!r} occurs twice; {_REMEDY}")
    _require_single_values(grid, samples, variables, variable)
    kept = [i for i in others if _follows(frame, i, samples)]
    first = np.unique(samples, return_index=True)[1]
    names = [*(grid.names[i] for i in kept), *map(str, variable_names)]
    require_size(origin.path, len(first), len(names))

    cells = np.full((len(first), len(names)), "", dtype=object)
    cells[:, : len(kept)] = grid.cells[first][:, kept]
    cells[samples, len(kept) + variables] = grid.cells[:, value]
    cell_lines = np.repeat(grid.lines[first, None], len(names), axis=1)
    cell_lines[samples, len(kept) + variables] = grid.lines

    sample_names = abbreviate([grid.names[i] for i in keys]) or "the whole file"
    origin.note(
        f"read {grid.names[value]!r} for each {grid.names[variable]!r}, in {len(first):,} sample(s) by {sample_names}"
    )
    if varying := [grid.names[i] for i in others if i not in kept]:
        origin.note(f"left out {abbreviate(varying)}, which varies within a sample")
    return Grid(origin, names, [names], cells, grid.lines[first], cell_lines, frozenset(range(len(kept))))
