"""One reader for every format. It tells them apart by content, and checks each one's size before loading it."""

import contextlib
import os
import warnings
import zipfile
from collections.abc import Iterator

import numpy as np
import pandas as pd

from torch_gaussadv.common.checks import require_choice
from torch_gaussadv.common.files import StrPath

from .delimited import read_delimited
from .layout import demote_indexes, table_from_rows
from .numbers import AmbiguousNumber, is_number, parse_numbers
from .table import MAX_FILE_BYTES, ReadOptions, Table, abbreviate, require_size


@contextlib.contextmanager
def _library_errors(path: str, kind: str) -> Iterator[None]:
    """Each library has its own many ways to fail on a damaged file."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        if str(error).startswith(path):
            raise
        raise ValueError(f"{path} is damaged or not {kind}: {error}") from error


def _require_bytes(path: str, size: int, state: str = "") -> None:
    if size > MAX_FILE_BYTES:
        raise ValueError(
            f"{path} takes {size / 2**20:,.0f} MiB{state}, past the limit of {MAX_FILE_BYTES // 2**20} MiB; in Python, "
            "stream it through Moments.from_chunks"
        )


def _from_frame(path: str, frame: pd.DataFrame, options: ReadOptions, named: bool) -> Table:
    values = np.full(frame.shape, np.nan)
    missing = frame.isna().to_numpy(copy=True)
    numeric = np.array([dtype.kind in "iuf" for dtype in frame.dtypes], dtype=bool)
    values[:, numeric] = frame.iloc[:, numeric].to_numpy(dtype=float, na_value=np.nan)
    names = [str(name).strip() for name in frame.columns]
    others = np.flatnonzero(~numeric)
    cells = np.char.strip(frame.iloc[:, others].to_numpy(dtype=object, na_value="").astype(str)).astype(object)
    if cells.size:
        try:
            values[:, others], missing[:, others], numeric[others] = parse_numbers(cells, options.decimal, True)
        except AmbiguousNumber as error:
            raise ValueError(
                f"{path}, column {names[others[error.column]]!r}: give its decimal mark with --decimal"
            ) from None
    text = dict(zip(others.tolist(), cells.T, strict=True))
    lines = np.arange(1, len(frame) + 1)
    return demote_indexes(Table(path, names, values, missing, numeric & ~missing.all(0), text, lines, named, "row"))


def _read_npy(path: str, options: ReadOptions) -> Table:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.dtype.names is None and (array.ndim not in (1, 2) or array.dtype.kind not in "iuf"):
        raise ValueError(f"{path} must hold real numbers of shape (n, d), not {array.dtype} of shape {array.shape}")
    require_size(path, len(array), len(array.dtype.names or ()) or array[:1].size)
    frame = pd.DataFrame(np.array(array, dtype=None if array.dtype.names else float))
    if array.dtype.names is None:
        frame.columns = [f"column {i + 1}" for i in range(frame.shape[1])]
    return _from_frame(path, frame, options, array.dtype.names is not None)


def _read_parquet(path: str, options: ReadOptions) -> Table:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        metadata = file.metadata
        require_size(path, metadata.num_rows, metadata.num_columns)
        _require_bytes(
            path, sum(metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups)), " unpacked"
        )
        return _from_frame(path, file.read().to_pandas(ignore_metadata=True), options, True)


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        # With an exponent, a stored number can be read in one way only.
        return str(int(value)) if value.is_integer() else f"{value:.16e}"
    return "" if value is None else str(value).strip()


def _read_xlsx(path: str, options: ReadOptions) -> Table:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        _require_bytes(path, sum(entry.file_size for entry in archive.infolist()), " unpacked")
    with open(path, "rb") as file, warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would lose on saving, and nothing is saved.
        warnings.simplefilter("ignore", UserWarning)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if options.sheet is not None and options.sheet not in sheets:
            raise ValueError(f"{path} has no sheet {options.sheet!r}; it has {abbreviate(list(sheets))}")
        for title in [options.sheet] if options.sheet else sheets:
            # Some writers store wrong dimensions.
            sheets[title].reset_dimensions()
            rows = []
            width = 0
            for line, values in enumerate(sheets[title].iter_rows(values_only=True), 1):
                if any(cells := [_cell_text(value) for value in values]):
                    while not cells[-1]:
                        cells.pop()
                    rows.append((line, cells))
                    width = max(width, len(cells))
                    require_size(path, len(rows), width)
            # A sheet of notes may come before the data.
            if any(is_number(cell) for _, cells in rows for cell in cells):
                break
    table = table_from_rows(
        path, [(line, cells + [""] * (width - len(cells))) for line, cells in rows], options, True, "row"
    )
    if len(sheets) > 1 and options.sheet is None:
        table.notes.append(f"{path}: read the sheet {title!r} of {len(sheets)}; --sheet picks another")
    return table


_BINARY = (
    (b"\x93NUMPY", _read_npy, "a .npy array"),
    (b"PAR1\x15", _read_parquet, "Parquet"),
    (b"PK\x03\x04", _read_xlsx, "an xlsx workbook"),
)


def read_table(path: StrPath, options: ReadOptions | None = None) -> Table:
    """Read CSV, TSV, xlsx, Parquet or .npy. docs/tables.md says what is detected and what is refused."""
    path = os.fspath(path)
    options = options or ReadOptions()
    if options.decimal is not None:
        require_choice(options.decimal, (".", ","), "decimal")
    with open(path, "rb") as file:
        _require_bytes(path, os.fstat(file.fileno()).st_size)
        data = file.read(8)
        for magic, reader, kind in _BINARY:
            if data.startswith(magic):
                with _library_errors(path, kind):
                    return reader(path, options)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError(f"{path} is an old .xls or an encrypted workbook; save it as plain xlsx or CSV")
        # A pipe has no size to check beforehand.
        while piece := file.read(max(len(data), 2**20)):
            data += piece
            _require_bytes(path, len(data))
    return read_delimited(path, data, options)
