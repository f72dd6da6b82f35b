"""What differs while a graph is recorded, by ``torch.export``, ``torch.compile`` or ``torch.jit.trace``.

A graph serves any rows, so no Python branch or loop may depend on their values or on their number.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeVar, cast

import torch
from torch import Tensor

from .private import assert_async, assume

T = TypeVar("T")

# A recorded size must be known not to be 0 or 1, for which torch has rules of their own.
_LEAST_RECORDED_SIZE = 2
_RECORDING = contextvars.ContextVar("recording", default=False)


def is_recorded() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing() or _RECORDING.get()


@contextlib.contextmanager
def recording() -> Iterator[None]:
    """For code that the compiler runs to record it. Torch's own flag is not set in all of those runs."""
    token = _RECORDING.set(True)
    try:
        yield
    finally:
        _RECORDING.reset(token)


def needed(mask: Tensor) -> bool:
    """Whether to run a step that changes nothing outside of ``mask``. Asking waits for the device; a graph runs it."""
    return is_recorded() or bool(mask.any())


class Chosen:
    """The problems of a batch that a step is run on, as a list of them. A graph lists all, whatever the ``mask``."""

    def __init__(self, mask: Tensor) -> None:
        self._batch, self._count = mask.shape, mask.numel()
        self._index = None if is_recorded() else mask.flatten().nonzero()[:, 0]

    def __bool__(self) -> bool:
        return self._index is None or len(self._index) > 0

    def take(self, x: Tensor, event_axes: int = 0) -> Tensor:
        event = x.shape[x.ndim - event_axes :]
        listed = x.expand((*self._batch, *event)).reshape(self._count, *event)
        return listed if self._index is None else listed[self._index]

    def spread(self, values: Tensor, others: float = 0.0) -> Tensor:
        """From that list to the whole batch."""
        event = values.shape[1:]
        if self._index is not None:
            values = values.new_full((self._count, *event), others).index_put((self._index,), values)
        return values.view((*self._batch, *event))


class cached(Generic[T]):
    """``functools.cached_property`` without the lock that it has in Python 3.11, which a graph cannot hold."""

    def __init__(self, function: Callable[[Any], T]) -> None:
        self.function = function
        self.name = function.__name__
        self.__doc__ = function.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return cast(T, self)
        value = self.function(instance)
        vars(instance)[self.name] = value
        return value


def check_in_graph(ok: Tensor, message: str) -> None:
    """The graph raises ``RuntimeError`` unless all is ``ok``. It cannot name the place."""
    assert_async(ok.all(), message)


def pieces(x: Tensor, size: int, axis: int) -> Sequence[Tensor]:
    """``x.split``, to save memory. A graph takes it whole."""
    return [x] if is_recorded() else x.split(size, axis)


def room_for(counts: Tensor, limit: int) -> int:
    """A size that is at least the largest of ``counts``, and at most ``limit``."""
    if not is_recorded():
        return int(counts.max()) if counts.numel() else 0
    if torch.jit.is_tracing() or limit <= _LEAST_RECORDED_SIZE:
        return limit
    size = torch.nn.functional.pad(counts.flatten(), (0, 1), value=_LEAST_RECORDED_SIZE).max().item()
    assume(size >= _LEAST_RECORDED_SIZE)
    assume(size <= limit)
    # Not int(), which would fix it at the example's value.
    return cast(int, size)
