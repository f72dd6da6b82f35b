"""What the rows show of each cell, which is one column of one group."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...common.linalg import safe_reciprocal
from ...common.private import pytree
from ...common.tensors import chunk_size


def total(values: Tensor) -> Tensor:
    """Each column's sum, (d, 1)."""
    return values.sum(-1, keepdim=True)


def by_level(values: Tensor, levels: Tensor, count: int) -> Tensor:
    """The sums of ``values`` (d, m, ...) for each of ``count`` ``levels`` (m,), as (d, count, ...)."""
    return values.new_zeros(len(values), count, *values.shape[2:]).index_add(1, levels, values)


def in_pieces(function: Callable[..., tuple[Tensor, ...]], numbers: int, *arguments: Any) -> list[Tensor]:
    """``function`` of a few columns at a time, so that temporaries of so many ``numbers`` each stay in the cache.

    Every tensor among the arguments and the results has the columns on its last axis but one.
    """
    first = pytree.tree_leaves(arguments)[0]
    step = chunk_size(first.device, numbers)
    pieces = [
        function(*pytree.tree_map(operator.itemgetter((..., slice(start, start + step), slice(None))), arguments))
        for start in range(0, first.shape[-2], step)
    ]
    return [torch.cat(parts, -2) for parts in zip(*pieces, strict=True)]


class Cells(NamedTuple):
    """Each is (d, G): the rows' weight, their mean, and their sum of squares about it with its degrees of freedom."""

    count: Tensor  # type: ignore[assignment]
    mean: Tensor
    squares: Tensor
    dof: Tensor

    @property
    def overall_mean(self) -> Tensor:
        """(d, 1), of all rows."""
        return total(self.count * self.mean) / total(self.count)

    def filled(self) -> "Cells":
        """With that mean where there are no rows."""
        return self._replace(mean=self.mean.where(self.count > 0, self.overall_mean))


class GroupedRows(NamedTuple):
    """``values`` and their ``weights``, both (d, N) and 0 at a gap, and each row's group, its ``owner`` (N,)."""

    values: Tensor
    weights: Tensor
    owner: Tensor
    n_groups: int

    @staticmethod
    def of(rows: Tensor, weights: Tensor | None, owner: Tensor, n_groups: int) -> "GroupedRows":
        """From ``rows`` (N, d) with NaN for gaps, and their ``weights`` (N,)."""
        seen = ~rows.mT.isnan()
        return GroupedRows(rows.mT.where(seen, 0), seen.to(rows) * (1 if weights is None else weights), owner, n_groups)

    def summed(self, values: Tensor) -> Tensor:
        return by_level(self.weights * values, self.owner, self.n_groups)

    def cells(self) -> Cells:
        count = by_level(self.weights, self.owner, self.n_groups)
        # Offsets from one of a cell's own values make the mean of equal values exact.
        seen = self.values.detach().where(self.weights > 0, -float("inf"))
        origin = count.new_zeros(count.shape).scatter_reduce(
            1, self.owner.expand_as(seen), seen, "amax", include_self=False
        )
        origin = origin.where(count > 0, 0)
        mean = origin + self.summed(self.values - origin[:, self.owner]) * safe_reciprocal(count)
        # A weight counts rows, but a mean takes no more from them than one row's weight.
        dof = (count - (self.summed(self.weights) * safe_reciprocal(count)).clamp_max(1)) * (count > 1)
        return Cells(count, mean, self.summed((self.values - mean[:, self.owner]).square()), dof)
