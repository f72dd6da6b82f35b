"""The noise of a figure, by the bootstrap, and whether a difference lies beyond it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from torch_gaussadv.common.seeding import seeded

NOT_COMPARED = "cannot be compared"
_RESAMPLES = 400
_TAIL = 0.025
# Keeps a cluster from losing all its weight in a replicate.
_LEAST_WEIGHT = 1e-9


def format_interval(interval: Sequence[float | None], digits: int = 0) -> str:
    value, low, high = ("beyond" if x is None else f"{x:,.{digits}f}" for x in interval)
    return f"{value} [{low}, {high}]"


class Interval(NamedTuple):
    """A value with its 95% bootstrap interval. ∞ stands for "more than the largest size tried".

    All three are NaN where there is nothing to compare with.
    """

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return NOT_COMPARED if math.isnan(self.value) else format_interval(self.to_json())

    def to_json(self) -> list[float | None]:
        return [x if math.isfinite(x) else None for x in self]


class Explained(Interval):
    """An ``Interval`` that prints with a ``note`` on how to read it."""

    note = ""

    def __str__(self) -> str:
        return f"{super().__str__()} ({self.note})"

    def __repr__(self) -> str:
        return f"{Interval(*self)!r} ({self.note})"


UNKNOWN = Interval(math.nan, math.nan, math.nan)


def _counts(size: int, like: Tensor, generator: torch.Generator) -> Tensor:
    picks = torch.randint(size, (_RESAMPLES, size), generator=generator, device="cpu")
    return like.new_zeros(_RESAMPLES, size).scatter_add_(1, picks, like.new_ones(_RESAMPLES, size))


def _weighted_means(values: Tensor, weights: Tensor) -> Tensor:
    """The plain mean, and then one for each row of ``weights``. NaN is left out."""
    weights = torch.cat([torch.ones_like(weights[:1]), weights])
    is_known = ~values.isnan()
    return torch.tensordot(weights, values.where(is_known, 0), 1) / torch.tensordot(weights, is_known.to(values), 1)


def resample(values: Tensor, clusters: Tensor) -> Tensor:
    """The mean of ``values`` (T, ...), then its bootstrap replicates: whole clusters first, then tasks within them."""
    generator = seeded(0)
    names, cluster = clusters.unique(return_inverse=True)
    weights = _counts(len(values) if len(names) == 1 else len(names), values, generator)
    if len(names) > 1:
        weights = weights[:, cluster]
    if 1 < len(names) < len(values):
        weights = weights * (_counts(len(values), values, generator) + _LEAST_WEIGHT)
    return _weighted_means(values, weights)


def _percentiles(replicates: Tensor) -> Tensor:
    ordered = replicates[1:].sort(0).values
    return torch.stack([replicates[0], ordered[int(_TAIL * len(ordered))], ordered[int((1 - _TAIL) * len(ordered))]])


def interval(replicates: Tensor) -> Interval:
    """From what ``resample`` returns, reduced to one number per replicate."""
    return Interval(*_percentiles(replicates).tolist())


class UnitNoise:
    """The noise of figures from real groups in those ``units`` (G,), which alone are taken to be independent.

    A bootstrap over few units is far too narrow, so its intervals are stretched as Student's t is against the normal.
    One unit cannot show any noise, and its intervals have no limits.

    Where all groups of a random draw share its luck, the ``draws`` (G,), numbered from 0, are resampled too.
    """

    def __init__(self, units: Tensor, draws: Tensor | None = None) -> None:
        names, self._unit = units.unique(return_inverse=True)
        self.count, self._draws = len(names), draws

    def resample(self, values: Tensor) -> Tensor:
        """The mean of ``values`` (G, ...) without the NaN, then its replicates."""
        weights = _counts(self.count, values, seeded(0))[:, self._unit]
        if self._draws is not None:
            weights = weights * _counts(int(self._draws.max()) + 1, values, seeded(1))[:, self._draws]
        return _weighted_means(values, weights)

    def limits(self, replicates: Tensor) -> Tensor:
        """The value and its 95% limits, (3, ...), of any function of what ``resample`` returns."""
        value, low, high = _percentiles(replicates)
        if self.count == 1:
            return torch.stack([value, torch.full_like(value, -math.inf), torch.full_like(value, math.inf)])
        dof = self.count - 1
        stretch = math.sqrt(self.count / dof) * float(special.stdtrit(dof, _TAIL) / special.ndtri(_TAIL))
        low, high = ((value + stretch * (x - value)).where(value.isfinite(), x) for x in (low, high))
        return torch.stack([value, low.minimum(value), high.maximum(value)])

    def interval(self, replicates: Tensor, least: float = -math.inf, most: float = math.inf) -> Interval:
        """The ``limits`` of one figure that cannot be less than ``least``, and is unknown past ``most``."""
        limits = self.limits(replicates).clamp_min(least)
        return Interval(*limits.masked_fill(limits > most, math.inf).tolist())
