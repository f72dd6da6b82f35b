"""Draws of a few rows from real groups, and the errors of estimates on the rows that were not drawn."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gaussadv.advice import Advice
from torch_gaussadv.common.seeding import seeded
from torch_gaussadv.data.groups import Groups
from torch_gaussadv.effects.fitting.spreads import group_variances
from torch_gaussadv.gaussians.gaussian import Gaussian
from torch_gaussadv.gaussians.new_rows import NewRows

DEFAULT_MEMORY_MB = 512
_HELD_ROWS = 32
_HELD_SHARE = 5
# Each group gets this many draws, or fewer where that makes enough in all. Wide rows say more each, and cost more.
_REPEATS = 16
_WIDE_REPEATS = 2
_ENOUGH_DRAWS = 160
# Working memory, in float64 copies of a d × d matrix or, for wide rows, of a factor with this many more columns.
_COPIES = 100
_WIDE_COPIES = 24
_WIDE_RANK = 256

# From support rows (B, n, d), their weights (B, n) or None if all are 1, and their groups (B,), to an estimate.
Estimator = Callable[[Tensor, Tensor | None, Tensor], Advice]


class Picked(NamedTuple):
    """The ``rows`` (D, n, d) of each draw, and their ``positions`` (D, n) in the table. ``weights`` of 0 pad them."""

    rows: Tensor
    weights: Tensor
    positions: Tensor

    def average(self, values: Tensor) -> Tensor:
        """The weighted mean of ``values`` (D, n), one for each row."""
        return (values * self.weights).where(self.weights > 0, 0).sum(-1) / self.weights.sum(-1)


class Scores(NamedTuple):
    """Of each draw; lower is better.

    Attributes:
        loss: (D,), the negative log-likelihood of a held-out row's observed cells. NaN without a covariance.
        mean_error: (D, d), the mean's squared error over the group's own variance. Noise is taken off, so it can be
            negative. It is NaN where the support, or the group's other rows, have no cell in the column.
        plain_error: (D, d), the same for the support's plain mean.
    """

    loss: Tensor
    mean_error: Tensor
    plain_error: Tensor


def all_but_a_fifth(sizes: Tensor) -> Tensor:
    """Numbers of support rows that hold out a fifth of each group, and at least one row."""
    return sizes - (sizes // _HELD_SHARE).clamp_min(1)


def _default_repeats(groups: Groups) -> int:
    return min(_WIDE_REPEATS if groups.is_wide else _REPEATS, math.ceil(_ENOUGH_DRAWS / len(groups)))


def _terms(offsets: Tensor, weights: Tensor) -> Tensor:
    """What a weighted mean and its variance add up: w x, w and w² for each observed cell, on a last axis."""
    weights = weights[..., None] * ~offsets.isnan()
    return torch.stack([weights * offsets.nan_to_num(0), weights, weights.square()], -1)


class Draws:
    """``repeats`` splits of each group into ``n_support`` rows to estimate from and up to ``n_held`` to be judged on.

    A group's draws are the folds of a cross-validation: they hold out different rows until those run out, and then
    the group is shuffled again. An estimate from fewer rows gets the first of the support, and is judged on the same
    held-out rows. So the differences between sizes and between estimators hold little noise.

    Args:
        n_support: one number for all groups, or (G,). Each group must keep a row to hold out.
        weights: (N,), of the rows.
        filled: (N, d), the rows that estimates get, in place of those with gaps. Likelihoods skip the filled cells.
        judged: (N,), a mask of the only rows whose likelihood counts.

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
        judged: Tensor | None = None,
        memory_mb: float = DEFAULT_MEMORY_MB,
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
        self._judged = judged
        self._memory_mb = memory_mb
        n_folds = (groups.sizes // self._n_held)[self.owner]
        repeat = torch.arange(self.repeats, device="cpu").repeat_interleave(len(groups))
        self._shuffle = repeat // n_folds
        self._turn = repeat % n_folds * self._n_held[self.owner]
        shape = (int(self._shuffle.max()) + 1, len(self.rows))
        keys = torch.rand(shape, generator=seeded(seed), dtype=torch.float64, device="cpu")
        self._orders = (groups.owner + keys / 2).argsort(-1)

    def _pick(self, rows: Tensor, first: Tensor, count: Tensor, draws: Tensor | None) -> Picked:
        """``count`` (G,) rows of each draw's order, from its ``first`` (G,)."""
        draws = torch.arange(len(self.owner), device="cpu") if draws is None else draws
        owner = self.owner[draws, None]
        steps = torch.arange(int(count[owner].max()), device="cpu")
        is_real = steps < count[owner]
        sizes = self.groups.sizes
        places = (self._turn[draws, None] + first[owner] + steps * is_real) % sizes[owner]
        positions = self._orders[self._shuffle[draws, None], (sizes.cumsum(0) - sizes)[owner] + places]
        return Picked(rows[positions], self.weights[positions] * is_real, positions)

    def support(self, n: int | None = None, draws: Tensor | None = None) -> Picked:
        """The rows to estimate from, or the first ``n`` of them, for all draws or those at the index ``draws``."""
        count = self.n_support if n is None else self.n_support.clamp_max(n)
        return self._pick(self.rows, torch.zeros_like(count), count, draws)

    def held(self, draws: Tensor | None = None) -> Picked:
        """The rows to be judged on, with their gaps."""
        held = self._pick(self.groups.rows, self.n_support, self._n_held, draws)
        return held if self._judged is None else held._replace(weights=held.weights * self._judged[held.positions])

    def parts(self, chosen: Tensor | None = None) -> Iterator[Tensor]:
        """Indices of the draws from all groups, or those that the mask ``chosen`` marks, in parts that fit memory."""
        dim = self.rows.shape[-1]
        copies = _WIDE_COPIES if self.groups.is_wide else _COPIES
        if self.groups.rows.isnan().any():
            copies += 2 * _HELD_ROWS
        width = int(self.n_support.max()) + (_WIDE_RANK if self.groups.is_wide else dim)
        draws = torch.arange(len(self.owner), device="cpu")
        draws = draws if chosen is None else draws[chosen[self.owner]]
        yield from draws.split(max(int(self._memory_mb * 2**20 / (8 * copies * dim * width)), 1))

    def by_group(self, values: Tensor) -> Tensor:
        """The mean of ``values`` (D, ...) over each group's draws, without the NaN."""
        return values.unflatten(0, (self.repeats, -1)).nanmean(0)

    @functools.cached_property
    def _cells(self) -> Tensor:
        return self.groups.by_group((~self.rows.isnan()).to(self.rows))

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
    def _precision(self) -> Tensor:
        """One over each group's own variance, steadied by the others'. NaN in a column that varies in no group."""
        return (1 / group_variances(replace(self.groups, rows=self.rows))).where(self.variance.any(0), math.nan)

    def relative(self, squares: Tensor, owner: Tensor) -> Tensor:
        """``squares`` (B, d) over the variances of the groups at ``owner``, so that no one group's scale decides."""
        return squares * self._precision[owner]

    @functools.cached_property
    def _totals(self) -> Tensor:
        return self.groups.by_group(_terms(self.rows - self.mean[self.groups.owner], self.weights))

    def squared_errors(self, mean: Tensor, support: Picked, owner: Tensor) -> tuple[Tensor, Tensor]:
        """Of ``mean`` and of the support's plain mean, (B, d). The group's other rows stand in for the truth.

        Their noise is taken off as its share of the plain mean's miss. That keeps both unbiased even when they
        are divided by a variance that the support showed.
        """
        centre = self.mean[owner]
        drawn = _terms(support.rows - centre[:, None], support.weights).sum(1)
        total, weight, squared_weight = (self._totals[owner] - drawn).unbind(-1)
        drawn_cells = (~support.rows.isnan() & (support.weights > 0)[..., None]).sum(1)
        is_known = (drawn_cells < self._cells[owner]) & ((drawn_cells > 0) | (support.rows.shape[1] == 0))
        truth = (total / weight).where(is_known, math.nan)
        miss = (drawn[..., 0] / drawn[..., 1] - truth).square()
        of_others, of_support = squared_weight / weight.square(), drawn[..., 2] / drawn[..., 1].square()
        noise = of_others * (miss / (of_others + of_support)).where(drawn_cells > 0, self.variance[owner])
        return (mean.cpu() - centre - truth).square() - noise, miss - noise

    def _mean_errors(self, mean: Tensor, support: Picked, owner: Tensor) -> list[Tensor]:
        return [self.relative(x, owner) for x in self.squared_errors(mean, support, owner)]

    def _loss(self, fit: Advice, draws: Tensor) -> Tensor:
        if fit.covariance is None:
            return self.rows.new_full(draws.shape, math.nan)
        held = self.held(draws)
        losses = -NewRows.read(held.rows, Gaussian.of((fit.mean, fit.covariance)), None).log_prob.cpu().double()
        # A fit that cannot be evaluated is as bad as can be, and must not drop out of an average.
        return held.average(losses.nan_to_num(math.inf, math.inf, math.inf))

    def _fits(
        self, estimator: Estimator, n: int | None, chosen: Tensor | None
    ) -> Iterator[tuple[Tensor, Picked, Advice]]:
        for draws in self.parts(chosen):
            support = self.support(n, draws)
            weights = None if (support.weights == 1).all() else support.weights
            yield draws, support, estimator(support.rows, weights, self.owner[draws])

    @torch.no_grad()
    def losses(self, estimator: Estimator, n: int | None = None) -> Tensor:
        """``score(estimator, n).loss``, without the rest."""
        return torch.cat([self._loss(fit, draws) for draws, _, fit in self._fits(estimator, n, None)])

    @torch.no_grad()
    def score(self, estimator: Estimator, n: int | None = None, chosen: Tensor | None = None) -> Scores:
        """Judge what ``estimator`` makes of each draw's support, or of its first ``n`` rows.

        ``chosen`` is a mask (G,) of the only groups to do that for.
        """
        parts = [
            (self._loss(fit, draws), *self._mean_errors(fit.mean, support, self.owner[draws]))
            for draws, support, fit in self._fits(estimator, n, chosen)
        ]
        return Scores(*(torch.cat(column) for column in zip(*parts, strict=True)))
