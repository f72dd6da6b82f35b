"""The free parameters of the two main algorithms."""

import math
from dataclasses import dataclass
from typing import NamedTuple

_LARGEST_MEAN_ETA = 0.25
# Taken off before rounding up, so that a whole number that came out a hair too large stays itself.
ROUNDING = 1e-9


class SampleCount(NamedTuple):
    """What a main algorithm draws: always ``testing``, and ``most`` in all on its costliest branch."""

    testing: int
    most: int


class Search(NamedTuple):
    """k, α and ζ: the size of a block, and the least and the largest level of the search."""

    block_size: int
    alpha: float
    zeta: float


@dataclass(frozen=True)
class Settings:
    """η, which defaults to its largest value (the cheapest test), and overrides of the k and α that it implies."""

    eta: float | None = None
    block_size: int | None = None
    alpha: float | None = None

    def check(self, kind: str) -> None:
        largest = _LARGEST_MEAN_ETA if kind == "mean" else 1
        if self.eta is not None and not 0 <= self.eta <= largest:
            raise ValueError(f"eta must lie between 0 and {largest}, not {self.eta}")
        if self.block_size is not None and self.block_size < (1 if kind == "mean" else 2):
            raise ValueError(f"block_size must be at least 1 for a mean and 2 for a covariance, not {self.block_size}")
        if self.alpha is not None and not 0 < self.alpha < math.inf:
            raise ValueError(f"alpha must be positive, not {self.alpha}")

    def for_mean(self, dim: int, epsilon: float) -> Search:
        self.check("mean")
        eta = _LARGEST_MEAN_ETA if self.eta is None else self.eta
        size = min(self.block_size or math.ceil(dim ** (4 * eta) - ROUNDING), dim)
        return Search(size, self.alpha or epsilon * dim ** (-(1 - 3 * eta) / 2), 4 * epsilon * math.sqrt(dim))

    def for_covariance(self, dim: int, epsilon: float) -> Search:
        self.check("covariance")
        size = min(self.block_size or max(math.ceil(dim ** (1 if self.eta is None else self.eta) - ROUNDING), 2), dim)
        return Search(size, self.alpha or epsilon * size / dim, 4 * epsilon * dim)
