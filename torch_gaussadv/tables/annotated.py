"""A matrix with annotations of its rows: an AnnData, an .h5ad file, or a NumPy or SciPy array with labels."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..common.files import MAX_STORED_BYTES
from .matrix import Matrix
from .missing import has_code
from .spreadsheets import unused_names
from .table import ReadOptions, Table, abbreviate, as_names


class Annotated(NamedTuple):
    """Named as in an AnnData. ``var_names`` is ``None`` where the columns have no names."""

    X: Any
    obs: pd.DataFrame
    var_names: Any


def is_array(data: Any) -> bool:
    return isinstance(data, np.ndarray) or sparse.issparse(data)


def as_annotated(data: Any) -> Annotated | None:
    if is_array(data):
        return labelled(data)[0]
    if not (hasattr(data, "obs") and hasattr(data, "var_names")) or isinstance(data, pd.DataFrame):
        return None
    return Annotated(data.X, data.obs, data.var_names)


def as_column(values: Any) -> Any:
    """Whole numbers beside a null stay whole, where pandas would make floats of a list or an Arrow column."""
    if hasattr(values, "null_count"):
        values = values.to_pylist() if hasattr(values, "to_pylist") else values.to_list()
    return pd.array(values) if isinstance(values, list | tuple) and any(x is None for x in values) else values


def _labels(labels: Any, name: str, count: int) -> pd.DataFrame:
    """One label for each row, by position. ``name`` is that of labels which have none."""
    if isinstance(labels, pd.Index):
        labels = labels.to_frame(index=False) if labels.nlevels > 1 else pd.Series(labels)
    if isinstance(labels, Mapping) or hasattr(labels, "columns"):
        columns = {key: labels[key] for key in (labels if isinstance(labels, Mapping) else labels.columns)}
    else:
        columns = {getattr(labels, "name", None) or name: labels}
    for key, column in columns.items():
        if np.shape(column) != (count,):
            raise ValueError(
                f"an array has no columns to name, so {key!r} takes a label for each of its {count:,} rows, not the "
                f"shape {np.shape(column)}; several kinds of label go in a frame or a mapping"
            )
    return pd.DataFrame(
        {key: pd.Series(as_column(column)).array for key, column in columns.items()}, index=range(count)
    )


def labelled(array: Any, by: Any = None, columns: Any = None, **others: Any) -> tuple[Annotated, list[list[str]]]:
    """The ``array`` with the labels ``by`` and the ``others``; and the names that each of those has there."""
    if array.ndim not in (1, 2):
        raise ValueError(f"the array must have the shape (rows, columns), not {array.shape}")
    given = {"group": by, **others}
    parts = [_labels({} if x is None else x, name, array.shape[0]) for name, x in given.items()]
    if several := [name for name, part in zip(others, parts[1:], strict=True) if part.shape[1] > 1]:
        raise ValueError(f"{several[0]}= takes one column of labels")
    obs = pd.concat(parts, axis=1)
    # The same labels may serve twice, as a factor and as the unit.
    again = [name in obs.columns[:i] and obs[[name]].iloc[:, 0].equals(obs.iloc[:, i]) for i, name in enumerate(obs)]
    matrix = array.reshape(-1, 1) if array.ndim == 1 else array
    annotated = Annotated(matrix, obs.loc[:, np.logical_not(again)], None if columns is None else as_names(columns))
    return annotated, [as_names(part.columns) for part in parts]


def read_h5ad(path: str, file: IO[bytes]) -> Annotated:
    """Only X and the annotations are loaded. The cells' names become a column."""
    try:
        import h5py
        from anndata.io import read_elem
    except ImportError:
        raise ValueError(f"{path} is an HDF5 file; for .h5ad, pip install anndata") from None
    with h5py.File(file, "r") as content:
        if not {"obs", "var"} <= set(content):
            raise ValueError(f"{path} is an HDF5 file without obs and var; save it as .h5ad with anndata")
        sizes = dict[str, int]()
        content.visititems(lambda name, x: sizes.update({name: getattr(x, "nbytes", 0)}))
        if sum(size for name, size in sizes.items() if name.split("/")[0] in ("X", "obs", "var")) > MAX_STORED_BYTES:
            raise ValueError(f"{path} takes over {MAX_STORED_BYTES // 2**30} GiB unpacked; save fewer genes or cells")
        obs, var = read_elem(content["obs"]), read_elem(content["var"])
        matrix: Any = read_elem(content["X"]) if "X" in content else None
    if sparse.issparse(matrix):
        # SciPy would follow an index that is out of range.
        matrix.check_format()
    (name,) = unused_names([obs.index.name or "obs_names"], [*obs.columns, *var.index])
    return Annotated(matrix, obs.reset_index(names=name), var.index)


def _own_copy(path: str, matrix: Any, options: ReadOptions) -> np.ndarray | sparse.csc_array:
    """By columns. Work is deferred, and scanpy changes X in place."""
    if matrix is None:
        raise ValueError(f"{path} has no X; set it to the layer that holds the data")
    matrix = matrix.to_memory() if hasattr(matrix, "to_memory") else matrix
    if matrix.dtype.kind not in "biuf":
        raise ValueError(f"{path} must hold real numbers, not {matrix.dtype}; give anything else as a frame")
    if options.missing:
        matrix = matrix.toarray() if sparse.issparse(matrix) else matrix
        matrix = np.ma.masked_where(has_code(matrix, options.missing, "."), matrix)
    if np.ma.is_masked(matrix):
        matrix = matrix.astype(np.result_type(matrix.dtype, np.float32)).filled(np.nan)
    return (
        sparse.csc_array(matrix, copy=matrix.format == "csc")
        if sparse.issparse(matrix)
        else np.array(matrix, order="F")
    )


def _gaps(data: np.ndarray | sparse.csc_array) -> sparse.csc_array:
    if isinstance(data, np.ndarray):
        return sparse.csc_array(np.isnan(data))
    (entries,) = np.isnan(data.data).nonzero()
    places = data.indices[entries], np.searchsorted(data.indptr, entries, "right") - 1
    return sparse.csc_array((np.ones(len(entries), dtype=bool), places), shape=data.shape)


def with_matrix(obs: Table, annotated: Annotated, options: ReadOptions) -> Table:
    """The table ``obs``, and after its columns those of X."""
    data, named = _own_copy(obs.path, annotated.X, options), annotated.var_names is not None
    count, dim = data.shape
    names = as_names(annotated.var_names) if named else [f"column {i + 1}" for i in range(dim)]
    if (len(obs.lines), len(names)) != data.shape:
        raise ValueError(
            f"{obs.path} has the shape {data.shape}, but names for {len(obs.lines):,} rows and {len(names):,} columns; "
            "for an array, columns= names all of them"
        )
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise ValueError(
            f"{obs.path} has more than one column named {abbreviate(repeated)}; rename them, as an AnnData's "
            "var_names_make_unique() does"
        )
    if both := sorted(set(names) & set(obs.names)):
        raise ValueError(f"{obs.path} has {abbreviate(both)} both in X and among its rows' labels (obs); rename one")
    gaps, rows = _gaps(data), np.arange(count)
    return replace(
        obs,
        names=obs.names + names,
        values=Matrix(obs.values[:, :], data, rows),
        missing=Matrix(obs.missing[:, :], gaps, rows),
        numeric=np.concatenate([obs.numeric, np.diff(gaps.indptr) < count]),
        named=named,
        header=[obs.names + names] if named else [],
        first_data=len(obs.names),
    )
