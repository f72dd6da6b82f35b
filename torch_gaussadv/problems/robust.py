"""Weights that fall from 1 to 0 for rows far outside the others. Gaussian rows almost all keep a weight of 1."""

import math

import torch
from torch import Tensor

from ..gaussians.covariance import Covariance
from ..moments import N_FOLDS
from ..optimizers.fit import Fit
from ..rows import Rows, deal
from .sample import Sample

# The weight falls between these many robust deviations of the cube root of a squared distance, which is near Gaussian.
_KEPT = 3.5
_DROPPED = 5.5
# With few rows the median and the deviation are unsure, and both limits grow by 1 + this / n.
_FEW_ROWS = 5
# The median absolute deviation of a standard Gaussian.
_MAD = 0.6745
# Columns are judged on their own scale from this many rows on, by this quantile of their absolute offsets.
_ROWS_FOR_COLUMNS = 10
_COLUMN_QUANTILE = 0.75
# A weight sum that hits the quantile's share exactly must not be left to rounding.
_ROUNDING = 1e-5


def quantile(values: Tensor, weights: Tensor, share: float = 0.5) -> Tensor:
    """Along the last axis, as if each value stood there as often as its weight says."""
    values, weights = torch.broadcast_tensors(values, weights)
    ordered, order = values.sort(-1)
    reached = weights.detach().gather(-1, order).cumsum(-1)
    goal = share * reached[..., -1:]
    lower = (reached < goal * (1 - _ROUNDING)).sum(-1, keepdim=True)
    upper = (reached <= goal * (1 + _ROUNDING)).sum(-1, keepdim=True).clamp_max(values.shape[-1] - 1)
    return (ordered.gather(-1, lower) + ordered.gather(-1, upper)) / 2


def keep(distances: Tensor, weights: Tensor, dim: int) -> Tensor:
    """From squared ``distances`` (..., n) in any unit."""
    roots = distances.clamp_min(torch.finfo(distances.dtype).tiny) ** (1 / 3)
    middle = quantile(roots, weights)
    deviation = (quantile((roots - middle).abs(), weights) / _MAD).maximum(middle * math.sqrt(2 / (9 * dim)))
    slack = 1 + _FEW_ROWS / weights.sum(-1, keepdim=True)
    out = (((roots - middle) / (deviation * slack) - _KEPT) / (_DROPPED - _KEPT)).clamp(0, 1)
    # Where most rows are the same, there is no scale on which to call the others far.
    return (1 - out.square() * (3 - 2 * out)).where(quantile(distances, weights) > 0, 1)


def _per_cell(distances: Tensor, sample: Sample) -> Tensor:
    return distances / sample.observed.sum(-1).clamp_min(1)


def screen_rows(sample: Sample, advised: Covariance) -> Tensor:
    """From medians alone, so that outliers cannot hide each other: in the advice's coordinates, and in the columns'."""
    dim = sample.values.shape[-1]
    cell_weights = (sample.weights[..., None] * sample.observed).mT
    offsets = (sample.values - quantile(sample.values.mT, cell_weights).mT) * sample.observed
    filled = advised.complete(offsets, sample.observed).rows if sample.incomplete.any() else offsets
    whitened = advised.whiten(filled)
    whitened = whitened - quantile(whitened.mT, sample.weights[..., None, :]).mT
    by_advice = keep(_per_cell(whitened.square().sum(-1), sample), sample.weights, dim)
    scale = quantile(offsets.abs().mT, cell_weights, _COLUMN_QUANTILE).mT
    standardized = offsets / scale.where(scale > 0, math.inf)
    by_columns = keep(_per_cell(standardized.square().sum(-1), sample), sample.weights, dim)
    return by_advice.minimum(by_columns.where(sample.weights.sum(-1, keepdim=True) >= _ROWS_FOR_COLUMNS, 1))


def rescreen_rows(sample: Sample, rows: Rows, fit: Fit) -> Tensor:
    """Under a fit without the plain outliers, which shows those that lie along the truth's minor directions."""
    residuals = rows.values - fit.gaussian.mean[..., None, :]
    distances = fit.gaussian.covariance.mahalanobis(residuals)
    if fit.held_out is not None:
        by_fold = fit.held_out(residuals)
        if by_fold.shape[-2] == N_FOLDS:
            shares = deal(sample.weights)
            distances = (shares * by_fold).sum(-2) / sample.weights.where(sample.weights > 0, 1)
    return keep(_per_cell(distances, sample), sample.weights, rows.dim)
