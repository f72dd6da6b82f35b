"""From the text of flags to the library's arguments."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from torch_gaussadv.tables import ReadOptions


def split_names(items: Sequence[str]) -> list[str]:
    """Names come apart at spaces and at commas; ``\\,`` is a comma inside one."""
    return [
        name.strip().replace("\0", ",")
        for item in items
        for name in item.replace("\\,", "\0").split(",")
        if name.strip()
    ]


def read_where(items: Sequence[str]) -> dict[str, list[str]]:
    where = dict[str, list[str]]()
    for item in items:
        name, _, values = item.partition("=")
        if not (name.strip() and split_names([values])):
            raise ValueError(f"rows are chosen as COLUMN=VALUE or COLUMN=A,B, not {item!r}")
        where.setdefault(name.strip(), []).extend(split_names([values]))
    return where


def read_pairs(items: Sequence[str]) -> dict[str, str]:
    pairs = [item.partition("=")[::2] for item in split_names(items)]
    if not all(map(all, pairs)) or len(dict(pairs)) < len(pairs):
        raise ValueError(f"--predictions takes TRUTH=PREDICTION, once for each column, not {' '.join(items)!r}")
    return dict(pairs)


def _bound(text: str) -> float | None:
    return float(text) if text.strip() else None


def read_scales(items: Sequence[str]) -> Any:
    """One word for all columns, or COLUMN=SCALE and COLUMN=LOW:HIGH."""
    if len(items) < 2 and "=" not in "".join(items):
        return items[0] if items else "auto"
    scales: dict[str, Any] = {}
    for item in items:
        name, equals, scale = item.rpartition("=")
        try:
            scales[name] = tuple(map(_bound, scale.split(":"))) if ":" in scale else scale
        except ValueError:
            equals = ""
        if not equals:
            raise ValueError(f"--scales takes one scale for all columns, COLUMN=SCALE or COLUMN=LOW:HIGH, not {item!r}")
    return scales


def read_options(arguments: Namespace) -> ReadOptions:
    names = ("decimal", "encoding", "header", "sheet", "drop_missing", "keep_missing", "missing", "skip_summary")
    return ReadOptions(
        **{name: getattr(arguments, name) for name in names},
        transpose=arguments.transpose,
        long=arguments.long is not None,
        long_columns=split_names(arguments.long or []),
        where=read_where(arguments.where),
    )
