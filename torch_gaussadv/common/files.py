"""Atomic writes, and the versioned envelopes of every stored format."""

import codecs
import contextlib
import json
import os
import shutil
import uuid
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

StrPath = str | os.PathLike[str]

# The newest version of each format. A reader must keep opening every older one.
VERSIONS = {
    "model": 7,
    "calibration": 4,
    "learner": 5,
    "estimate": 8,
    "estimate-tensors": 2,
    "study": 4,
    "study-job": 2,
    "study-step": 1,
    "demo": 2,
    "lightning-checkpoint": 7,
}
MAX_STORED_BYTES = 4 * 2**30
_HEAD_BYTES = 64
TEXT_TABLES = (".csv", ".tsv", ".tab")
# An ending that is not listed promises no format.
_FORMATS = (
    *TEXT_TABLES,
    *(".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet", ".pq", ".feather", ".arrow", ".ipc", ".orc", ".avro"),
    *(".h5ad", ".h5", ".hdf5", ".loom", ".zarr", ".nc", ".npy", ".npz", ".mat", ".rds", ".rdata", ".dta", ".sav"),
    *(".json", ".jsonl", ".ndjson", ".yaml", ".yml", ".toml", ".xml", ".html", ".md", ".tex", ".docx"),
    *(".safetensors", ".pt", ".pth", ".pkl", ".pickle", ".db", ".sqlite", ".png", ".svg", ".pdf", ".jpg", ".jpeg"),
    *(".gz", ".bz2", ".xz", ".zst", ".zip", ".tar", ".tgz", ".7z"),
)


def require_ending(
    path: StrPath | None, endings: Sequence[str] = TEXT_TABLES, content: str = "CSV or TSV text"
) -> None:
    """A file's name may not promise another format than its ``content``, which has one of those ``endings``."""
    if (ending := Path(path or "").suffix.lower()) in _FORMATS and ending not in endings:
        raise ValueError(f"cannot write {path}: this output is {content}, not {ending}; end its name in {endings[0]}")


@contextlib.contextmanager
def _replacing(path: StrPath) -> Iterator[Path]:
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it is not a regular file")
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        yield draft
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def write_atomically(path: StrPath, content: bytes | str) -> None:
    """Write beside the target and rename, so that a failed or killed write leaves the old file whole."""
    with _replacing(path) as draft, draft.open("wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
        file.flush()
        os.fsync(file.fileno())


def _envelope(format_name: str, content: dict[str, Any]) -> dict[str, Any]:
    return {"format": f"torch_gaussadv.{format_name}", "version": VERSIONS[format_name], **content}


def _open_envelope(path: StrPath, format_name: str, content: Any) -> dict[str, Any]:
    found = content.get("format") if isinstance(content, dict) else None
    if found != f"torch_gaussadv.{format_name}" or not isinstance(content.get("version"), int):
        raise ValueError(
            f"{path} is not a torch_gaussadv {format_name} file" + (f": it holds {found}" if found else "")
        )
    if content["version"] > VERSIONS[format_name]:
        raise ValueError(
            f"{path} has {format_name} format version {content['version']}, newer than the version "
            f"{VERSIONS[format_name]} that this release reads; upgrade torch_gaussadv"
        )
    return content


@contextlib.contextmanager
def reading(path: StrPath, format_name: str) -> Iterator[None]:
    """Turn the many ways in which a damaged file fails into one message."""
    try:
        yield
    except (safetensors.SafetensorError, json.JSONDecodeError, UnicodeError, KeyError, TypeError, RuntimeError) as e:
        cause = str(e).splitlines()[0]
        raise ValueError(f"{path} is truncated, damaged or not a torch_gaussadv {format_name} file ({cause})") from e


def _require_size(path: StrPath) -> None:
    with open(path, "rb") as file:
        if os.fstat(file.fileno()).st_size > MAX_STORED_BYTES:
            raise ValueError(f"{path} is past the limit of {MAX_STORED_BYTES // 2**30} GiB for a stored file")


def _head(path: StrPath) -> bytes:
    with open(path, "rb") as file:
        return file.read(_HEAD_BYTES)


def holds_json(path: StrPath) -> bool:
    """Whether the file starts as an object does."""
    return _head(path).removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"{") and not holds_tensors(path)


def holds_tensors(path: StrPath) -> bool:
    """Whether the file starts as safetensors do: with its JSON header's length in 8 bytes, and then that header."""
    return _head(path)[4:9] == b"\0\0\0\0{"


def save_json(path: StrPath, format_name: str, content: dict[str, Any]) -> None:
    write_atomically(path, json.dumps(_envelope(format_name, content), indent=1, allow_nan=False) + "\n")


def load_json(path: StrPath, format_name: str) -> dict[str, Any]:
    _require_size(path)
    with reading(path, format_name):
        return _open_envelope(path, format_name, json.loads(Path(path).read_bytes()))


def _checksum(tensors: dict[str, Tensor]) -> int:
    total = 0
    for name in sorted(tensors):
        total = zlib.crc32(tensors[name].flatten().view(torch.uint8).numpy().data, total)
    return total


def save_tensors(path: StrPath, format_name: str, header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Store as safetensors, which cannot hold code. They would not show damage, so the header gets a checksum."""
    copies = {
        name: tensor.detach().cpu().clone(memory_format=torch.contiguous_format) for name, tensor in tensors.items()
    }
    envelope = _envelope(format_name, header) | {"crc32": _checksum(copies)}
    write_atomically(path, safetensors.torch.save(copies, {"header": json.dumps(envelope)}))


def load_tensors(path: StrPath, format_name: str) -> tuple[dict[str, Any], dict[str, Tensor]]:
    _require_size(path)
    with reading(path, format_name), safetensors.safe_open(os.fspath(path), "pt") as file:
        header = _open_envelope(path, format_name, json.loads((file.metadata() or {}).get("header", "null")))
        names = file.keys()
        tensors = {name: file.get_tensor(name).clone() for name in names}
        if "crc32" in header and header.pop("crc32") != _checksum(tensors):
            raise RuntimeError("its numbers do not match their checksum")
        # Earlier releases wrote no checksum, but damage shows in the columns' names, which stand near the end.
        if any(x.dtype == torch.uint8 and not x.all() for name, x in tensors.items() if name.endswith("names")):
            raise RuntimeError("the names of its columns are zeroed")
        return header, tensors
