"""What the rows show of each cell, which is one column of one group."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...common.linalg import safe_divide
from ...common.private import pytree
from ...common.tensors import chunk_size, precise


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
    """``values`` and their ``weights``, both (d, N) and 0 at a gap, and each row's group, its ``owner`` (N,).

    A weight counts rows, unless the values ``are_means``: then it is a precision, and each is one observation.
    """

    values: Tensor
    weights: Tensor
    owner: Tensor
    n_groups: int
    are_means: bool = False

    @staticmethod
    def of(rows: Tensor, weights: Tensor | None, owner: Tensor, n_groups: int) -> "GroupedRows":
        """From ``rows`` (N, d) with NaN for gaps, and their ``weights`` (N,)."""
        seen = ~rows.mT.isnan()
        return GroupedRows(rows.mT.where(seen, 0), seen.to(rows) * (1 if weights is None else weights), owner, n_groups)

    def using(self, used: Tensor) -> "GroupedRows":
        """Without weight outside that mask of rows."""
        return self._replace(weights=self.weights * used)

    def rescaled(self, origin: Tensor, unit: Tensor) -> "GroupedRows":
        return self._replace(values=(self.values - origin) / unit)

    def of_owner(self, cells: Tensor) -> Tensor:
        """Each row's entry of ``cells`` (..., G)."""
        return cells.gather(-1, self.owner.expand(*cells.shape[:-1], -1))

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
        mean = origin + safe_divide(self.summed(self.values - self.of_owner(origin)), count)
        if self.are_means:
            dof = (by_level(self.weights.sign(), self.owner, self.n_groups) - 1).clamp_min(0)
        else:
            # A mean takes no more from the rows than one row's weight.
            dof = (count - safe_divide(self.summed(self.weights), count).clamp_max(1)) * (count > 1)
        return Cells(count, mean, self.summed((self.values - self.of_owner(mean)).square()), dof)


def pieces(dim: int, owner: Tensor) -> Sequence[Tensor]:
    return torch.arange(dim, device=owner.device).split(chunk_size(owner.device, len(owner)))


def by_column(function: Callable[[Tensor], Sequence[Tensor]], dim: int, owner: Tensor) -> list[Tensor]:
    """``function`` of a few columns' positions at a time. Its results have the columns first."""
    results: list[Tensor] = []
    for columns in pieces(dim, owner):
        found = function(columns)
        # Small results that were kept between the large temporaries would fragment the heap.
        results = results or [x.new_empty(dim, *x.shape[1:]) for x in found]
        for result, x in zip(results, found, strict=True):
            result[columns] = x
    return results


class LazyRows(NamedTuple):
    """``GroupedRows`` that are never held at once, and their ``cells``. ``read`` takes some columns' positions."""

    read: Callable[[Tensor], GroupedRows]
    owner: Tensor
    cells: Cells

    @staticmethod
    def reading(read: Callable[[Tensor], GroupedRows], dim: int, owner: Tensor) -> "LazyRows":
        return LazyRows(read, owner, Cells(*by_column(lambda columns: read(columns).cells(), dim, owner)))

    @staticmethod
    def of(rows: GroupedRows) -> "LazyRows":
        values, weights = precise(rows.values), precise(rows.weights)
        return LazyRows.reading(lambda j: rows._replace(values=values[j], weights=weights[j]), len(values), rows.owner)

    @property
    def dim(self) -> int:
        return len(self.cells.mean)

    def whole(self) -> GroupedRows:
        return self.read(torch.arange(self.dim, device=self.owner.device))

    def select(self, mask: Tensor) -> "LazyRows":
        (chosen,) = mask.nonzero(as_tuple=True)
        return LazyRows(lambda j: self.read(chosen[j]), self.owner, Cells(*(x[chosen] for x in self.cells)))

    def rescaled(self, origin: Tensor, unit: Tensor) -> "LazyRows":
        cells = self.cells._replace(mean=(self.cells.mean - origin) / unit, squares=self.cells.squares / unit.square())
        return LazyRows(lambda j: self.read(j).rescaled(origin[j], unit[j]), self.owner, cells)

    def collect(self, function: Callable[[GroupedRows, Tensor], Sequence[Tensor]]) -> list[Tensor]:
        """``by_column``, of a function that takes the columns' rows and their positions."""
        return by_column(lambda j: function(self.read(j), j), self.dim, self.owner)

    def cells_of(self, used: Tensor | None) -> Cells:
        """Of the rows in that mask, or of all."""
        return self.cells if used is None else Cells(*self.collect(lambda rows, _: rows.using(used).cells()))
