"""From held-out errors to the rows that each source of advice needs, and the reference that tells them apart."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..tasks.groups import Groups
from .curves import SINGULAR_LOSS, Curves, crossing, default_sizes
from .held_rows import LEAST_FREE_ROWS, Errors
from .noise import Interval, interval, resample

POOLED = "pooled advice"
METRICS = {"likelihood": "negative log-likelihood", "mean": "squared error of the mean"}
_SIZES = (0, 1, 2, 3, 5, 10, 20, 40, 80, 160)
_LEAST_REFERENCE = 5
# The mean's error is an unbiased estimate, which can be zero or less.
_LEAST_ERROR = 1e-4


class Target(NamedTuple):
    """What is to be matched: the advice-free ``score``, ``"likelihood"`` or ``"mean"``, at ``reference`` rows."""

    score: str
    reference: int


def sizes_to_try(groups: Groups, reference: int | None = None) -> list[int]:
    """From no rows to what most groups can spare, and the ``reference``."""
    most = default_sizes(groups)[-1]
    if reference is not None:
        largest = int(groups.sizes.max())
        if not (isinstance(reference, int) and LEAST_FREE_ROWS <= reference < largest):
            raise ValueError(
                f"the reference must be a whole number of rows, at least {LEAST_FREE_ROWS} and fewer than the "
                f"{largest} of the largest test group, not {reference}"
            )
        most = max(most, reference)
    return sorted({*(n for n in _SIZES if n < most), most, reference or most})


@dataclass(frozen=True, eq=False)
class Savings:
    """The errors of each source, and without advice, on the same draws from groups in those ``units``."""

    sizes: list[int]
    units: Tensor
    advised: dict[str, Errors]
    advice_free: Errors

    @functools.cached_property
    def _grid(self) -> Tensor:
        return torch.tensor(self.sizes, dtype=torch.float64, device="cpu")

    def curves(self, score: str) -> dict[str, Curves]:
        free = getattr(self.advice_free, score)
        return {
            name: Curves(METRICS[score], self._grid, getattr(errors, score), free, self.units)
            for name, errors in self.advised.items()
        }

    def _replicates(self, errors: Errors, score: str) -> Tensor:
        curves = resample(getattr(errors, score).clamp_max(SINGULAR_LOSS), self.units)
        # A mean's precision grows in proportion to the rows, so it is what to interpolate.
        return -1 / curves.clamp_min(_LEAST_ERROR) if score == "mean" else curves

    def _needed(self, name: str, target: Target) -> Tensor:
        level = self._replicates(self.advice_free, target.score)[:, self.sizes.index(target.reference)]
        curves = self._replicates(self.advised[name], target.score)
        return crossing(curves, self._grid, level, linear=target.score == "mean")

    def rows_needed(self, name: str, target: Target) -> Interval:
        """0 where the advice alone is enough, and ∞ past the largest size."""
        return interval(self._needed(name, target))

    def rows_gained(self, name: str, target: Target) -> Interval:
        """How many rows fewer than the pooled advice it needs, from the same replicates."""
        pooled, own = (self._needed(x, target).clamp_max(self.sizes[-1]) for x in (POOLED, name))
        return interval(pooled - own)

    def _separation(self, target: Target) -> float:
        shares = (torch.stack([self._needed(name, target) for name in self.advised]) / target.reference).clamp_max(1)
        gaps = shares[shares[:, 0].argsort()].diff(dim=0)
        # A gap counts as far as it is more than noise, and the root favours many gaps over one large one.
        return float((gaps[:, 0] - gaps[:, 1:].std(-1)).clamp_min(0).sqrt().sum()) if len(gaps) else 0.0

    def target(self, score: str | None = None, reference: int | None = None) -> Target:
        """Whatever is not given is chosen so that the sources' shares of rows saved lie furthest apart."""
        candidates = []
        for name in [score] if score else METRICS:
            # For the mean, useless advice needs about the reference itself, so a larger size must have been tried.
            sizes = self.sizes[:-1] if name == "mean" else self.sizes
            references = [n for n in reversed(sizes) if n >= _LEAST_REFERENCE] or self.sizes[-1:]
            candidates += [Target(name, n) for n in ([reference] if reference else references)]
        # An estimate that is singular is no reference.
        usable = [x for x in candidates if x.score == "mean" or x.reference >= LEAST_FREE_ROWS]
        return max(usable or candidates, key=self._separation)

    def summary(self, name: str, target: Target) -> dict[str, Any]:
        """One source's savings, as JSON."""
        needed = self.rows_needed(name, target)
        saved = Interval(*(1 - x / target.reference for x in (needed.value, needed.high, needed.low)))
        return {
            "reference_rows": target.reference,
            "rows_needed": needed.to_json(),
            "share_saved": saved.to_json(),
            "rows_gained_on_pooled": self.rows_gained(name, target).to_json(),
        }
