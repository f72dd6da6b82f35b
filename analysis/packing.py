"""The numbers of many JSON records as one compressed block.

Text takes 20 bytes a number, and what all groups share would be written for each of them.
"""

import base64
import math
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from torch_gaussadv.common.files import MAX_STORED_BYTES

Record = dict[str, Any]

_TYPE = np.dtype("<f8")


def listed(values: Any) -> Any:
    """An array or a tensor as nested lists, with ``None`` for what JSON has no number for."""
    values = np.asarray(values)
    finite = np.isfinite(values)
    return (values if finite.all() else np.where(finite, values, np.array(None))).tolist()


def _take_numbers(records: list[Record], names: list[str], path: list[str]) -> Iterator[tuple[list[str], np.ndarray]]:
    """Remove each of those fields that has numbers of one shape in all ``records``, and give it with its path."""
    for name in [x for x in names if all(x in record for record in records)]:
        values = [record[name] for record in records]
        if isinstance(values[0], dict):
            for record in records:
                record[name] = dict(record[name])
            yield from _take_numbers([record[name] for record in records], list(values[0]), [*path, name])
            continue
        try:
            array = np.array(values)
            array = array.astype(float) if array.dtype == object else array
        except ValueError:
            continue
        if array.dtype.kind in "if":
            yield [*path, name], array
            for record in records:
                del record[name]


def packed(records: list[Record], names: list[str]) -> tuple[list[Record], Record]:
    """The rest of the ``records``, and a block in which the numbers under those ``names`` are one row for each.

    They are float64, after zlib and base64.
    """
    rest = list(map(dict, records))
    found = list(_take_numbers(rest, names, []))
    rows = np.concatenate([x.reshape(len(rest), math.prod(x.shape[1:])) for _, x in found], 1, dtype=_TYPE)
    return rest, {
        "fields": [{"path": path, "shape": x.shape[1:], "whole": x.dtype.kind == "i"} for path, x in found],
        "numbers": base64.b64encode(zlib.compress(rows.tobytes())).decode(),
    }


def unpack(records: list[Record], block: Record) -> None:
    """Put the numbers back. A damaged block is a ``TypeError``."""
    widths = [math.prod(field["shape"]) for field in block["fields"]]
    if not 0 < (size := len(records) * sum(widths) * _TYPE.itemsize) <= MAX_STORED_BYTES:
        raise TypeError(f"its numbers would take {size:,} bytes")
    try:
        content = zlib.decompressobj().decompress(base64.b64decode(block["numbers"]), size + 1)
        rows = np.frombuffer(content, _TYPE).reshape(len(records), sum(widths))
    except (ValueError, zlib.error) as error:
        raise TypeError(error) from None
    for field, numbers in zip(block["fields"], np.split(rows, np.cumsum(widths)[:-1], 1), strict=True):
        *parents, name = field["path"]
        owners = records
        for parent in parents:
            owners = [owner[parent] for owner in owners]
        values = numbers.reshape(len(records), *field["shape"]).astype(int if field["whole"] else float)
        for owner, value in zip(owners, listed(values), strict=True):
            owner[name] = value
