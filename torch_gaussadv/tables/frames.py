"""Tables whose columns have types: Parquet, .npy, and frames in memory."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .annotated import as_annotated, as_column, with_matrix
from .grid import Grid, Origin, Row, parse_grid
from .labels import as_cells, numbers_if_exact
from .layout import table_from_rows
from .matrix import Matrix
from .missing import EXACT_INTEGERS, has_code
from .table import CODE, ReadOptions, Table, require_size

_NULLABLE = {
    pa.type_for_alias(name.lower()): pd.api.types.pandas_dtype(name)
    for name in ("boolean", *(f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)))
}


def _is_number_list(dtype: pa.DataType) -> bool:
    is_list = isinstance(dtype, pa.ListType | pa.LargeListType | pa.FixedSizeListType)
    return is_list and (pa.types.is_floating(dtype.value_type) or pa.types.is_integer(dtype.value_type))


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
    values = pd.DataFrame(pc.list_flatten(lists).to_numpy().reshape(present.sum(), width), np.flatnonzero(present))
    if pa.types.is_integer(lists.type.value_type) and not present.all():
        values = values.convert_dtypes()
    origin.note(f"the lists in {name!r} became {width:,} columns, from '{name}_0' on")
    return values.reindex(range(len(lengths))).add_prefix(f"{name}_")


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
        elif pa.types.is_dictionary(column.type) and pa.types.is_timestamp(column.type.value_type):
            # Arrow's own categories lose the time zone.
            parts.append(column.cast(column.type.value_type).to_pandas().astype("category").to_frame(name))
        else:
            # Beside a null, whole numbers would become floats.
            types = _NULLABLE.get if column.null_count else None
            parts.append(table.select([i]).to_pandas(ignore_metadata=True, types_mapper=types))
    return pd.concat(parts, axis=1) if parts else pd.DataFrame()


def as_pandas(origin: Origin, data: Any) -> pd.DataFrame:
    """From pandas, polars, Arrow or a mapping of columns, with the same rows in the same order."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.Series):
        # Arrow has no type for the widest integers of polars.
        if wide := {dtype for dtype in getattr(data, "dtypes", ()) if str(dtype).endswith("Int128")}:
            data = data.cast(dict.fromkeys(wide, sys.modules["polars"].Decimal(38, 0)))
        return flat_frame(origin, data.to_arrow() if hasattr(data, "to_arrow") else pa.table(data))
    if isinstance(data, dict):
        return pd.DataFrame({name: as_column(values) for name, values in data.items()})
    raise TypeError(
        f"{origin.path} must be a pandas, polars or Arrow table, an AnnData, an array or a path, "
        f"not {type(data).__name__}"
    )


def table_from_memory(origin: Origin, data: Any, options: ReadOptions) -> Table:
    """An index or a categorical column can name groups, and is no data."""
    if (annotated := as_annotated(data)) is not None:
        if options.long or options.transpose:
            raise ValueError(f"{origin.path} is a matrix with one sample a row, so leave out --long and --transpose")
        return with_matrix(
            table_from_memory(origin, annotated.obs.rename_axis(index=None), options), annotated, options
        )
    given = as_pandas(origin, data)
    levels = [name for name in given.index.names if name is not None and name not in given.columns]
    frame = pd.concat([given.reset_index(drop=True), given.index.to_frame(index=False)[levels]], axis=1)
    table = table_from_frame(origin, frame, options, named=True)
    if options.long or options.transpose:
        return table
    table.numeric[[i for i, dtype in enumerate(frame.dtypes) if isinstance(dtype, pd.CategoricalDtype)]] = False
    return replace(table, identifiers=frozenset(range(given.shape[1], frame.shape[1])))


def _file_column(table: Table, name: str, is_label: bool) -> Any:
    """Floats, unless some cell is a word, or a code or an id that a float would change."""
    column, cells = table.find(name), table.cells([name])[:, 0]
    is_id = (cell.isdigit() and (CODE.match(cell) or float(cell) >= EXACT_INTEGERS) for cell in cells)
    if is_label or not table.numeric[column] or table.count_strays([name]).any() or any(is_id):
        return numbers_if_exact(pd.Series(list(map(str, cells))))
    return table.values[:, column]


def as_frame(data: Any, table: Table, labels: Sequence[str] = ()) -> pd.DataFrame:
    """All of the ``table`` that was read from ``data``, with its own types. The columns ``labels`` name groups."""
    if table.frame is None or table.cell_lines is not None:
        return pd.DataFrame({name: _file_column(table, name, name in labels) for name in table.names})
    frame = getattr(as_annotated(data), "obs", data)
    if not isinstance(frame, pd.DataFrame):
        frame = table.frame.iloc[table.lines - 1]
    if not isinstance(table.values, Matrix):
        return frame
    names, values = table.names[table.first_data :], table.values[:, table.first_data :]
    return pd.concat([frame, pd.DataFrame(values, frame.index, names, copy=False)], axis=1)


def table_from_frame(origin: Origin, frame: pd.DataFrame, options: ReadOptions, named: bool) -> Table:
    require_size(origin.path, len(frame), len(frame.columns), options.transpose)
    if options.long or options.transpose:
        # Those layouts are known to the reader of text.
        table = table_from_frame(origin, frame, ReadOptions(decimal=options.decimal), named)
        rows = map(Row._make, enumerate([*table.header, *table.cells().tolist()], 1 - len(table.header)))
        options = options if options.transpose else replace(options, header=named)
        shaped = table_from_rows(origin, [row for row in rows if row.filled], options)
        labels = shaped.names[: len(shaped.identifiers)]
        is_typed = not options.transpose and all(map(table.has, labels))
        return replace(shaped, frame=table.stored(list(map(table.find, labels))) if is_typed else None)
    names, lines = [str(name).strip() for name in frame.columns], np.arange(1, len(frame) + 1)
    numeric = np.array([dtype.kind in "iuf" for dtype in frame.dtypes], dtype=bool)
    others = np.flatnonzero(~numeric).tolist()
    cells = np.array([as_cells(frame.iloc[:, i]) for i in others], dtype=object).reshape(len(others), len(frame)).T
    parsed = parse_grid(Grid(origin, [names[i] for i in others], [names] if named else [], cells, lines), options)
    values = np.full(frame.shape, np.nan)
    values[:, numeric] = frame.iloc[:, numeric].to_numpy(dtype=float, na_value=np.nan)
    values[has_code(values, options.missing, ".")] = np.nan
    missing = np.isnan(values)
    values[:, others], missing[:, others], numeric[others] = parsed.values, parsed.missing, parsed.numeric
    return replace(
        parsed,
        names=names,
        values=values,
        missing=missing,
        numeric=numeric & ~missing.all(0),
        text=dict(zip(others, cells.T, strict=True)),
        signs={others[i]: sign for i, sign in parsed.signs.items()},
        frame=frame,
    )
