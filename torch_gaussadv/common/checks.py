"""Checks of arguments, with messages that name the argument and the place."""

import contextlib
import contextvars
from collections.abc import Iterator, Sequence

from torch import Tensor

from .tracing import check_in_graph, is_recorded

MAX_COVARIANCE_DIM = 4096
_LARGEST = 1e120
MISSING_REMEDY = ". If NaN marks missing cells, call a module that was made with allow_missing=True on the rows"


# Where the chunk that is being worked on starts along the first batch axis.
_CHUNK_START = contextvars.ContextVar("chunk_start", default=0)


@contextlib.contextmanager
def chunk_at(start: int) -> Iterator[None]:
    """Make messages count problems as the caller does, while a batch is worked through in chunks."""
    token = _CHUNK_START.set(_CHUNK_START.get() + start)
    try:
        yield
    finally:
        _CHUNK_START.reset(token)


def first_index(mask: Tensor) -> tuple[int, ...]:
    return tuple(mask.nonzero()[0].tolist())


def _callers_index(index: Sequence[int]) -> tuple[int, ...]:
    return (index[0] + _CHUNK_START.get(), *index[1:]) if index else ()


def batch_place(mask: Tensor) -> str:
    """Name the first problem that ``mask`` marks, for a message."""
    return f" at batch index {_callers_index(first_index(mask))}" if mask.ndim else ""


def column_place(mask: Tensor) -> str:
    """Name the first column that ``mask`` (..., d) marks, and its problem."""
    return f"column {first_index(mask)[-1]}{batch_place(mask.any(-1))}"


def require(ok: Tensor, message: str) -> None:
    """Raise ``ValueError`` unless ``ok`` holds for every problem. ``{}`` in the message stands for the place."""
    if not ok.all():
        raise ValueError(message.format(batch_place(~ok)))


def require_finite(x: Tensor, name: str, nan_remedy: str = "") -> None:
    if is_recorded():
        return check_in_graph(x.isfinite(), f"{name} must be finite{nan_remedy}")
    # A sum is one pass without a mask; only a failure pays for the search.
    if x.detach().sum().isfinite():
        return
    bad = ~x.isfinite()
    if bad.any():
        index = first_index(bad)
        place = f"at index {_callers_index(index)}"
        found = f"NaN {place}{nan_remedy}" if x[index].isnan() else f"inf {place}"
        raise ValueError(f"{name} must be finite, but holds {found}")


def require_squarable(x: Tensor, name: str, nan_remedy: str = "") -> None:
    """Finite, and small enough for sums of its squares to be."""
    require_finite(x, name, nan_remedy)
    large = x.detach().abs() > _LARGEST
    if is_recorded():
        check_in_graph(~large, f"{name} holds a number that is too large to compute with")
    elif large.any():
        raise ValueError(f"{name} holds a number that is too large to compute with, at index {first_index(large)}")


def require_probability(value: float, name: str) -> None:
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value}")


def require_choice(value: str, choices: tuple[str, ...], name: str) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def require_covariance_dim(dim: int) -> None:
    if dim > MAX_COVARIANCE_DIM:
        raise ValueError(
            f"a covariance of dimension {dim:,} is past the limit of {MAX_COVARIANCE_DIM:,}. Rows must be samples and "
            "columns coordinates. Give the advice as LowRank(factor, diagonal) with the rows themselves; or for the "
            "mean alone use TestAndOptimizeMean, or Moments with scatter=False"
        )


def broadcasts(first: Sequence[int], second: Sequence[int]) -> bool:
    return all(a == b or 1 in (a, b) for a, b in zip(reversed(first), reversed(second), strict=False))
