"""Tables whose columns have types: Parquet, .npy, and frames in memory."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .annotated import as_annotated, with_matrix
from .grid import Origin, Row
from .layout import table_from_rows
from .matrix import Matrix
from .missing import has_code
from .numbers import AmbiguousNumber, StoredNumber, parse_numbers
from .table import EXACT_INTEGERS, ReadOptions, Table, require_size


def _is_number(dtype: pa.DataType) -> bool:
    return pa.types.is_floating(dtype) or pa.types.is_integer(dtype)


def _is_number_list(dtype: pa.DataType) -> bool:
    is_list = pa.types.is_list(dtype) or pa.types.is_large_list(dtype) or pa.types.is_fixed_size_list(dtype)
    return is_list and _is_number(dtype.value_type)


def _entries(origin: Origin, name: str, lists: pa.ChunkedArray) -> pd.DataFrame:
    """One column for each entry of the lists. A null or empty list is missing in all of them."""
    lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
    present = lengths > 0
    width = int(lengths[present.argmax()]) if len(lengths) else 0
    if (ragged := present & (lengths != width)).any():
        row = int(ragged.argmax())
        raise ValueError(
            f"{origin.at(row + 1)}, column {name!r}: a list of {lengths[row]} numbers where the first has {width}; "
            "pad the lists to one length, or drop that column"
        )
    require_size(origin.path, len(lengths), width)
    values = np.full((len(lengths), width), np.nan)
    values[present] = pc.list_flatten(lists).to_numpy().reshape(present.sum(), width)
    origin.note(f"the lists in {name!r} became {width:,} columns, from '{name}_0' on")
    return pd.DataFrame(values, columns=[f"{name}_{i}" for i in range(width)])


def flat_frame(origin: Origin, table: pa.Table) -> pd.DataFrame:
    """Structs and lists of numbers become columns, and other nested values become text."""
    while any(pa.types.is_struct(dtype) for dtype in table.schema.types):
        table = table.flatten()
    parts = []
    for i, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        if _is_number_list(column.type):
            parts.append(_entries(origin, name, column))
        elif pa.types.is_nested(column.type):
            parts.append(pd.DataFrame({name: [None if cell is None else str(cell) for cell in column.to_pylist()]}))
        else:
            parts.append(table.select([i]).to_pandas(ignore_metadata=True))
    return pd.concat(parts, axis=1) if parts else pd.DataFrame()


def as_pandas(origin: Origin, data: Any) -> pd.DataFrame:
    """From pandas, polars, Arrow or a mapping of columns, with the same rows in the same order."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.Series):
        return flat_frame(origin, data.to_arrow() if hasattr(data, "to_arrow") else pa.table(data))
    if isinstance(data, dict):
        return pd.DataFrame(data)
    raise TypeError(
        f"{origin.path} must be a pandas, polars or Arrow table, an AnnData, an array or a path, "
        f"not {type(data).__name__}"
    )


def with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """The levels of the index that have a name of their own, after the other columns."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return pd.concat([frame.reset_index(drop=True), frame.index.to_frame(index=False)[levels]], axis=1)


def table_from_memory(origin: Origin, data: Any, options: ReadOptions) -> Table:
    """An index or a categorical column can name groups, and is no data."""
    if (annotated := as_annotated(data)) is not None:
        if options.long or options.transpose:
            raise ValueError(f"{origin.path} is a matrix with one sample a row, so leave out --long and --transpose")
        return with_matrix(
            table_from_memory(origin, annotated.obs.rename_axis(index=None), options), annotated, options
        )
    given = as_pandas(origin, data)
    frame = with_index_as_columns(given)
    table = table_from_frame(origin, frame, options, named=True)
    if options.long or options.transpose:
        return table
    table.numeric[[i for i, dtype in enumerate(frame.dtypes) if isinstance(dtype, pd.CategoricalDtype)]] = False
    return replace(table, identifiers=frozenset(range(given.shape[1], frame.shape[1])))


def _in_memory(data: Any, table: Table) -> pd.DataFrame | None:
    """The frame that ``table`` was read from, if it was. Of a matrix, that is its annotations."""
    if data is None or isinstance(data, str | os.PathLike | Table):
        return None
    annotated = as_annotated(data)
    return as_pandas(Origin(table.path), data) if annotated is None else annotated.obs


def as_frame(data: Any, table: Table) -> pd.DataFrame:
    """All of the ``table`` that was read from ``data``. A file's columns of numbers are floats, and the rest text."""
    if (frame := _in_memory(data, table)) is not None:
        if not isinstance(table.values, Matrix):
            return frame
        names, values = table.names[table.first_data :], table.values[:, table.first_data :]
        return pd.concat([frame, pd.DataFrame(values, frame.index, names, copy=False)], axis=1)
    values = table.values[:, :]
    readable = table.numeric & (np.isfinite(values) | table.missing[:, :]).all(0)
    return pd.DataFrame({x: values[:, i] if readable[i] else table.cells([x])[:, 0] for i, x in enumerate(table.names)})


def typed_columns(data: Any, table: Table, names: Sequence[str]) -> pd.DataFrame | None:
    """The cells of those columns in the rows of ``table``, with the types that they have in the frame ``data``."""
    columns = list(map(table.find, names))
    is_in_matrix = isinstance(table.values, Matrix) and any(i >= table.first_data for i in columns)
    if is_in_matrix or (frame := _in_memory(data, table)) is None:
        return None
    return with_index_as_columns(frame).iloc[table.lines - 1, columns].reset_index(drop=True)


def _as_text(frame: pd.DataFrame) -> np.ndarray:
    """(rows, columns) of stripped text, empty where a value is null."""
    cells = np.where(frame.isna(), "", frame.astype(object).to_numpy())
    return np.char.strip(cells.astype(str)).astype(object)


def _reshaped(origin: Origin, table: Table, options: ReadOptions) -> Table:
    """Long and transposed tables take the way of text, which knows those layouts."""
    cells = table.cells()
    for i in set(range(len(table.names))) - set(table.text):
        fractions = np.isfinite(table.values[:, i]) & (table.values[:, i] != np.floor(table.values[:, i]))
        cells[fractions, i] = np.array([StoredNumber(cell) for cell in cells[fractions, i]], dtype=object)
    rows = [Row(line, row) for line, row in enumerate([*table.header, *cells.tolist()], 1 - len(table.header))]
    if not options.transpose:
        options = replace(options, header=table.named)
    return table_from_rows(origin, [row for row in rows if any(row.cells)], options)


def table_from_frame(origin: Origin, frame: pd.DataFrame, options: ReadOptions, named: bool) -> Table:
    require_size(origin.path, len(frame), len(frame.columns), options.transpose)
    if options.long or options.transpose:
        plain = ReadOptions(decimal=options.decimal)
        return _reshaped(origin, table_from_frame(origin, frame, plain, named), options)
    names = [str(name).strip() for name in frame.columns]
    numeric = np.array([dtype.kind in "iuf" for dtype in frame.dtypes], dtype=bool)
    values = np.full(frame.shape, np.nan)
    values[:, numeric] = frame.iloc[:, numeric].to_numpy(dtype=float, na_value=np.nan)
    coded = has_code(values, options.missing, ".")
    # Where the values cannot tell what was stored, the text does.
    inexact = np.flatnonzero((coded | (np.abs(values) >= EXACT_INTEGERS)).any(0))
    text = {}
    for i in inexact.tolist():
        text[i] = np.array([cell.removesuffix(".0") for cell in _as_text(frame.iloc[:, [i]])[:, 0]], dtype=object)
    values[coded] = np.nan
    missing = frame.isna().to_numpy(dtype=bool) | coded
    signs = {}
    others = np.flatnonzero(~numeric)
    cells = _as_text(frame.iloc[:, others])
    text.update(zip(others.tolist(), cells.T, strict=True))
    if cells.size:
        try:
            parsed = parse_numbers(cells, options.decimal, True, options.missing)
        except AmbiguousNumber as error:
            raise ValueError(
                f"{origin.path}, column {names[others[error.column]]!r}: give its decimal mark with --decimal"
            ) from None
        values[:, others] = parsed.values
        missing[:, others] = parsed.missing
        numeric[others] = parsed.numeric
        signs = {int(others[i]): sign for i, sign in parsed.signs.items()}
    return Table(
        origin.path,
        names,
        values,
        missing,
        numeric & ~missing.all(0),
        text,
        lines=np.arange(1, len(frame) + 1),
        named=named,
        line_word=origin.line_word,
        notes=origin.notes,
        header=[names] if named else [],
        signs=signs,
    )
