"""When ``learn`` tests which candidate, and at what level. All of it is fixed before any sample is seen."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch

from ..common.checks import require_choice, require_probability
from ..gaussians.distances import largest_tv, shift_of_tv
from ..problems.options import KINDS
from ..testers.covariance_bounds import candidate_bound, empirical_tv_bound, log_moment
from ..testers.mean_bounds import noise_radius, noncentrality_bound

# Useless advice may cost this factor over the advice-free count; that buys the tests their share of δ.
_OVERHEAD = 1.029
# The share of ε that is left for rounding the result to its dtype.
ROUNDING_SHARE = 0.002
# The shares of δ that the estimate at the cap may keep; it gets the least that stays within the overhead.
_CAP_SHARES = [k / 100 for k in range(10, 96)]
# A factor on the tests' share of δ, so that rounding in the sum of their levels takes nothing from the cap's share.
_ALL_BUT_ROUNDING = 1 - 1e-9
# The tests' share of δ is split about this many ways, and half of it goes to the advice.
_TYPICAL_LOOKS = 12
_ADVICE_SHARE = 0.5
# Shares of the advice-free count. If exact advice passes only after the first, there are no tests. None is after the
# second.
_LATEST_PASS = 0.9
_LATEST_LOOK = 0.95
# The grid's sample counts are this factor apart. Below, `base` is the count at which exact advice typically passes.
_GROWTH = 1.15
# In multiples of base: the grid's start, and the range in which the advice is tested at every count of the grid.
_FIRST_COUNT = 0.25
_FIRST_ADVICE_LOOK = 0.6
_LAST_DENSE_LOOK = 2
# A candidate is fitted at every fifth count n, and tested on m fresh samples for
# _FIRST_TEST · base ≤ m ≤ _LAST_TEST · base + _EXTENSION · n.
_FIT_EVERY = 5
_FIRST_TEST = 0.9
_LAST_TEST = 1.75
_EXTENSION = 1
# Of the central difference that gives the test statistic's expectation.
_STEP = 1e-3


class Look(NamedTuple):
    """Test the candidate fitted on the first ``start`` samples (0: the advice) on those from there to ``stop``."""

    start: int
    stop: int
    delta: float


class Levels(NamedTuple):
    """The shares of δ at one sample count.

    Attributes:
        advice, l1: of the advice's two bounds. They add up to δ over all stops, as the samples decide where to stop.
        untested: of an estimate made here without a test; what the tests so far have left.
    """

    advice: float
    l1: float
    untested: float


@dataclass(frozen=True)
class Schedule:
    """The tests, and the sample count ``cap`` at which the empirical estimate is good enough with the rest of δ."""

    looks: tuple[Look, ...]
    cap: int

    @functools.cached_property
    def stops(self) -> tuple[int, ...]:
        """Every sample count at which something happens."""
        return tuple(sorted({n for look in self.looks for n in (look.start, look.stop) if n} | {self.cap}))

    def until_next(self, n_samples: int) -> int:
        return next(n for n in self.stops if n > n_samples) - n_samples

    def due(self, n_samples: int) -> list[Look]:
        return [look for look in self.looks if look.stop == n_samples]

    def levels(self, n_samples: int, delta: float) -> Levels:
        # A budget may end the run at one more place than the stops.
        occasions = len(self.stops) + 1
        advice_looks = {look.stop: look.delta for look in self.looks if look.start == 0}
        return Levels(
            advice=advice_looks.get(n_samples, (delta - sum(advice_looks.values())) / occasions),
            l1=delta / occasions,
            untested=delta - sum(look.delta for look in self.looks if look.stop <= n_samples),
        )


def least_count(enough: Callable[[int], bool]) -> int:
    """The least n ≥ 1 at which a monotone condition holds."""
    high = 1
    while not enough(high):
        high *= 2
        if high > 2**53:
            raise ValueError("epsilon is too small: the sample count is past 2^53")
    low = high // 2
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def _number(value: float) -> torch.Tensor:
    return torch.tensor(value, dtype=torch.float64, device="cpu")


def _is_enough(n: int, kind: str, dim: int, epsilon: float, delta: float) -> bool:
    """For the empirical estimate."""
    if kind == "mean":
        return n >= (noise_radius(dim, delta) / shift_of_tv(epsilon)) ** 2
    return bool(empirical_tv_bound(_number(n - 1), _number(n), dim, delta) <= epsilon)


def advice_free_samples(kind: str, dim: int, epsilon: float = 0.1, delta: float = 0.05) -> int:
    """The samples after which the empirical estimate is certified within ε with probability 1 − δ.

    Exact for ``"mean"``. For ``"covariance"`` and ``"joint"`` it is a bound, within 3% of the true count.

    ``learn`` never draws more than about 3% past it.
    """
    require_choice(kind, KINDS, "kind")
    require_probability(epsilon, "epsilon")
    require_probability(delta, "delta")
    if dim < 1:
        raise ValueError(f"the dimension must be at least 1, not {dim}")
    return least_count(lambda n: _is_enough(n, kind, dim, epsilon, delta))


def _typical_test_size(kind: str, dim: int, epsilon: float, delta: float) -> int:
    """The n at which one test accepts an exact candidate about half of the time."""
    if kind == "mean":
        return int(noncentrality_bound(_number(dim), dim, delta) / shift_of_tv(epsilon) ** 2) + 1

    def accepts(n: int) -> bool:
        dof = _number(n - 1)
        size = _number(n if kind == "joint" else n - 2)
        t = _number(_STEP)
        expected = (log_moment(-t, dof, size, dim) - log_moment(t, dof, size, dim)) / (2 * t * size)
        if kind != "joint":
            # L is the log moment of the statistic less the mean's error, whose own expectation is d / 2.
            expected = expected + dim / (2 * size)
        return bool(largest_tv(candidate_bound(expected, dof, size, dim, delta)) <= epsilon)

    return least_count(lambda n: n > dim + 2 and accepts(n))


def _share_out(start: int, stops: list[int], weights: list[float], delta: float) -> list[Look]:
    return [Look(start, stop, delta * weight / sum(weights)) for stop, weight in zip(stops, weights, strict=True)]


def _grid(base: int, free: int) -> list[int]:
    counts = set()
    size = _FIRST_COUNT * base
    while size < _LATEST_LOOK * free:
        counts.add(max(round(size), 2))
        size *= _GROWTH
    return sorted(counts)


def _advice_looks(grid: list[int], base: int, budget: float) -> list[Look]:
    """Exact advice passes near ``base``. Later looks serve advice that is slightly off, and get less of δ."""
    dense = [n for n in grid if _FIRST_ADVICE_LOOK * base <= n <= _LAST_DENSE_LOOK * base]
    later = [n for n in grid if n > _LAST_DENSE_LOOK * base]
    stops = dense + later[1::2]
    return _share_out(0, stops, [min(1, base / n) ** 3 for n in stops], budget)


def _candidate_looks(grid: list[int], base: int, budget: float) -> list[Look]:
    tracks = {}
    for start in grid[::_FIT_EVERY]:
        if stops := [n for n in grid if _FIRST_TEST * base <= n - start <= _LAST_TEST * base + _EXTENSION * start]:
            tracks[start] = stops
    weights = [1 / (2 + i) for i in range(len(tracks))]
    looks = []
    for (start, stops), weight in zip(tracks.items(), weights, strict=True):
        looks += _share_out(start, stops, [1] * len(stops), budget * weight / sum(weights))
    return looks


@functools.lru_cache(maxsize=128)
def make_schedule(kind: str, dim: int, epsilon: float, delta: float) -> Schedule:
    free = advice_free_samples(kind, dim, epsilon, delta)
    epsilon *= 1 - ROUNDING_SHARE
    most = int(_OVERHEAD * free)
    share = next((share for share in _CAP_SHARES if _is_enough(most, kind, dim, epsilon, share * delta)), 1)
    budget = (1 - share) * delta * _ALL_BUT_ROUNDING
    base = _typical_test_size(kind, dim, epsilon, budget / _TYPICAL_LOOKS) if budget else free
    if base > _LATEST_PASS * free:
        return Schedule((), advice_free_samples(kind, dim, epsilon, delta))
    grid = _grid(base, free)
    looks = _candidate_looks(grid, base, budget * (1 - _ADVICE_SHARE))
    looks += _advice_looks(grid, base, budget * _ADVICE_SHARE if looks else budget)
    looks.sort(key=lambda look: (look.stop, look.start))
    return Schedule(tuple(looks), advice_free_samples(kind, dim, epsilon, share * delta))
