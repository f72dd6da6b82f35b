"""Rows with weights or missing cells."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from ..common.checks import MISSING_REMEDY, require, require_finite
from ..common.linalg import diagonal
from ..common.tensors import compact, precise, result_dtype
from ..moments import Moments
from ..rows import Rows, deal
from .options import Options


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows (..., n, d) as the caller gave them, in the working precision.

    Attributes:
        values: zero where a cell is missing, and in rows without weight.
        observed: (..., n, d), which cells are there.
        weights: (..., n). A row with no cell has none.
        dtype: that of estimates made from them.
    """

    values: Tensor
    observed: Tensor
    weights: Tensor
    dtype: torch.dtype

    @staticmethod
    def read(rows: Tensor, weights: Tensor | None, options: Options) -> "Sample":
        values = precise(rows)
        if weights is None and not options.allow_missing:
            if options.validate:
                require_finite(rows, "samples", MISSING_REMEDY)
            everywhere = torch.ones((), dtype=torch.bool, device=rows.device)
            return Sample(
                values, everywhere.expand_as(rows), values.new_ones(()).expand(rows.shape[:-1]), result_dtype(rows)
            )
        weights = values.new_ones(rows.shape[:-1]) if weights is None else precise(weights)
        if options.validate:
            require(((weights >= 0) & weights.isfinite()).all(-1), "weights must be finite and at least 0{}")
        observed = (weights > 0)[..., None].expand(torch.broadcast_shapes(rows.shape, (*weights.shape, 1)))
        if options.allow_missing:
            observed = observed & ~values.isnan()
        values = values.where(observed, 0)
        weights = weights * observed.any(-1)
        if options.validate:
            require_finite(values, "samples", MISSING_REMEDY)
            require(weights.sum(-1) > 0, "there are no samples (n = 0){}: every row is empty or has a weight of 0")
        return Sample(values, observed, weights, result_dtype(rows))

    @functools.cached_property
    def incomplete(self) -> Tensor:
        """(...), where a row that counts has a missing cell."""
        return ((self.weights > 0) & ~compact(self.observed).all(-1)).any(-1)

    @functools.cached_property
    def plain(self) -> Tensor:
        """(...), where the rows are complete and unweighted once the empty ones are dropped, as the bounds assume."""
        return ((self.weights == 0) | (self.weights == 1)).all(-1) & ~self.incomplete

    def rows(self, values: Tensor | None = None) -> Rows:
        return Rows(self.values if values is None else values, deal(self.weights), self.dtype)

    def packed(self) -> Tensor:
        """The rows with weight first, in their order."""
        order = (self.weights == 0).to(torch.uint8).argsort(dim=-1, stable=True)
        return self.values.detach().take_along_dim(order[..., None], -2).to(self.dtype)

    def columns(self, factors: Tensor | float = 1.0) -> "Columns":
        """From the observed cells alone, with each row's weight multiplied by ``factors``."""
        weights = (self.weights * factors)[..., None] * compact(self.observed)
        count = weights.sum(-2)
        mean = (weights * self.values).sum(-2) / count.where(count > 0, 1)
        squares = (weights * (self.values - mean[..., None, :]).square()).sum(-2)
        return Columns(count.expand_as(mean), mean, squares)


@dataclass(frozen=True, eq=False)
class Columns:
    """Each column's ``count`` of cells, their ``mean``, and the sum of their ``squares`` about it. All (..., d)."""

    count: Tensor
    mean: Tensor
    squares: Tensor

    @staticmethod
    def of(moments: Moments, with_squares: bool) -> "Columns":
        count, mean, _ = moments.without_scatter().pool()
        squares = mean.new_zeros(()).expand_as(mean)
        if with_squares and moments.fold_scatter is not None:
            between = moments.fold_count[..., None] * (moments.fold_mean - mean[..., None, :]).square()
            squares = (diagonal(moments.fold_scatter) + between).sum(-2)
        return Columns(count[..., None].expand_as(mean), mean, squares)
