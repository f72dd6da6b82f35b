"""One reader for every format. It tells them apart by content, and checks each one's size before loading it."""

import contextlib
import io
import math
import os
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pandas as pd

from ..common.checks import require_choice
from .annotated import read_h5ad
from .archives import ZIP, is_packed, is_workbook, unpacking
from .counters import is_index
from .delimited import read_delimited
from .frames import flat_frame, table_from_frame, table_from_memory
from .grid import Origin
from .matrix import Matrix
from .sheets import read_workbook
from .table import MAX_FILE_BYTES, ReadOptions, Table, require_size

_MIB = 2**20
# Enough to hold the mark of every format.
_HEAD_BYTES = 512
# A .tar.gz has two layers, and an archive that holds itself has no end of them.
_MOST_LAYERS = 2
_NPY = b"\x93NUMPY"
_PARQUET = b"PAR1\x15"
_HDF5 = b"\x89HDF\r\n\x1a\n"
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"


@contextlib.contextmanager
def _library_errors(path: str, expected: str) -> Iterator[None]:
    """Each library has its own many ways to fail on a damaged file."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        if str(error).startswith(path):
            raise
        raise ValueError(f"{path} is damaged or not {expected}: {error}") from error


def _require_bytes(path: str, size: int, state: str = "") -> None:
    if size > MAX_FILE_BYTES:
        raise ValueError(
            f"{path} takes at least {size / _MIB:,.0f} MiB{state}, past the limit of {MAX_FILE_BYTES // _MIB} MiB; in "
            "Python, stream it through Moments.from_chunks"
        )


def _buffered(path: str, stream: IO[bytes], state: str = "") -> IO[bytes]:
    """A pipe or a compressed stream in memory. Neither has a size to check beforehand."""
    buffer = io.BytesIO()
    while piece := stream.read(_MIB):
        buffer.write(piece)
        _require_bytes(path, buffer.tell(), state)
    buffer.seek(0)
    return buffer


def _read_npy(path: str, file: IO[bytes], options: ReadOptions) -> Table:
    major, _ = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(file)
    named = dtype.names is not None
    require_size(path, math.prod(shape[:1]), len(dtype.names or ()) or math.prod(shape[1:]), options.transpose)
    _require_bytes(path, math.prod(shape) * dtype.itemsize)
    file.seek(0)
    array = np.load(file, allow_pickle=False)
    if named:
        return table_from_frame(Origin(path, "row"), pd.DataFrame(array), options, named)
    if array.ndim not in (1, 2) or array.dtype.kind not in "iuf":
        raise ValueError(f"{path} must hold real numbers of shape (n, d), not {array.dtype} of shape {array.shape}")
    frame = pd.DataFrame(array.astype(float, copy=False))
    frame = (frame.T if options.transpose else frame).rename(columns=lambda i: f"column {i + 1}")
    return table_from_frame(Origin(path, "row"), frame, replace(options, transpose=False), named)


def _read_parquet(path: str, file: IO[bytes], options: ReadOptions) -> Table:
    import pyarrow.parquet

    parquet = pyarrow.parquet.ParquetFile(file)
    metadata = parquet.metadata
    require_size(path, metadata.num_rows, metadata.num_columns, options.transpose)
    groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
    _require_bytes(path, sum(group.total_byte_size for group in groups), " unpacked")
    # A column of lists has many cells in a row.
    require_size(path, sum(group.column(i).num_values for group in groups for i in range(group.num_columns)), 1)
    origin = Origin(path, "row")
    return table_from_frame(origin, flat_frame(origin, parquet.read()), options, named=True)


def _read(path: str, file: IO[bytes], options: ReadOptions, layers: int = 0) -> Table:
    head, size = file.read(_HEAD_BYTES), file.seek(0, os.SEEK_END)
    file.seek(0)
    if head.startswith(_HDF5):
        with _library_errors(path, "an .h5ad file"):
            return table_from_memory(Origin(path, "row"), read_h5ad(path, file), options)
    _require_bytes(path, size)
    if head.startswith(_NPY):
        with _library_errors(path, "a .npy array"):
            return _read_npy(path, file, options)
    if head.startswith(_PARQUET):
        with _library_errors(path, "Parquet"):
            return _read_parquet(path, file, options)
    if head.startswith(_OLD_OFFICE):
        raise ValueError(f"{path} is an old .xls or an encrypted workbook; save it as plain xlsx or CSV")
    if head.startswith(ZIP):
        with _library_errors(path, "an xlsx workbook or a zip archive"), zipfile.ZipFile(file) as archive:
            _require_bytes(path, sum(entry.file_size for entry in archive.infolist()), " unpacked")
            if is_workbook(archive):
                return read_workbook(path, file, options)
    if not is_packed(head):
        return read_delimited(path, file.read(), options)
    if layers == _MOST_LAYERS:
        raise ValueError(f"{path} is packed more than {_MOST_LAYERS} times over; unpack it first")
    with _library_errors(path, "a compressed table"), unpacking(path, file, head) as stream:
        unpacked = _buffered(path, stream, " unpacked")
    return _read(path, unpacked, options, layers + 1)


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def read_table(path: Any, options: ReadOptions | None = None, *, name: str = "the table") -> Table:
    """Read CSV, TSV, xlsx, Parquet, .npy or .h5ad, packed or not. docs/tables.md says what is detected and refused.

    In place of a path it takes a pandas, polars or Arrow table, an AnnData, or a NumPy or SciPy array, which messages
    call ``name``; or a ``Table``.
    """
    if isinstance(path, Table):
        return path
    options = options or ReadOptions()
    if options.decimal is not None:
        require_choice(options.decimal, (".", ","), "decimal")
    if is_path(path):
        with open(name := os.fspath(path), "rb") as file:
            table = _read(name, file if os.path.isfile(name) else _buffered(name, file), options)
    else:
        table = table_from_memory(Origin(name, "row"), path, options)
    table.keep_missing = options.keep_missing
    for i, column in enumerate(table.names if table.named and not isinstance(table.values, Matrix) else ()):
        if is_index(column, table.values[:, i]):
            table.numeric[i] = False
    return table.matching(options.where) if options.where else table
