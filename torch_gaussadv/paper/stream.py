"""Fresh samples for algorithms that cannot go on without them."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..common.checks import require_finite
from ..common.tensors import as_tensor, precise
from ..data.moments import Moments, require_usable
from ..data.rows import Rows
from ..errors import SampleCountError
from ..learning.sources import Draw, Source, count_rows

Take = Callable[[int], Iterator[Any]]


def read_rows(samples: Any) -> Tensor:
    if isinstance(samples, Moments):
        raise ValueError("this algorithm of the paper needs the rows themselves, which Moments do not keep")
    rows = as_tensor(samples, "samples")
    count_rows(Rows.of(rows))
    require_finite(rows, "samples")
    return rows


def draw_from(rows: Tensor) -> Draw:
    """Hand out each row once."""
    used = 0

    def draw(n: int) -> Tensor:
        nonlocal used
        used += n
        return rows[..., used - n : used, :]

    return draw


def strict(source: Source, needed: int) -> Take:
    """Chunks of exactly n rows in all, or an error that names the ``needed`` count."""

    def take(n: int) -> Iterator[Tensor | Moments]:
        wanted = source.n_drawn + n
        yield from source.chunks(n)
        if source.dry:
            raise SampleCountError(
                f"method='paper' needs at least {wanted:,} samples here and at most {needed:,}, but got only "
                f"{source.n_drawn:,}; the default method works with any number",
                needed,
            )

    return take


def take_from(rows: Tensor, needed: int, algorithm: str) -> Take:
    """For an ``algorithm`` that reads exactly the ``needed`` rows."""
    if rows.shape[-2] < needed:
        raise SampleCountError(f"{algorithm} needs {needed:,} rows here, but got only {rows.shape[-2]:,}", needed)
    return strict(Source(draw_from(rows), rows.shape[-1]), needed)


def total(take: Take, n: int, summarize: Callable[[Any], Tensor]) -> Tensor:
    """The sum of ``summarize`` over the chunks of the next n ≥ 1 rows."""
    parts = map(summarize, take(n))
    return sum(parts, next(parts))


def running_totals(take: Take, stops: Sequence[int], summarize: Callable[[Any], Tensor]) -> Iterator[Tensor]:
    """The ``total`` of the first n rows, for each n of the ascending ``stops``."""
    return itertools.accumulate(total(take, stop - start, summarize) for start, stop in itertools.pairwise([0, *stops]))


def row_sum(chunk: Tensor | Moments) -> Tensor:
    if isinstance(chunk, Moments):
        require_usable(chunk)
        count, mean, _ = chunk.without_scatter().pool()
        return mean * count[..., None]
    return precise(read_rows(chunk)).sum(-2)


def prefix_totals(take: Take, counts: Tensor, summarize: Callable[[Any], Tensor], event_axes: int) -> Tensor:
    """For each problem the total over its own first ``counts`` ≥ 1 rows, in one pass over the longest."""
    result, stops = torch.zeros((), dtype=torch.uint8, device=counts.device), counts.unique().tolist()
    for stop, running in zip(stops, running_totals(take, stops, summarize), strict=True):
        result = running.where((counts == stop).reshape(counts.shape + (1,) * event_axes), result)
    return result
