"""The estimators to compare with, batched: rows (..., n, d) in, a Gaussian out."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_gaussadv.advice import Advice, advised_matrix
from torch_gaussadv.common.linalg import diagonal, eye_like, outer
from torch_gaussadv.data.moments import Moments, require_scatter
from torch_gaussadv.gaussians.covariance import Full
from torch_gaussadv.gaussians.low_rank import WIDEST_DENSE, LowRank

# Keeps the covariance definite where the formula would not shrink at all.
_LEAST_SHRINKAGE = 1e-6


def _shrink(rows: Tensor, share: Callable[[Tensor, Tensor, Tensor], Tensor]) -> Advice:
    mean = rows.mean(-2)
    centred = rows - mean[..., None, :]
    sample = centred.mT @ centred / rows.shape[-2]
    flat = diagonal(sample).mean(-1)[..., None, None] * eye_like(sample)
    weight = share(centred, sample, (sample - flat).square().sum((-2, -1))).nan_to_num(1).clamp(0, 1)
    return Advice(mean, torch.lerp(sample, flat, weight[..., None, None]))


def ledoit_wolf(rows: Tensor) -> Advice:
    """The empirical mean, and the covariance of scikit-learn's ``LedoitWolf``."""

    def share(centred: Tensor, sample: Tensor, spread: Tensor) -> Tensor:
        noise = centred.square().sum(-1).square().mean(-1) - sample.square().sum((-2, -1))
        return noise / (rows.shape[-2] * spread)

    return _shrink(rows, share)


def standardized_ledoit_wolf(rows: Tensor, fallback: Tensor) -> Advice:
    """``ledoit_wolf`` on columns of unit variance, so that their units do not matter. ``LowRank`` for wide rows.

    A column that is constant in these rows takes its standard deviation from ``fallback`` (d,).
    """
    n, dim = rows.shape[-2:]
    offsets = rows - rows[..., :1, :]
    centred = offsets - offsets.mean(-2, keepdim=True)
    variance = centred.square().mean(-2)
    scale = variance.sqrt().where(variance > 0, fallback)
    z = centred / scale[..., None, :]
    # Both products have the Frobenius norm of n times the sample covariance.
    gram = z @ z.mT if n < dim else z.mT @ z
    size = gram.square().sum((-2, -1)) / n**2
    level = z.square().mean((-2, -1))
    noise = z.square().sum(-1).square().mean(-1) - size
    share = (noise / (n * (size - dim * level.square()).clamp_min(0))).nan_to_num(1).clamp(_LEAST_SHRINKAGE, 1)
    flat = share * level.where(level > 0, 1)
    covariance = LowRank(centred.mT * ((1 - share) / n).sqrt()[..., None, None], flat[..., None] * scale.square())
    return Advice(rows.mean(-2), covariance if dim > WIDEST_DENSE else covariance.dense())


def oas(rows: Tensor) -> Advice:
    """The empirical mean, and the covariance of scikit-learn's ``OAS``."""

    def share(_: Tensor, sample: Tensor, spread: Tensor) -> Tensor:
        return (sample.square().sum((-2, -1)) + diagonal(sample).sum(-1).square()) / ((rows.shape[-2] + 1) * spread)

    return _shrink(rows, share)


def whitened(estimator: Callable[[Tensor], Advice], rows: Tensor, advice: Advice) -> Advice:
    """Run ``estimator`` in the coordinates that the advised covariance whitens."""
    advised = Full.checked(advised_matrix(advice))
    fit = estimator(advised.whiten(rows))
    return Advice(rows.mean(-2), advised.restore_scatter(advised_matrix(fit)))


def james_stein(rows: Tensor, advice: Advice) -> Advice:
    """The positive-part James–Stein mean toward the advice, with the whitened OAS covariance."""
    fit = whitened(oas, rows, advice)
    covariance = advised_matrix(fit)
    offset = fit.mean - advice.mean
    n, dim = rows.shape[-2:]
    size = n * (offset * torch.linalg.solve(covariance, offset)).sum(-1, keepdim=True)
    return Advice(advice.mean + (1 - max(dim - 2, 0) / size).clamp_min(0) * offset, covariance)


def normal_inverse_wishart(
    support: Moments, advice: Advice, mean_strength: float, covariance_strength: float
) -> Advice:
    """The posterior predictive's moments, for a prior centred on the advice with those prior sample sizes."""
    count, mean, scatter = support.pool()
    offset = mean - advice.mean
    n = count[..., None, None]
    total = (
        covariance_strength * advised_matrix(advice)
        + require_scatter(scatter)
        + mean_strength * n / (mean_strength + n) * outer(offset)
    )
    covariance = total / (covariance_strength + n) * (1 + 1 / (mean_strength + n))
    return Advice(advice.mean + n[..., 0] / (mean_strength + n[..., 0]) * offset, covariance)
