"""The labelled rows and the advice that a classifier learns from."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..common.tensors import take_rows
from ..problems.copies import merge_exact_copies

# Rows without weight are added, so that every sum and every interpolation has something to work on.
_PADDING_ROWS = 2


class Choice(NamedTuple):
    """The ``positions`` (..., m) of some rows, and which entries are ``real`` and no padding."""

    positions: Tensor
    real: Tensor


def evenly(count: Tensor, most: int) -> Choice:
    """Up to ``most`` of the first ``count`` (..., 1) positions, evenly spaced."""
    places = torch.arange(most, device=count.device)
    taken = count.clamp(1, most)
    real = places < count
    return Choice((2 * places + 1) * count // (2 * taken) * real, real)


@dataclass(frozen=True, eq=False)
class Support:
    """All of one batch shape, and finite.

    Attributes:
        rows, labels, weights: (..., n, d), (..., n) and (..., n). Padding has no weight.
        advice, advised: (..., C, d), and the classes (..., C) that have any.
    """

    rows: Tensor
    labels: Tensor
    weights: Tensor
    advice: Tensor
    advised: Tensor

    @staticmethod
    def of(rows: Tensor, labels: Tensor, weights: Tensor, advice: Tensor) -> "Support":
        """A row of NaN in the ``advice`` gives its class none."""
        advised = ~advice.isnan().all(-1)
        labels, weights = (pad(x, (0, _PADDING_ROWS)) for x in (labels, weights))
        rows = pad(rows, (0, 0, 0, _PADDING_ROWS))
        return Support(rows, labels, weights, advice.where(advised[..., None], 0), advised)

    def by_class(self, x: Tensor) -> Tensor:
        """The sums (..., C, k) of ``x`` (..., n, k)."""
        sums = x.new_zeros(*self.advised.shape, x.shape[-1])
        return sums.scatter_add(-2, self.labels[..., None].expand_as(x), x)

    @functools.cached_property
    def counts(self) -> Tensor:
        """Each class's weight, (..., C, 1)."""
        return self.by_class(self.weights[..., None])

    @functools.cached_property
    def sizes(self) -> Tensor:
        """Each class's number of rows, (..., C, 1)."""
        return self.by_class((self.weights > 0).long()[..., None])

    @functools.cached_property
    def means(self) -> Tensor:
        return self.by_class(self.weights[..., None] * self.rows) / self.counts.where(self.counts > 0, 1)

    @functools.cached_property
    def residuals(self) -> Tensor:
        """Rows whose scatter is that within the classes."""
        return (self.rows - take_rows(self.means, self.labels)) * self.weights[..., None].sqrt()

    @functools.cached_property
    def dof(self) -> Tensor:
        """Of that scatter, (..., 1, 1)."""
        return (self.counts - self.counts / self.sizes.clamp_min(1)).sum(-2, keepdim=True)

    @functools.cached_property
    def known(self) -> Tensor:
        """The classes (..., C, 1) that have rows or advice."""
        return (self.sizes > 0) | self.advised[..., None]

    def with_stand_ins(self) -> "Support":
        """The advice of a class without rows counts as one."""
        lacking = self.advised & (self.sizes[..., 0] == 0)
        classes = torch.arange(lacking.shape[-1], device=lacking.device).expand_as(lacking)
        return replace(
            self,
            rows=torch.cat([self.rows, self.advice], -2),
            labels=torch.cat([self.labels, classes], -1),
            weights=torch.cat([self.weights, lacking], -1),
        )

    def without_copies(self) -> "Support":
        """Or a held-out row would be judged by its own copy."""
        cells = torch.cat([self.rows, self.labels[..., None]], -1)
        return replace(self, weights=merge_exact_copies(cells, self.weights))

    def with_new_class(self) -> "Support":
        """One more, with neither rows nor advice."""
        return replace(self, advice=pad(self.advice, (0, 0, 0, 1)), advised=pad(self.advised, (0, 1)))

    def sorted_by(self, key: Tensor) -> Tensor:
        """The rows' positions (..., n), by class and then by ``key``. The padding comes last."""
        order = key.argsort(stable=True)
        labels = self.labels.masked_fill(self.weights == 0, self.advised.shape[-1])
        return order.gather(-1, labels.gather(-1, order).argsort(stable=True))
