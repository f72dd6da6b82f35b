"""The candidate for wide rows that rescales each column of the advice. It takes the sparse candidate's place."""

import math

import torch
from torch import Tensor

from ..gaussians.covariance import Covariance
from ..rows import Rows
from .folds import Folds, Scored
from .sparse import shrink_deviations


def _held_out_rows(rows: Rows, offsets: Tensor, folds: int, centred: bool) -> tuple[Tensor, Tensor]:
    """Rows (..., folds, m, d) whose scatter, under weights (..., folds, m), is what each fold adds to the others."""
    shares = rows.shares[..., :folds, :]
    most = int((shares > 0).sum(-1).max()) if shares.numel() else 0
    weights, index = shares.topk(most)
    own = offsets[..., None, :, :].take_along_dim(index.expand(*offsets.shape[:-2], -1, -1)[..., None], -2)
    if centred:
        return own, weights
    # The offsets are from the mean of all rows, so the fold's own mean also gives that of the others.
    others = (rows.count[..., None] - weights.sum(-1)) / rows.count[..., None]
    stretch = others.where(others > torch.finfo(others.dtype).eps, math.inf).rsqrt() - 1
    return own + (stretch[..., None] * rows.fold_means(offsets)[..., :folds, :])[..., None, :], weights


def score_columns(rows: Rows, offsets: Tensor, advised: Covariance, folds: Folds, centred: bool) -> Scored:
    """``offsets`` are the rows about their mean, or about zero if ``centred``. ``combine`` gives column variances."""
    count = folds.held_dof.shape[-1]
    held, weights = _held_out_rows(rows, offsets, count, centred)
    weights = weights * (folds.held_dof > 0)[..., None]
    total = rows.weights[..., None, :] @ offsets.square()
    outside = total - (weights[..., None, :] @ held.square())[..., 0, :]
    outside = outside.where(outside > torch.finfo(total.dtype).eps ** 0.75 * total, 0)
    dof = folds.dof
    variance = torch.cat([outside, total], -2) / dof.clamp_min(1)[..., None] / advised.variance[..., None, :]
    _, scales = shrink_deviations(variance, dof)
    fitted = scales[..., :-1, :]
    distances = advised.mahalanobis((held / fitted[..., None, :]).flatten(-3, -2)).unflatten(-1, weights.shape[-2:])
    deviance = (2 * folds.held_dof * fitted.log().sum(-1) + (weights * distances).sum(-1)).sum(-1)

    def combine(weight: Tensor, which: slice) -> Tensor:
        return weight[..., None] * scales[..., which, :].square()

    return Scored(deviance[..., None], deviance.isfinite()[..., None], combine)
