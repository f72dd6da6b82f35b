"""Compressed files, and archives that hold one table."""

import bz2
import contextlib
import gzip
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import PurePosixPath
from typing import IO, Any

from .table import abbreviate

ZIP = b"PK\x03\x04"
_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
}
_TAR = rb"(?s).{257}ustar(\x0000|  \x00)"
# What travels with a table and is none.
_COMPANION = re.compile(r"\..*|(read_?me|licen[cs]e|citation).*|.*\.(md|pdf|html?|docx?|names|json|png|jpg)", re.I)


def is_packed(head: bytes) -> bool:
    return head.startswith(ZIP) or any(re.match(mark, head) for mark in (*_DECOMPRESSORS, _TAR))


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return "[Content_Types].xml" in archive.namelist()


def _only_table(path: str, members: list[str]) -> str:
    if "mimetype" in members:
        raise ValueError(f"{path} is an OpenDocument file; save it as xlsx or CSV")
    tables = [name for name in members if not _COMPANION.fullmatch(PurePosixPath(name).name)]
    if not tables:
        raise ValueError(f"{path} holds no table")
    if len(tables) > 1:
        raise ValueError(f"{path} holds {len(tables)} files ({abbreviate(tables)}); unpack it and name one")
    return tables[0]


@contextlib.contextmanager
def unpacking(path: str, file: IO[bytes], head: bytes) -> Iterator[Any]:
    """A stream of what ``file``, which begins with ``head``, holds. Nothing is written to disk."""
    if head.startswith(ZIP):
        with zipfile.ZipFile(file) as archive:
            name = _only_table(path, [entry.filename for entry in archive.infolist() if not entry.is_dir()])
            with archive.open(name) as member:
                yield member
    elif mark := next((mark for mark in _DECOMPRESSORS if re.match(mark, head)), None):
        with _DECOMPRESSORS[mark](file) as stream:
            yield stream
    else:
        with tarfile.open(fileobj=file, mode="r:") as tape:
            yield tape.extractfile(_only_table(path, [entry.name for entry in tape if entry.isfile()]))
