"""Names of columns. Labelled input is matched by name, and by position only where the names allow nothing else."""

import warnings
from collections.abc import Iterable
from typing import Any

from torch import Tensor

from ..errors import GaussAdvWarning

Labels = tuple[str, ...]

_SHOWN = 4


def _as_labels(index: Iterable[Any]) -> Labels:
    return tuple(map(str, index))


def is_labelled(value: Any) -> bool:
    """Whether this is a pandas object, asked without importing pandas."""
    return hasattr(value, "iloc")


def column_labels(value: Any) -> Labels | None:
    """Those of the last axis: a frame's columns, a series' index, or the first one's in a list of either."""
    if isinstance(value, list | tuple):
        return column_labels(value[0]) if value else None
    if is_labelled(value):
        return _as_labels(value.axes[-1])
    # Arrow's columns are the data themselves.
    columns = value.column_names if hasattr(value, "column_names") else getattr(value, "columns", None)
    return None if columns is None else _as_labels(columns)


def row_labels(value: Any) -> Labels | None:
    """Those of the axis before the last."""
    if isinstance(value, list | tuple) and value and getattr(value[0], "ndim", 2) == 2:
        return row_labels(value[0])
    return _as_labels(value.index) if is_labelled(value) and value.ndim == 2 else None


def _are_positions(labels: Labels) -> bool:
    """pandas numbers what has no names."""
    return labels == _as_labels(range(len(labels)))


def find_order(labels: Labels | None, reference: Labels | None, name: str) -> list[int] | None:
    """Where each of ``reference`` stands among ``labels``; ``None`` if the order is to stay as it is."""
    if labels is None or reference is None or labels == reference or len(labels) != len(reference):
        return None
    place = {label: i for i, label in enumerate(labels)}
    if len(place) == len(labels) and place.keys() == set(reference):
        return [place[label] for label in reference]
    if not (_are_positions(labels) or _are_positions(reference)):
        warnings.warn(
            f"{name} is labelled {_abbreviate(labels)} where {_abbreviate(reference)} was expected. The names differ, "
            "so they are matched by position; rename them to match by name",
            GaussAdvWarning,
            stacklevel=2,
        )
    return None


def _abbreviate(labels: Labels) -> str:
    return ", ".join(labels[:_SHOWN]) + (", …" if len(labels) > _SHOWN else "")


def reorder(x: Tensor, order: list[int] | None, event_axes: int = 1) -> Tensor:
    """Put each of the last ``event_axes`` in that order."""
    if order is None:
        return x
    return x[..., order] if event_axes == 1 else x[..., order, :][..., order]
