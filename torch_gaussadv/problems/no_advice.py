"""What serves as advice where there is none."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..advice import Advice
from ..gaussians.covariance import Diagonal
from ..gaussians.low_rank import LowRank
from .options import Options
from .pipeline import optimize
from .robust import screen_rows
from .sample import Sample

# A column that is constant, up to this many rounding errors, borrows a scale from its size.
_ROUNDING_ERRORS = 100
_CONSTANT_SPREAD = 1e-3


def own_variances(sample: Sample, options: Options) -> Tensor:
    """Advice for rows that have none: independent columns, each in its own unit."""
    factors: Tensor | float = 1.0
    if options.robust:
        # Column by column, since there is no advice yet that could whiten the rows.
        factors = screen_rows(sample, Diagonal(own_variances(sample, replace(options, robust=False))))
    columns = sample.columns(factors)
    variance = columns.squares / (columns.count - 1).clamp_min(1)
    if options.assume_centered:
        variance = columns.squares / columns.count.clamp_min(1) + columns.mean.square()
    size = columns.mean.abs()
    constant = variance <= (_ROUNDING_ERRORS * torch.finfo(variance.dtype).eps * size).square()
    return variance.where(~constant, (_CONSTANT_SPREAD * size.where(size > 0, 1)).square())


def fit_without_advice(rows: Tensor, *, weights: Tensor | None = None, **settings: Any) -> Advice:
    """The empirical mean, and the covariance that the columns' own variances advise. It is low-rank for wide rows."""
    options = Options("covariance", independent_advice=False, **settings)
    variances = own_variances(Sample.read(rows, weights, options), options)
    return optimize(options, rows, LowRank(variances.new_zeros(*variances.shape, 0), variances), weights=weights)
