"""Drawing from a user's source in chunks, so that memory does not grow with the number of samples."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor

from ..common.labels import Labels, column_labels
from ..data.moments import N_FOLDS, Moments
from ..data.rows import Rows
from ..problems.read import read_samples

Draw = Callable[[int], Any]

_FIRST_COUNT = 64
# What a seeded source returns depends on the counts that it is asked for. So this is the same on every device, and is
# not the budget of `chunk_size`.
_MOST_NUMBERS_A_DRAW = 2**22


def count_rows(rows: Rows) -> int:
    """The number of rows that every problem of the batch has."""
    if rows.given.ndim < 2:
        raise ValueError(f"samples must have shape (..., n, d), not {tuple(rows.given.shape)}")
    if rows.dealt is None:
        return rows.length
    counts = rows.count.round().long().unique().tolist()
    if len(counts) > 1:
        raise ValueError(f"every problem must get the same number of samples, but the counts include {counts[:3]}")
    return counts[0] if counts else 0


def _next_count(last: Rows) -> float:
    """How many rows to ask for, now that a chunk has shown their size."""
    if last.is_pooled:
        return math.inf
    return max(_MOST_NUMBERS_A_DRAW * last.length // max(last.given.numel(), 1), N_FOLDS)


class Source:
    """Wraps ``draw(n)``. It is dry once it returns fewer rows than asked or ``None``, or raises ``StopIteration``."""

    def __init__(self, draw: Draw, dim: int) -> None:
        if not callable(draw):
            raise TypeError("draw must be a function from n to n samples; for a fixed set, call the module itself")
        self._draw = draw
        self.dry = False
        # Every chunk is put in the order of the first that has names.
        self.columns: Labels | None = None
        self.n_drawn = 0
        # The batch shape is unknown before the first chunk, so that one is small.
        self._chunk: float = max(min(_FIRST_COUNT, _MOST_NUMBERS_A_DRAW // max(dim, 1)), 1)

    def chunks(self, n: int) -> Iterator[Tensor | Moments]:
        """Up to ``n`` rows, in pieces."""
        while n > 0 and not self.dry:
            asked = int(min(n, self._chunk))
            try:
                drawn = self._draw(asked)
            except StopIteration:
                drawn = None
            self.columns = self.columns or column_labels(drawn)
            chunk = None if drawn is None else read_samples(drawn, False, self.columns)
            count = 0 if chunk is None else count_rows(chunk)
            if count > asked:
                raise ValueError(f"draw({asked}) returned {count} samples; it must return shape (..., {asked}, d)")
            n -= count
            self.n_drawn += count
            self.dry = count < asked
            if chunk is not None and count:
                self._chunk = _next_count(chunk)
                yield chunk.source or chunk.given
