"""When ``learn`` tests which candidate, and at what level. All of it is fixed before any sample is seen."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch

from ..common.checks import require_choice, require_probability
from ..gaussians.distances import shift_of_tv
from ..problems.options import KINDS
from ..testers.covariance_bounds import candidate_tv_bound, empirical_tv_bound, log_moment
from ..testers.mean_bounds import noise_radius, noncentrality_bound

# Useless advice may cost this factor over the advice-free count; that buys the tests their share of δ.
_OVERHEAD = 1.025
# The share of ε that is left for rounding the result to its dtype.
ROUNDING_SHARE = 0.002
_GROWTH = 1.08
_ADVICE_SHARE = 0.5


class Look(NamedTuple):
    """Test the candidate fitted on the first ``start`` samples (0: the advice) on those from there to ``stop``."""

    start: int
    stop: int
    delta: float


@dataclass(frozen=True)
class Schedule:
    """The tests, and the sample count ``cap`` at which the empirical estimate is good enough with the rest of δ."""

    looks: tuple[Look, ...]
    cap: int

    @functools.cached_property
    def stops(self) -> tuple[int, ...]:
        """Every sample count at which something happens."""
        return tuple(sorted({n for look in self.looks for n in look[:2] if n} | {self.cap}))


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


def advice_free_samples(kind: str, dim: int, epsilon: float = 0.1, delta: float = 0.05) -> int:
    """The samples after which the empirical estimate is certified within ε with probability 1 − δ.

    Exact for ``"mean"``. For ``"covariance"`` and ``"joint"`` it is a finite-sample bound, and so conservative.
    """
    require_choice(kind, KINDS, "kind")
    require_probability(epsilon, "epsilon")
    require_probability(delta, "delta")
    if dim < 1:
        raise ValueError(f"the dimension must be at least 1, not {dim}")
    if kind == "mean":
        needed = (noise_radius(dim, delta) / shift_of_tv(epsilon)) ** 2
        return least_count(lambda n: n >= needed)
    return least_count(
        lambda n: n > dim and bool(empirical_tv_bound(_number(n - 1), _number(n), dim, delta) <= epsilon)
    )


def _typical_test_size(kind: str, dim: int, epsilon: float, delta: float) -> int:
    """The n at which one test accepts an exact candidate about half of the time."""
    if kind == "mean":
        return int(noncentrality_bound(_number(dim), dim, delta) / shift_of_tv(epsilon) ** 2) + 1

    def accepts(n: int) -> bool:
        dof, size, t = _number(n - 1), _number(n if kind == "joint" else n - 2), _number(1e-3)
        expected = (log_moment(-t, dof, size, dim) - log_moment(t, dof, size, dim)) / (2 * t * size)
        if kind != "joint":
            # K is the log moment of the statistic less the mean's error, whose own expectation is d / 2.
            expected = expected + dim / (2 * size)
        return bool(candidate_tv_bound(expected, dof, size, dim, delta) <= epsilon)

    return least_count(lambda n: n > dim + 2 and accepts(n))


def _share_out(start: int, stops: list[int], weights: list[float], delta: float) -> list[Look]:
    return [Look(start, stop, delta * weight / sum(weights)) for stop, weight in zip(stops, weights, strict=True)]


@functools.lru_cache(maxsize=128)
def make_schedule(kind: str, dim: int, epsilon: float, delta: float) -> Schedule:
    free = advice_free_samples(kind, dim, epsilon, delta)
    epsilon *= 1 - ROUNDING_SHARE
    shares = [0.1 + 0.05 * i for i in range(18)]
    caps = ((share, advice_free_samples(kind, dim, epsilon, share * delta)) for share in shares)
    share, cap = next(((share, cap) for share, cap in caps if cap <= _OVERHEAD * free), (1, 0))
    budget = (1 - share) * delta
    base = _typical_test_size(kind, dim, epsilon, budget / 12) if budget else free
    if base > 0.9 * free:
        return Schedule((), advice_free_samples(kind, dim, epsilon, delta))

    grid, size = [], 0.35 * base
    while size < 0.95 * free:
        grid.append(max(round(size), 2))
        size *= _GROWTH
    grid = sorted(set(grid))
    # Exact advice passes near `base`. Later looks serve advice that is slightly off, and get less of δ.
    stops = [n for n in grid if 0.7 * base <= n <= 1.4 * base] + [n for n in grid if n > 1.4 * base][1::2]
    tracks = []
    # Each fitted candidate is tested until one fitted on about 1.7 times the samples has had its chance.
    for start in grid[::7]:
        if ends := [n for n in grid if 1.05 * base <= n - start <= 2 * base + 0.5 * start]:
            tracks.append((start, ends))
    advice_budget = budget * (_ADVICE_SHARE if tracks else 1)
    looks = _share_out(0, stops, [min(1, base / n) ** 3 for n in stops], advice_budget)
    weights = [1 / (2 + i) for i in range(len(tracks))]
    for (start, ends), weight in zip(tracks, weights, strict=True):
        looks += _share_out(start, ends, [1] * len(ends), (budget - advice_budget) * weight / sum(weights))
    return Schedule(tuple(sorted(looks, key=lambda look: (look.stop, look.start))), cap)
