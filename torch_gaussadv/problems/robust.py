"""Weights that fall from 1 to 0 for rows far outside the others. Gaussian rows almost all keep a weight of 1.

A weight falls between 3.5 and 5.5 robust deviations of the cube root of a row's squared distance, and further out with
few rows. Distances are taken from medians, in the advice's coordinates and in the columns' own, and then under fits
that left the row out. A column in which most cells are one value has no spread, and stays out of them. A cell there is
an outlier only from 30 times the column's median move.
"""

import math

import torch
from torch import Tensor

from ..common.linalg import safe_divide
from ..data.rows import Rows
from ..gaussians.covariance import Covariance, take_entries
from ..optimizers.fit import Fit
from .ties import from_medians, quantile

# The weight falls between these many robust deviations of the cube root of a squared distance, which is near Gaussian.
_KEPT = 3.5
_DROPPED = 5.5
# With few rows the median and the deviation are uncertain, and both limits grow by 1 + this / n.
_FEW_ROWS = 5
# The median absolute deviation of a standard Gaussian.
_MAD = 0.6745
# Columns are judged on their own scale from this many rows on, by this quantile of their absolute offsets.
_ROWS_FOR_COLUMNS = 10
_COLUMN_QUANTILE = 0.75
# In a column without spread, a move is wild between these multiples of the column's median move.
_WILD_MOVE = (30, 100)


def _falling(position: Tensor) -> Tensor:
    """From 1 at 0 to 0 at 1, smoothly."""
    position = position.clamp(0, 1)
    return 1 - position.square() * (3 - 2 * position)


def _keep(distances: Tensor, rows: Rows, spread: Tensor) -> Tensor:
    """From squared ``distances`` (..., n) in any unit, over the observed cells of columns with a ``spread``."""
    distances = distances / (rows.observed & spread).sum(-1).clamp_min(1)
    roots = distances.clamp_min(torch.finfo(distances.dtype).tiny) ** (1 / 3)
    middle = quantile(roots, rows.weights)
    least = middle * (2 / (9 * spread.sum(-1).clamp_min(1).to(roots.dtype))).sqrt()
    deviation = (quantile((roots - middle).abs(), rows.weights) / _MAD).maximum(least)
    slack = 1 + _FEW_ROWS / rows.count[..., None]
    kept = _falling(((roots - middle) / (deviation * slack) - _KEPT) / (_DROPPED - _KEPT))
    # Where most rows are the same, there is no scale on which to call the others far.
    return kept.where(quantile(distances, rows.weights) > 0, 1)


def _has_spread(rows: Rows, offsets: Tensor) -> Tensor:
    """(..., 1, d). Where most of a column is one value, its other values are not outliers for being others."""
    return 2 * (rows.cell_weights * (offsets != 0)).sum(-2, keepdim=True) >= rows.cell_weights.sum(-2, keepdim=True)


def screen_rows(rows: Rows, advised: Covariance) -> Tensor:
    """From medians alone, so that outliers cannot hide each other: in the advice's coordinates, and in the columns'."""
    offsets = from_medians(rows)
    spread = _has_spread(rows, offsets)
    cell_weights = rows.cell_weights.mT
    usual_move = quantile(offsets.abs().mT, cell_weights * (offsets != 0).mT).mT
    wildest = (offsets.abs() / usual_move.where(~spread & (usual_move > 0), math.inf)).amax(-1)
    by_moves = _falling((wildest - _WILD_MOVE[0]) / (_WILD_MOVE[1] - _WILD_MOVE[0]))

    offsets = offsets * spread
    whitened = advised.whiten(offsets if rows.mask is None else advised.complete(offsets, rows.observed).rows)
    whitened = whitened - quantile(whitened.mT, rows.weights[..., None, :]).mT
    by_advice = _keep(whitened.square().sum(-1), rows, spread)

    scale = quantile(offsets.abs().mT, cell_weights, _COLUMN_QUANTILE).mT
    by_columns = _keep(safe_divide(offsets, scale).square().sum(-1), rows, spread)
    return by_advice.minimum(by_moves).minimum(by_columns.where(rows.count[..., None] >= _ROWS_FOR_COLUMNS, 1))


def rescreen_rows(rows: Rows, used: Rows, fit: Fit) -> Tensor:
    """Under a fit without the plain outliers, which shows those that lie along the truth's minor directions."""
    spread = _has_spread(rows, from_medians(rows))
    residuals = (used.values - fit.gaussian.mean[..., None, :]) * spread
    distances = fit.gaussian.covariance.mahalanobis(residuals)
    if fit.held_out is not None:
        held_out, in_sample, _ = fit.held_out()
        growth = safe_divide(held_out, in_sample)
        growth = growth if used.copies is None else take_entries(growth, used.copies.first, 1)
        # A row that the first fit gave no weight is held out already. Of many rows, only a sample was.
        all_left_out = ((growth > 0) | (used.weights == 0)).all(-1, keepdim=True)
        distances = distances * growth.where(all_left_out & (used.weights > 0), 1)
    return _keep(distances, rows, spread)
