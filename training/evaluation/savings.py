"""From held-out errors to the rows that each source of advice needs, and which differences are clear."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gaussadv.data.groups import Groups

from .advice_free import LEAST_FREE_ROWS, SINGULAR_LOSS, Fitness
from .curves import METRICS, Curves
from .evaluator import Errors
from .noise import NOT_COMPARED, UNKNOWN, Interval, UnitNoise

POOLED = "pooled advice"
SAVES, COSTS, UNCLEAR = "saves", "costs", "no clear difference"
_SIZES = (0, 1, 2, 3, 5, 10, 20, 40, 80, 160)
_USUAL_REFERENCES = (10, 5)
# Differences that round to none are not claimed, however sure they are: in rows, and in either score.
_LEAST_ROWS = 0.05
_LEAST_ERROR = 0.005


class Target(NamedTuple):
    """What is to be matched: the advice-free ``score``, ``"likelihood"`` or ``"mean"``, at ``reference`` rows."""

    score: str
    reference: int


def sizes_to_try(groups: Groups, reference: int | None = None) -> list[int]:
    """From no rows to what most groups can spare, and the ``reference``."""
    most = groups.spare_sizes[-1]
    if reference is not None:
        largest = int(groups.sizes.max())
        if not (isinstance(reference, int) and LEAST_FREE_ROWS <= reference < largest):
            raise ValueError(
                f"the reference must be a whole number of rows, at least {LEAST_FREE_ROWS} and fewer than the "
                f"{largest} of the largest test group, not {reference}"
            )
        most = max(most, reference)
    return sorted({*(n for n in _SIZES if n < most), most, reference or most})


def verdict(needed: Sequence[float | None], reference: float) -> str:
    """Whether the rows ``needed``, an interval as in JSON, are clearly fewer or more than the ``reference``."""
    _, low, high = (math.inf if x is None else x for x in needed)
    if high < reference - _LEAST_ROWS:
        return SAVES
    return COSTS if low > reference + _LEAST_ROWS else UNCLEAR


@dataclass(frozen=True, eq=False)
class Savings:
    """The errors of each source, and without advice, on the same draws from groups in those ``units``.

    Attributes:
        fitness: at each size, whether the likelihood without advice can be compared with.
    """

    sizes: list[int]
    units: Tensor
    advised: dict[str, Errors]
    advice_free: Errors
    fitness: Sequence[Fitness] | None = None

    def _fitness(self, score: str) -> Sequence[Fitness] | None:
        if score == "likelihood":
            return self.fitness
        if self.advice_free.mean[:, -1].any():
            return None
        none = torch.zeros_like(self.units, dtype=torch.bool)
        return [Fitness(none, "no column varies within the tested groups")] * len(self.sizes)

    def curves(self, score: str) -> dict[str, Curves]:
        grid = torch.tensor(self.sizes, dtype=torch.float64, device="cpu")
        free = getattr(self.advice_free, score)
        return {
            name: Curves(METRICS[score], grid, getattr(errors, score), free, self.units, self._fitness(score))
            for name, errors in self.advised.items()
        }

    def fitness_for(self, target: Target) -> Fitness:
        return self.curves(target.score)[POOLED].fitness_at(target.reference)

    def target(self, score: str | None = None, reference: int | None = None) -> Target:
        """The defaults depend on the groups alone, and never on the sources.

        The score is the likelihood, or the mean's error where that cannot be compared. Useless advice needs about the
        reference itself, so that is a size below the largest if possible.
        """
        reference = reference or next((n for n in _USUAL_REFERENCES if n in self.sizes[:-1]), self.sizes[-1])
        likelihood = Target("likelihood", reference)
        return Target(score or ("mean" if self.fitness_for(likelihood).reason else "likelihood"), reference)

    def rows_needed(self, name: str, target: Target) -> Interval:
        """0 where the advice alone is enough, ∞ past the largest size, and NaN where it cannot be compared."""
        return self.curves(target.score)[name].samples_to_match(target.reference)

    def _pair(self, name: str, other: str, target: Target) -> tuple[Curves, Curves]:
        curves = self.curves(target.score)
        return curves[name].without_wild(target.reference), curves[other].without_wild(target.reference)

    def rows_gained(self, name: str, target: Target, other: str = POOLED) -> Interval:
        """How many rows fewer than ``other`` it needs, from the same replicates."""
        if self.fitness_for(target).reason is not None:
            return UNKNOWN
        pair = self._pair(name, other, target)
        own, others = (x.matching(target.reference).clamp_max(self.sizes[-1]) for x in pair)
        return UnitNoise(pair[0].clusters).interval(others - own)

    def error_gained(self, name: str, target: Target, other: str = POOLED) -> Interval:
        """How far its error lies below that of ``other`` at the reference. That takes no estimate without advice."""
        pair = self._pair(name, other, target)
        own, others = (x.advised[:, x.position(target.reference)].clamp_max(SINGULAR_LOSS) for x in pair)
        noise = UnitNoise(pair[0].clusters)
        return noise.interval(noise.resample(others - own))

    def is_ahead(self, name: str, other: str, target: Target) -> bool:
        """Whether it clearly needs fewer rows or, where the counts cannot tell, clearly has the smaller error."""
        own, others = (self.rows_needed(x, target).value for x in (name, other))
        if math.isnan(own) or (own == others and own in (0, math.inf)):
            return self.error_gained(name, target, other).low > _LEAST_ERROR
        return self.rows_gained(name, target, other).low > _LEAST_ROWS

    def summary(self, name: str, target: Target) -> dict[str, Any]:
        """One source's savings, as JSON."""
        needed = self.rows_needed(name, target)
        saved = Interval(*(1 - x / target.reference for x in (needed.value, needed.high, needed.low)))
        reason = self.fitness_for(target).reason
        return {
            "reference_rows": target.reference,
            "rows_needed": needed.to_json(),
            "share_saved": saved.to_json(),
            "rows_gained_on_pooled": self.rows_gained(name, target).to_json(),
            "error_gained_on_pooled": self.error_gained(name, target).to_json(),
            "verdict": NOT_COMPARED if reason else verdict(needed.to_json(), target.reference),
            "reason": reason,
            "ahead_of": [other for other in self.advised if other != name and self.is_ahead(name, other, target)],
        }
