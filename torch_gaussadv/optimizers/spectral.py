"""Covariance candidates that keep the sample's eigenvectors: linear and nonlinear shrinkage."""

import numpy as np
import torch
from torch import Tensor

from ..common.linalg import compose, diagonal, eigh, is_positive_definite, matvec
from ..common.tensors import constant
from .folds import Folds, Scored

# A linear candidate counts its target as this many samples.
STRENGTHS = 2.0 ** np.arange(-3, 15)

_LEAST_VARIANCE = 1e-30
# Ledoit and Wolf's exponent for the width of their kernel.
_BANDWIDTH_POWER = 0.35
# Keeps the null space's variance finite at dof = d, where there is no null space.
_LEAST_EXCESS = 1e-3
# Within about this share of dof = d, the lowest eighth of the eigenvalues (three at least) are pooled.
_CRITICAL_WIDTH = 0.15
_POOLED_SHARE = 8
_LEAST_POOLED = 3


def _noise(x: Tensor) -> float:
    return torch.finfo(x.dtype).eps ** 0.75


def unseen_variance(scale: Tensor, dof: Tensor) -> Tensor:
    """The variance of a direction in which no row moved. The next row may, as a rarely traded price does."""
    return scale * STRENGTHS[0] / dof.clamp_min(1)


def average_variance(sample: Tensor, dof: Tensor) -> Tensor:
    scale = diagonal(sample).mean(-1)
    return scale.where((dof > 0) & (scale > _LEAST_VARIANCE), 1)


def has_dependent_columns(scatter: Tensor, dof: Tensor) -> Tensor:
    """Whether ``scatter`` (..., d, d) is singular although it has enough rows not to be."""
    margin = torch.diag_embed(_noise(scatter) * diagonal(scatter.detach()))
    return (dof >= scatter.shape[-1]) & ~is_positive_definite(scatter - margin)


def _nonlinear_spectrum(values: Tensor, dof: Tensor, scale: Tensor) -> Tensor:
    """Ledoit and Wolf's quadratic-inverse shrinkage of ascending eigenvalues. It tends to them as dof / d grows."""
    dim = values.shape[-1]
    empty = values[..., -1:] <= 0
    dof = dof.clamp_min(1)[..., None]
    scale = scale[..., None]
    ratio = dim / dof
    rank = dof.clamp_max(dim)
    present = torch.arange(dim, device=values.device) >= dim - rank
    inverse = scale / values.where(values > scale * _noise(values), unseen_variance(scale, dof)).where(present, scale)
    width = (torch.minimum(ratio, 1 / ratio) ** 2 / dim) ** _BANDWIDTH_POWER
    # With gap = 1 − λ_j / λ_i, the averages over j of gap / (gap² + h²) and of h / (gap² + h²).
    gap = torch.addcmul(values.new_ones(()), inverse[..., :, None], -1 / inverse[..., None, :])
    kernel = torch.addcmul(width[..., None] ** 2, gap, gap).reciprocal_()
    sums = kernel @ torch.stack([present / rank, present / (rank * inverse)], -1)
    real = sums[..., 0] - inverse * sums[..., 1]
    imaginary = sums[..., 0] * width
    c = ratio.clamp_max(1)
    shrunk = 1 / (inverse * ((1 - c + c * real).square() + (c * imaginary).square()))
    null = rank / ((ratio - 1).clamp_min(_LEAST_EXCESS) * (inverse * present).sum(-1, keepdim=True))
    shrunk = shrunk.where(present, null)
    # Near dof = d the least few eigenvalues are erratic and far too small, which folds of another size cannot see.
    lowest = present & (torch.arange(dim, device=values.device) < dim - rank + max(dim // _POOLED_SHARE, _LEAST_POOLED))
    pooled = (shrunk * lowest).sum(-1, keepdim=True) / lowest.sum(-1, keepdim=True)
    shrunk = shrunk.maximum(pooled * (-(((dof - dim) / (_CRITICAL_WIDTH * dim + 1)) ** 2)).exp())
    return scale * (shrunk / shrunk.mean(-1, keepdim=True)).where(~empty, 1)


def _spectra(values: Tensor, dof: Tensor, scale: Tensor, dependent: Tensor) -> Tensor:
    """The eigenvalues (..., candidates, d) of the candidates that keep the sample's eigenvectors."""
    strengths = constant(STRENGTHS, values)
    share = strengths / (strengths + dof[..., None])
    scale_ = scale[..., None]
    one, zero = torch.ones_like(scale_), torch.zeros_like(scale_)
    # Each candidate is a combination of the sample's spectrum, a flat one, and the nonlinear one.
    sample = torch.cat([1 - share, 1 - share, zero, zero, zero], -1)
    flat = torch.cat([share, share * scale_, one, scale_, zero], -1)
    nonlinear = torch.nn.functional.pad(one, (sample.shape[-1] - 1, 0))
    floored = values.maximum((unseen_variance(scale, dof) * dependent[..., None])[..., None])
    parts = values.clamp_min(0), torch.ones_like(values), _nonlinear_spectrum(floored, dof, scale)
    return torch.stack([sample, flat, nonlinear], -1) @ torch.stack(parts, -2)


def score_spectral(folds: Folds, dependent: Tensor) -> Scored:
    """Linear shrinkage toward the advice and toward it rescaled; those two targets; and nonlinear shrinkage."""
    values, vectors = eigh(folds.sample)
    spectra = _spectra(values, folds.dof, average_variance(folds.sample, folds.dof), dependent)
    fitted = spectra[..., :-1, :, :]
    basis = vectors[..., :-1, :, :]
    variances = ((folds.held_out @ basis) * basis).sum(-2).clamp_min(0)
    deviance = folds.held_dof[..., None] * fitted.log().sum(-1) + matvec(fitted.reciprocal(), variances)

    def combine(weights: Tensor) -> Tensor:
        return compose(vectors[..., -1, :, :], (weights[..., None] * spectra[..., -1, :, :]).sum(-2))

    return Scored(deviance.sum(-2), torch.ones_like(dependent)[..., None], combine)
