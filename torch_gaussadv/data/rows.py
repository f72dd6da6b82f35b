"""The one type in which the steps of an estimator get their data."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.linalg import diagonal, safe_divide, weighted_average
from ..common.tensors import precise, result_dtype, take_rows, working_dtype
from ..common.tracing import needed
from .moments import N_FOLDS, Moments, fold_counts, leave_out_masks, require_usable

# Sums in the rows' own precision may be off by this share of the standard error of a mean of unit variance.
_ROUNDING_ALLOWED = 0.002
# Torch has next to no operations on these.
_WITHOUT_ARITHMETIC = (torch.bool, torch.uint16, torch.uint32, torch.uint64)


def deal(weights: Tensor) -> Tensor:
    """Each row's weight (..., n) in each fold, (..., folds, n).

    The rows go to the folds in turn. One of weight 2 takes two turns, as two rows would, and one of weight 0 none.
    """
    turns = weights.detach().round().clamp_min(1) * (weights > 0)
    taken = torch.nn.functional.pad(turns.cumsum(-1), (1, 0))
    return fold_counts(taken).mT.diff() * (weights / turns.clamp_min(1))[..., None, :]


def sum_folds(rows: Tensor, dtype: torch.dtype) -> Tensor:
    """(..., folds, d), the sum of each fold's rows."""
    left = rows.shape[-2] % N_FOLDS
    whole, rest = rows.split([rows.shape[-2] - left, left], -2)
    sums = whole.unflatten(-2, (-1, N_FOLDS)).sum(-3, dtype=dtype)
    if left:
        sums[..., :left, :].add_(rest)
    return sums


def merge_weights(weights: Tensor, first: Tensor) -> Tensor:
    """Move each row's weight (..., n) to the row at the index ``first``, which then stands for all of its copies."""
    return weights.new_zeros(first.shape).scatter_add(-1, first, weights.expand_as(first))


class Copies(NamedTuple):
    """Both (..., n): the index of each row's ``first`` copy, and the weight that is left out ``together`` with it."""

    first: Tensor
    together: Tensor


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows with weights and a mask, in folds. What is derived from them is computed once, on first use.

    ``Moments`` become four rows, the folds' means, with the scatter about those as ``unseen``.

    Attributes:
        given: (..., n, d), in any dtype, and zero where a cell is missing. Rows without weight come last.
        dtype: that of estimates made from them.
        dealt: (..., folds, n), each row's weight in each fold; none where every row has a weight of 1.
        mask: (..., n, d), which cells were observed; none where all were.
        unseen: (..., folds, d, d), scatter that the rows do not show, such as that of cells which were filled in.
        added_variance: (..., d), variance that each column is taken to have on top, because its cells tie.
        information: (...), the share of the cells that was observed, by which the mean is less sure than it looks.
        repeats: (...), how often each row counts for the mean, where copies count once in the weights.
        copies: where some rows are copies of others.
        refitted: (...), how far the cells were filled in by a covariance that was fitted to these rows.
        with_gaps: where cells were filled in, the same rows before that.
        source: the ``Moments`` that stand behind them, if they are no single rows.
        validate: whether their sums are checked.
    """

    given: Tensor
    dtype: torch.dtype
    dealt: Tensor | None = None
    mask: Tensor | None = None
    unseen: Tensor | None = None
    added_variance: Tensor | None = None
    information: Tensor | float = 1.0
    repeats: Tensor | float = 1.0
    copies: Copies | None = None
    refitted: Tensor | float = 0.0
    with_gaps: "Rows | None" = None
    source: Moments | None = None
    validate: bool = False

    @staticmethod
    def of(cells: Tensor, validate: bool = False) -> "Rows":
        """Complete rows without weights."""
        if cells.dtype in _WITHOUT_ARITHMETIC:
            whole = cells.long()
            # Only the largest 64-bit numbers turn negative.
            cells = cells.double() if (whole < 0).any() else whole
        return Rows(cells, result_dtype(cells), validate=validate)

    @staticmethod
    def pooled(moments: Moments, validate: bool = False) -> "Rows":
        dealt = torch.diag_embed(precise(moments.fold_count))
        return Rows(
            moments.fold_mean, moments.dtype, dealt, unseen=moments.fold_scatter, source=moments, validate=validate
        )

    @property
    def batch_shape(self) -> torch.Size:
        batch = self.given.shape[:-2]
        return batch if self.dealt is None else torch.broadcast_shapes(batch, self.dealt.shape[:-2])

    @property
    def length(self) -> int:
        """The number of rows that are held, with or without weight."""
        return self.given.shape[-2]

    @property
    def dim(self) -> int:
        return self.given.shape[-1]

    @property
    def device(self) -> torch.device:
        return self.given.device

    @property
    def is_pooled(self) -> bool:
        """Whether they stand for ``Moments``, so that no single row can be looked at."""
        return self.source is not None

    @property
    def as_observed(self) -> "Rows":
        return self.with_gaps or self

    def describe(self) -> str:
        return f"samples of shape {tuple(self.given.shape)}" if self.source is None else self.source.describe()

    @functools.cached_property
    def values(self) -> Tensor:
        """The cells in the working precision."""
        return precise(self.given)

    @functools.cached_property
    def weights(self) -> Tensor:
        if self.dealt is not None:
            return self.dealt.sum(-2)
        return torch.ones((), dtype=working_dtype(self.device), device=self.device).expand(self.given.shape[:-1])

    @functools.cached_property
    def together(self) -> Tensor:
        """(..., n), the weight that is left out with each row. A weight of 3 is three rows, unless they are copies."""
        if self.copies is not None:
            return self.copies.together
        return self.weights if self.dealt is None else self.weights / self.weights.detach().round().clamp_min(1)

    @functools.cached_property
    def shares(self) -> Tensor:
        """(..., folds, n), each row's weight in each fold."""
        if self.dealt is not None:
            return self.dealt
        return deal(self.weights.new_ones(self.length)).expand(*self.batch_shape, -1, -1)

    @functools.cached_property
    def observed(self) -> Tensor:
        """(..., n, d). A row without weight has no cell."""
        present = (self.weights > 0)[..., None]
        return present.expand(*present.shape[:-1], self.dim) if self.mask is None else present & self.mask

    @property
    def cell_weights(self) -> Tensor:
        """(..., n, d), each row's weight on its observed cells."""
        return self.weights[..., None] * self.observed

    @functools.cached_property
    def count(self) -> Tensor:
        return self.weights.sum(-1)

    @functools.cached_property
    def plain(self) -> Tensor:
        """(...), where the rows are complete and unweighted once the empty ones are dropped, as the bounds assume."""
        whole = self.weights == 1 if self.mask is None else (self.weights == 1) & self.mask.all(-1)
        return (whole | (self.weights == 0)).all(-1) | self.is_pooled

    @functools.cached_property
    def mean(self) -> Tensor:
        # Offsets from one of the rows make a constant column's spread exactly zero.
        origin = take_rows(self.values.detach(), self.weights.detach().argmax(-1, keepdim=True))
        return (origin + weighted_average(self.weights[..., None, :], self.values - origin))[..., 0, :]

    def about(self, centre: Tensor) -> Tensor:
        """The rows less ``centre``. One without weight is zero, whatever it held."""
        return (self.values - centre[..., None, :]) * (self.weights > 0)[..., None]

    def column_sums(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each column's count of cells, their mean, and the sum of their squares about it. All (..., d)."""

        def total(x: Tensor) -> Tensor:
            return (self.weights[..., None, :] @ (x if self.mask is None else x * self.mask))[..., 0, :]

        count = self.count[..., None] if self.mask is None else total(self.values.new_ones(()))
        mean = safe_divide(total(self.values), count)
        squares = total((self.values - mean[..., None, :]).square())
        if self.unseen is not None:
            squares = squares + diagonal(self.unseen).sum(-2)
        if self.added_variance is not None:
            squares = squares + count * self.added_variance
        return count.expand_as(mean), mean, squares

    def __getitem__(self, index: Any) -> "Rows":
        """Select problems along the first batch axis, of rows as they were read."""
        if self.source is not None:
            return Rows.pooled(self.source[index], self.validate)
        parts = {name: x[index] for name in ("given", "dealt", "mask") if (x := getattr(self, name)) is not None}
        return replace(self, **parts)

    def head(self, length: int) -> "Rows":
        """The first rows alone."""
        return replace(
            self,
            given=self.given[..., :length, :],
            dealt=None if self.dealt is None else self.dealt[..., :length],
            mask=None if self.mask is None else self.mask[..., :length, :],
        )

    def reweighted(self, factors: Tensor) -> "Rows":
        """With each row's weight multiplied, and its folds as they were."""
        return replace(self, dealt=self.shares * factors[..., None, :])

    def leave_out(self) -> "Rows":
        """Without each fold in turn, along a new first axis."""
        kept = leave_out_masks(self.shares.sum(-1).expand(*self.batch_shape, -1))
        unseen = None if self.unseen is None else self.unseen * kept[..., None, None]
        source = None if self.source is None else self.source.leave_out()
        return replace(self, dealt=self.shares * kept[..., None], unseen=unseen, source=source, validate=False)

    @functools.cached_property
    def moments(self) -> Moments:
        """The sums of each fold."""
        return self._sum(scatter=True)

    @functools.cached_property
    def first_moments(self) -> Moments:
        """The same without the scatter, in O(d) memory."""
        return self._sum(scatter=False).without_scatter()

    def _sum(self, scatter: bool) -> Moments:
        if self.source is not None:
            moments = self.source
        elif self.dealt is None and self.unseen is None:
            moments = replace(Moments.from_samples(self.given, scatter=scatter, validate=False), dtype=self.dtype)
        else:
            moments = self._weighted_sum(scatter)
        if self.validate:
            require_usable(moments)
        return moments

    def _weighted_sum(self, scatter: bool) -> Moments:
        offsets = self.about(self.mean)
        means = weighted_average(self.shares, offsets)
        moments = Moments(
            self.shares.sum(-1).expand(means.shape[:-1]), self.mean[..., None, :] + means, None, self.dtype
        )
        if not scatter:
            return moments
        within = offsets[..., None, :, :] - means[..., None, :]
        total = (within * self.shares[..., None]).mT @ within
        return replace(moments, fold_scatter=total if self.unseen is None else total + self.unseen)

    @functools.cached_property
    def fold_sums(self) -> Tensor:
        """Of plain rows, in their own precision. A step that has passed over the rows anyway may set them."""
        return sum_folds(self.given, self.dtype)

    @functools.cached_property
    def quick_moments(self) -> Moments | None:
        """``first_moments`` from ``fold_sums``, if the rows are plain, finite, and small beside unit noise."""
        if self.dealt is not None or not self.given.is_floating_point():
            return None
        sums = self.fold_sums
        largest = _ROUNDING_ALLOWED * math.sqrt(self.length) / N_FOLDS / torch.finfo(self.dtype).eps
        if sums.numel() and needed(~(sums.detach().abs().amax() < largest)):
            return None
        counts = fold_counts(torch.full((), self.length, device=self.device))
        means = sums.to(working_dtype(self.device), copy=True).div_(counts.clamp_min(1)[:, None])
        return Moments(counts.expand(*self.batch_shape, -1), means, None, self.dtype)
