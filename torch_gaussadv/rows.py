"""Weighted rows in the folds of ``Moments``, for the steps that need more than sums."""

import functools
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .moments import N_FOLDS, Moments, leave_out_masks


def deal(weights: Tensor) -> Tensor:
    """Each row's weight (..., n) in each fold, (..., folds, n).

    Laid end to end, the weights go to the folds in turn, one unit at a time. So a row of weight 2 falls exactly as two
    copies of it would, and a row of weight 0 as if it were not there.
    """
    ends = torch.nn.functional.pad(weights.cumsum(-1), (1, 0))[..., None, :]
    rounds = (ends.detach() / N_FOLDS).floor()
    folds = torch.arange(N_FOLDS, device=weights.device)[:, None]
    # A unit's end belongs to the next fold alone, so that its gradient is counted once.
    into = ends - N_FOLDS * rounds - folds
    return (rounds + into.where((into >= 0) & (into < 1), (into >= 1).to(into.dtype))).diff()


def _average(weights: Tensor, values: Tensor) -> Tensor:
    """Of ``values`` (..., n, d) under each set of ``weights`` (..., k, n); zero where there is no weight."""
    total = weights.sum(-1, keepdim=True)
    return weights @ values / total.where(total > 0, 1)


@dataclass(frozen=True, eq=False)
class Rows:
    """Complete rows in the working precision, with their weights.

    Attributes:
        values: (..., n, d).
        shares: (..., folds, n), each row's weight in each fold.
        dtype: that of estimates made from them.
        unseen: (..., folds, d, d), the scatter that cells which were filled in are expected to have had on top.
        information: (...), the share of the cells that was observed, by which the mean is less sure than it looks.
    """

    values: Tensor
    shares: Tensor
    dtype: torch.dtype
    unseen: Tensor | None = None
    information: Tensor | float = 1.0

    @property
    def dim(self) -> int:
        return self.values.shape[-1]

    @functools.cached_property
    def weights(self) -> Tensor:
        return self.shares.sum(-2)

    @functools.cached_property
    def count(self) -> Tensor:
        return self.weights.sum(-1)

    @functools.cached_property
    def mean(self) -> Tensor:
        # Offsets from one of the rows make a constant column's spread exactly zero.
        heaviest = self.weights.detach().argmax(-1)[..., None, None]
        values = self.values.expand(*self.batch_shape, -1, -1)
        origin = values.detach().take_along_dim(heaviest.expand(*self.batch_shape, 1, 1), -2)
        return (origin + _average(self.weights[..., None, :], values - origin))[..., 0, :]

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(self.values.shape[:-2], self.shares.shape[:-2])

    def about(self, centre: Tensor) -> Tensor:
        """The rows less ``centre``. One without weight is zero, whatever it held."""
        return (self.values - centre[..., None, :]) * (self.weights > 0)[..., None]

    def reweighted(self, factors: Tensor) -> "Rows":
        """With each row's weight multiplied, and its folds as they were."""
        return replace(self, shares=self.shares * factors[..., None, :])

    def leave_out(self) -> "Rows":
        """Without each fold in turn, along a new first axis."""
        kept = leave_out_masks(self.shares.sum(-1).expand(*self.batch_shape, -1))
        unseen = None if self.unseen is None else self.unseen * kept[..., None, None]
        return replace(self, shares=self.shares * kept[..., None], unseen=unseen)

    def fold_means(self, offsets: Tensor) -> Tensor:
        return _average(self.shares, offsets)

    def moments(self, scatter: bool = True) -> Moments:
        offsets = self.about(self.mean)
        means = self.fold_means(offsets)
        counts = self.shares.sum(-1).expand(means.shape[:-1])
        if not scatter:
            return Moments(counts, self.mean[..., None, :] + means, None, self.dtype)
        within = offsets[..., None, :, :] - means[..., None, :]
        total = (within * self.shares[..., None]).mT @ within
        return Moments(
            counts, self.mean[..., None, :] + means, total if self.unseen is None else total + self.unseen, self.dtype
        )


# What an estimator fits on.
Data = Moments | Rows


def as_moments(data: Data, scatter: bool = True) -> Moments:
    return data if isinstance(data, Moments) else data.moments(scatter)
