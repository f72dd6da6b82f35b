"""The noise of a figure, by the bootstrap."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gaussadv.common.seeding import seeded

_RESAMPLES = 400
_TAIL = 0.025
# Keeps a cluster from losing all its weight in a replicate.
_LEAST_WEIGHT = 1e-9


def format_interval(interval: Sequence[float | None], digits: int = 0) -> str:
    value, low, high = ("beyond" if x is None else f"{x:,.{digits}f}" for x in interval)
    return f"{value} [{low}, {high}]"


class Interval(NamedTuple):
    """A value with its 95% bootstrap interval. ∞ stands for "more than the largest size tried"."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return format_interval(self.to_json())

    def to_json(self) -> list[float | None]:
        return [x if math.isfinite(x) else None for x in self]


def resample(values: Tensor, clusters: Tensor) -> Tensor:
    """The mean of ``values`` (T, ...), then its bootstrap replicates: whole clusters first, then tasks within them."""
    generator = seeded(0)
    names, cluster = clusters.unique(return_inverse=True)

    def counts(size: int) -> Tensor:
        picks = torch.randint(size, (_RESAMPLES, size), generator=generator, device="cpu")
        return values.new_zeros(_RESAMPLES, size).scatter_add_(1, picks, values.new_ones(_RESAMPLES, size))

    weights = counts(len(values)) if len(names) == 1 else counts(len(names))[:, cluster]
    if 1 < len(names) < len(values):
        weights = weights * (counts(len(values)) + _LEAST_WEIGHT)
    weights = torch.cat([torch.ones_like(weights[:1]), weights])
    return torch.tensordot(weights / weights.sum(1, keepdim=True), values, 1)


def interval(replicates: Tensor) -> Interval:
    """From what ``resample`` returns, reduced to one number per replicate."""
    ordered = replicates[1:].sort().values
    return Interval(
        float(replicates[0]), float(ordered[int(_TAIL * len(ordered))]), float(ordered[int((1 - _TAIL) * len(ordered))])
    )
