"""Compressed files, and archives that hold one table."""

import bz2
import contextlib
import gzip
import lzma
import re
import tarfile
import zipfile
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import IO, Any

from .table import abbreviate

ZIP = b"PK\x03\x04"
_GZIP = b"\x1f\x8b"
_XZ = b"\xfd7zXZ\x00"
_BZIP2 = re.compile(rb"BZh[1-9]1AY&SY")
_TAR = re.compile(rb".{257}ustar(\x0000|  \x00)", re.DOTALL)
# What travels with a table and is none.
_COMPANION = re.compile(r"\..*|(read_?me|licen[cs]e|citation).*|.*\.(md|pdf|html?|docx?|names|json|png|jpg)", re.I)


def is_packed(head: bytes) -> bool:
    return head.startswith((ZIP, _GZIP, _XZ)) or bool(_BZIP2.match(head) or _TAR.match(head))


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
    elif head.startswith(_GZIP):
        with gzip.open(file) as stream:
            yield stream
    elif head.startswith(_XZ):
        with lzma.open(file) as stream:
            yield stream
    elif _BZIP2.match(head):
        with bz2.open(file) as stream:
            yield stream
    else:
        with tarfile.open(fileobj=file, mode="r:") as tape:
            yield tape.extractfile(_only_table(path, [entry.name for entry in tape if entry.isfile()]))
