"""Repeated cross-validation within each group: a few rows to estimate from, and others to be scored on."""

import functools
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..advice import Advice
from ..common.seeding import seeded
from ..common.tensors import chunk_size
from ..gaussians.low_rank import WIDEST_DENSE
from .episodes import RowEpisodes
from .groups import Groups
from .outcomes import Outcomes, Prediction, Splits, score, weight_powers

DEFAULT_MEMORY_MB = 512
_HELD_ROWS = 32
_HELD_SHARE = 5
# Each group gets this many draws, or fewer where that makes enough in all. Wide rows need fewer, and cost more.
_REPEATS = 16
_WIDE_REPEATS = 2
_ENOUGH_DRAWS = 160
# An estimate's working memory, in float64 copies of its rows and its covariance.
_COPIES = 100
_WIDE_COPIES = 24

# From support rows (B, n, d), their weights (B, n) or None if all are 1, and their groups (B,), to an estimate.
Estimator = Callable[[Tensor, Tensor | None, Tensor], Advice]


def all_but_a_fifth(sizes: Tensor) -> Tensor:
    """Numbers of support rows that hold out a fifth of each group, and at least one row."""
    return sizes - (sizes // _HELD_SHARE).clamp_min(1)


def _default_repeats(groups: Groups) -> int:
    return min(_WIDE_REPEATS if groups.is_wide else _REPEATS, math.ceil(_ENOUGH_DRAWS / len(groups)))


def _batch_size(groups: Groups, n_support: int, memory_mb: float | None) -> int:
    # The covariance of wide rows is a factor, no larger than the widest matrix.
    numbers = groups.dim * (n_support + min(groups.dim, WIDEST_DENSE))
    if memory_mb is None:
        return chunk_size(groups.rows.device, numbers)
    copies = _WIDE_COPIES if groups.is_wide else _COPIES
    if groups.rows.isnan().any():
        copies += 2 * _HELD_ROWS
    return max(int(memory_mb * 2**20 / (8 * copies * numbers)), 1)


class Draws:
    """``repeats`` splits of each group into ``n_support`` rows to estimate from and up to ``n_held`` to be scored on.

    A group's draws are the folds of a cross-validation: they hold out different rows until those run out, and then
    the group is shuffled again. An estimate from fewer rows gets the first of the support, and is scored on the same
    held-out rows. So the differences between sizes and between estimators hold little noise.

    Args:
        n_support: one number for all groups, or (G,). Each group must keep a row to hold out.
        weights: (N,), of the rows.
        filled: (N, d), the rows that estimates get, in place of those with gaps. Likelihoods skip the filled cells.
        scored: (N,), a mask of the only rows whose likelihood counts.
        memory_mb: what a batch of draws may take, in place of the library's usual budget.

    Attributes:
        owner: (D,), the group of each draw. The draws run through all groups, ``repeats`` times.
    """

    def __init__(
        self,
        groups: Groups,
        n_support: int | Tensor,
        repeats: int | None = None,
        seed: int = 0,
        *,
        weights: Tensor | None = None,
        filled: Tensor | None = None,
        n_held: int = _HELD_ROWS,
        scored: Tensor | None = None,
        memory_mb: float | None = None,
    ) -> None:
        self.n_support = torch.as_tensor(n_support, device="cpu").expand(len(groups))
        if not ((self.n_support >= 1) & (self.n_support < groups.sizes)).all():
            raise ValueError("each group needs at least one row of support, and one more to hold out")
        if repeats is not None and repeats < 1:
            raise ValueError(f"repeats must be at least 1, not {repeats}")
        if weights is not None and (weights.shape != groups.rows.shape[:1] or not (weights > 0).all()):
            raise ValueError(f"weights must be {len(groups.rows)} positive numbers, one for each row")
        self.groups = groups
        self.repeats = repeats or _default_repeats(groups)
        self.rows = groups.rows if filled is None else filled
        self.weights = torch.ones_like(self.rows[:, 0]) if weights is None else weights.to(self.rows)
        self.owner = torch.arange(len(groups), device="cpu").repeat(self.repeats)
        self._n_held = (groups.sizes - self.n_support).clamp_max(n_held)
        self._query_weights = self.weights if scored is None else self.weights * scored
        self._batch_size = functools.cache(lambda n: _batch_size(groups, n, memory_mb))
        n_folds = (groups.sizes // self._n_held)[self.owner]
        repeat = torch.arange(self.repeats, device="cpu").repeat_interleave(len(groups))
        self._shuffle = repeat // n_folds
        self._turn = repeat % n_folds * self._n_held[self.owner]
        shape = (int(self._shuffle.max()) + 1, len(self.rows))
        keys = torch.rand(shape, generator=seeded(seed), dtype=torch.float64, device="cpu")
        self._orders = (groups.owner + keys / 2).argsort(-1)

    def _pick(self, draws: Tensor, first: Tensor, count: Tensor, length: int) -> tuple[Tensor, Tensor]:
        """The positions (B, length) of ``count`` (G,) rows from the ``first`` (G,) on, and which are no padding."""
        owner = self.owner[draws, None]
        steps = torch.arange(length, device="cpu")
        is_real = steps < count[owner]
        sizes = self.groups.sizes
        places = (self._turn[draws, None] + first[owner] + steps * is_real) % sizes[owner]
        return self._orders[self._shuffle[draws, None], (sizes.cumsum(0) - sizes)[owner] + places], is_real

    def _batches(self, draws: Tensor) -> Iterator[Tensor]:
        """In their order. A batch is padded to its longest support, so only that of a large group is small."""
        lengths = self.n_support[self.owner[draws]]
        while len(draws):
            size = self._batch_size(int(lengths[0]))
            while size > (fitting := self._batch_size(int(lengths[:size].max()))):
                size = max(size // 2, fitting)
            yield draws[:size]
            draws, lengths = draws[size:], lengths[size:]

    def is_support(self, repeat: int) -> Tensor:
        """(N,): the rows that this ``repeat`` of every group's draw estimates from."""
        owner, sizes = self.groups.owner, self.groups.sizes
        draws = repeat * len(sizes) + owner
        steps = torch.arange(len(owner), device="cpu")
        place = (steps - (sizes.cumsum(0) - sizes)[owner] - self._turn[draws]) % sizes[owner]
        rows = self._orders[self._shuffle[draws], steps]
        return torch.zeros_like(owner, dtype=torch.bool).index_put_((rows,), place < self.n_support[owner])

    def splits(self, n: int | None = None, chosen: Tensor | None = None, repeat: int | None = None) -> Iterator[Splits]:
        """The draws in batches, with at most ``n`` rows of support. ``chosen`` is a mask (G,) of the only groups, and
        ``repeat`` the only one of their draws."""
        count = self.n_support if n is None else self.n_support.clamp_max(n)
        wanted = torch.arange(len(self.owner), device="cpu")
        wanted = wanted if repeat is None else wanted.view(self.repeats, -1)[repeat]
        wanted = wanted if chosen is None else wanted[chosen[self.owner]]
        for draws in self._batches(wanted):
            owner = self.owner[draws]
            support, is_support = self._pick(draws, torch.zeros_like(count), count, int(count[owner].max()))
            query, is_query = self._pick(draws, self.n_support, self._n_held, int(self._n_held.max()))
            episodes = RowEpisodes(
                features=self.groups.features[owner],
                support=self.rows[support],
                support_weights=self.weights[support] * is_support,
                query=self.groups.rows[query],
                query_weights=self._query_weights[query] * is_query,
                mean=self._weighted_mean[owner],
            )
            yield Splits(episodes, owner, self._totals[owner])

    def score(self, estimator: Estimator, n: int | None = None, chosen: Tensor | None = None) -> Outcomes:
        """What ``estimator`` makes of those ``splits``."""

        def predict(splits: Splits) -> Prediction:
            weights = splits.episodes.support_weights
            fit = estimator(splits.episodes.support, None if (weights == 1).all() else weights, splits.owner)
            return Prediction(fit.mean, fit.covariance)

        return score((splits, predict(splits)) for splits in self.splits(n, chosen))

    @functools.cached_property
    def _totals(self) -> Tensor:
        return self.groups.by_group(~self.rows.isnan()[..., None] * weight_powers(self.weights)[:, None])

    @property
    def _cells(self) -> Tensor:
        return self._totals[..., 0]

    @functools.cached_property
    def mean(self) -> Tensor:
        """Of each group's cells, (G, d). Exact where they are all equal."""
        owner = self.groups.owner[:, None].expand_as(self.rows)
        lowest = torch.full_like(self._cells, math.inf).scatter_reduce(0, owner, self.rows.nan_to_num(math.inf), "amin")
        return lowest + self.groups.by_group((self.rows - lowest[self.groups.owner]).nan_to_num(0)) / self._cells

    @functools.cached_property
    def variance(self) -> Tensor:
        """Of each group's cells, (G, d); 0 where it has fewer than two."""
        squares = (self.rows - self.mean[self.groups.owner]).nan_to_num(0).square()
        return self.groups.by_group(squares) / (self._cells - 1).clamp_min(1)

    @functools.cached_property
    def _weighted_mean(self) -> Tensor:
        offsets = (self.rows - self.mean[self.groups.owner]).nan_to_num(0)
        return self.mean + self.groups.by_group(self.weights[:, None] * offsets) / self._totals[..., 1]
