"""Optimize the covariance, in coordinates where the advice is the identity.

Inputs are stacks (..., folds + 1, d, d): the scatter of the rows outside each scored fold, then that of all rows.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from ..common.linalg import (
    compose,
    diagonal,
    eigh,
    eye_like,
    is_positive_definite,
    log_determinant,
    matvec,
    outer,
    try_cholesky,
)
from ..common.tensors import constant
from ..projections.sdp import project_covariance
from .thresholds import blend_mean, trusted_prior

# A linear candidate counts its target as this many samples.
_STRENGTHS = 2.0 ** np.arange(-3, 15)
_SDP_THRESHOLDS = (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 2.5, 3, 3.5, 4, 5, math.inf)


@functools.cache
def _prior() -> tuple[np.ndarray, np.ndarray]:
    """Prior and log strength of: linear toward the advice, and toward it rescaled; those two; nonlinear; sparse."""
    linear = np.full(2 * len(_STRENGTHS), 0.2 / (2 * len(_STRENGTHS)))
    strengths = np.concatenate([np.log(_STRENGTHS), np.log(_STRENGTHS), np.full(4, np.inf)])
    return np.concatenate([linear, [0.35, 0.15, 0.15, 0.15]]), strengths


def _average_variance(sample: Tensor, dof: Tensor) -> Tensor:
    scale = diagonal(sample).mean(-1)
    return scale.where((dof > 0) & (scale > 1e-30), 1)


def _noise(x: Tensor) -> float:
    return torch.finfo(x.dtype).eps ** 0.75


def _unseen(scale: Tensor, dof: Tensor) -> Tensor:
    """The variance of a direction in which no row moved. The next row may, as a rarely traded price does."""
    return scale * _STRENGTHS[0] / dof.clamp_min(1)


def has_dependent_columns(scatter: Tensor, dof: Tensor) -> Tensor:
    """Whether ``scatter`` (..., d, d) is singular although it has enough rows not to be."""
    margin = torch.diag_embed(_noise(scatter) * diagonal(scatter.detach()))
    return (dof >= scatter.shape[-1]) & ~is_positive_definite(scatter - margin)


def _nonlinear_spectrum(values: Tensor, dof: Tensor, scale: Tensor) -> Tensor:
    """Ledoit and Wolf's quadratic-inverse shrinkage of ascending eigenvalues. It tends to them as dof / d grows."""
    dim = values.shape[-1]
    empty, dof, scale = values[..., -1:] <= 0, dof.clamp_min(1)[..., None], scale[..., None]
    ratio, rank = dim / dof, dof.clamp_max(dim)
    present = torch.arange(dim, device=values.device) >= dim - rank
    inverse = scale / values.where(values > scale * _noise(values), _unseen(scale, dof)).where(present, scale)
    width = (torch.minimum(ratio, 1 / ratio) ** 2 / dim) ** 0.35
    # With gap = 1 − λ_j / λ_i, the averages over j of gap / (gap² + h²) and of h / (gap² + h²).
    gap = torch.addcmul(values.new_ones(()), inverse[..., :, None], -1 / inverse[..., None, :])
    kernel = torch.addcmul(width[..., None] ** 2, gap, gap).reciprocal_()
    sums = kernel @ torch.stack([present / rank, present / (rank * inverse)], -1)
    real, imaginary = sums[..., 0] - inverse * sums[..., 1], sums[..., 0] * width
    c = ratio.clamp_max(1)
    shrunk = 1 / (inverse * ((1 - c + c * real).square() + (c * imaginary).square()))
    null = rank / ((ratio - 1).clamp_min(1e-3) * (inverse * present).sum(-1, keepdim=True))
    shrunk = shrunk.where(present, null)
    # Near dof = d the least few eigenvalues are erratic and far too small, which folds of another size cannot see.
    lowest = present & (torch.arange(dim, device=values.device) < dim - rank + max(dim // 8, 3))
    pooled = (shrunk * lowest).sum(-1, keepdim=True) / lowest.sum(-1, keepdim=True)
    shrunk = shrunk.maximum(pooled * (-(((dof - dim) / (0.15 * dim + 1)) ** 2)).exp())
    return scale * (shrunk / shrunk.mean(-1, keepdim=True)).where(~empty, 1)


def _spectra(values: Tensor, dof: Tensor, scale: Tensor, dependent: Tensor) -> Tensor:
    """The eigenvalues (..., candidates, d) of the candidates that keep the sample's eigenvectors."""
    strengths = constant(_STRENGTHS, values)
    share, scale_ = strengths / (strengths + dof[..., None]), scale[..., None]
    one, zero = torch.ones_like(scale_), torch.zeros_like(scale_)
    # Each candidate is a combination of the sample's spectrum, a flat one, and the nonlinear one.
    sample = torch.cat([1 - share, 1 - share, zero, zero, zero], -1)
    flat = torch.cat([share, share * scale_, one, scale_, zero], -1)
    nonlinear = torch.nn.functional.pad(one, (sample.shape[-1] - 1, 0))
    floored = values.maximum((_unseen(scale, dof) * dependent[..., None])[..., None])
    parts = values.clamp_min(0), torch.ones_like(values), _nonlinear_spectrum(floored, dof, scale)
    return torch.stack([sample, flat, nonlinear], -1) @ torch.stack(parts, -2)


def _pick(x: Tensor, index: Tensor) -> Tensor:
    """``x[..., index]``, several times faster."""
    return x.gather(-1, index.expand(*x.shape[:-1], -1))


def sparse_candidate(sample: Tensor, dof: Tensor) -> tuple[Tensor, Tensor]:
    """Correlations and standard deviations of ``sample``, shrunk as the mean is. The former may be indefinite."""
    dim, half = sample.shape[-1], dof.clamp_min(1)[..., None] / 2
    variance = diagonal(sample)
    variance = variance.where(variance > 0, _unseen(_average_variance(sample, dof), dof)[..., None])
    logs, spread = variance.log() - (half.digamma() - half.log()), half.polygamma(1).sqrt()
    centre = logs.mean(-1, keepdim=True)
    deviations = ((centre + spread * blend_mean((logs - centre) / spread)) / 2).exp().where(dof[..., None] > 0, 1)

    rows, columns = torch.triu_indices(dim, dim, 1, device=sample.device)
    root, upper = (2 * half).sqrt(), rows * dim + columns
    standardizer = outer(variance.rsqrt() * root.sqrt())
    pairs = blend_mean(_pick((sample * standardizer).flatten(-2), upper)) / root
    # Both triangles read the same entry, and the diagonal reads a 1 at the end.
    place = upper.new_full((dim, dim), len(upper))
    place[rows, columns] = place[columns, rows] = torch.arange(len(upper), device=sample.device)
    return _pick(torch.nn.functional.pad(pairs, (0, 1), value=1), place.flatten()).view_as(sample), deviations


def _split(scatter: Tensor, dof: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The sample covariances, and what each fold adds to the rest: an independent Wishart matrix, and its dof."""
    sample = scatter * ((dof > 0) / dof.clamp_min(1))[..., None, None]
    held_dof = dof[..., -1:] - dof[..., :-1]
    return sample, (scatter[..., -1:, :, :] - scatter[..., :-1, :, :]).mul_(held_dof[..., None, None] > 0), held_dof


def blend_covariance(
    scatter: Tensor,
    dof: Tensor,
    dependent: Tensor,
    worth: Tensor | None = None,
    evidence: Tensor | None = None,
    solver: str = "native",
) -> Tensor:
    """Average positive definite candidates, with weights prior · cross-validated likelihood.

    Args:
        scatter: (..., folds + 1, d, d).
        dof: (..., folds + 1), their degrees of freedom.
        dependent: (...), from ``has_dependent_columns``. There no candidate may be singular too.
        worth: (...), the number of samples that the advice is believed to be worth.
        evidence: (...), a factor on the log-likelihoods.
    """
    sample, held_out, held_dof = _split(scatter, dof)
    values, vectors = eigh(sample)
    spectra = _spectra(values, dof, _average_variance(sample, dof), dependent)
    fitted, basis = spectra[..., :-1, :, :], vectors[..., :-1, :, :]
    variances = ((held_out @ basis) * basis).sum(-2).clamp_min(0)
    deviance = (held_dof[..., None] * fitted.log().sum(-1) + matvec(fitted.reciprocal(), variances)).sum(-2)

    # The likelihood falls to 0 as a matrix turns indefinite, so dropping such a candidate is continuous.
    correlation, deviations = sparse_candidate(sample, dof)
    factor, definite = try_cholesky(correlation[..., :-1, :, :])
    precision, scales = torch.cholesky_inverse(factor).mT, deviations[..., :-1, :]
    sparse_deviance = held_dof * (log_determinant(factor) + 2 * scales.log().sum(-1))
    sparse_deviance = (sparse_deviance + (matvec(precision * held_out, 1 / scales) / scales).sum(-1)).sum(-1)
    # The SDP keeps the full fit about as far from singular as a fit that earned its weight.
    floor = 0.5 / torch.linalg.matrix_norm(precision[..., 0, :, :])
    usable = (definite | (held_dof == 0)).all(-1) & definite[..., 0] & ~dependent
    final = correlation[..., -1, :, :].where(usable[..., None, None], eye_like(sample))
    sparse = project_covariance(final, math.inf, floor, solver, validate=False) * outer(deviations[..., -1, :])

    prior, strengths = (constant(part, sample) for part in _prior())
    if worth is not None:
        prior = trusted_prior(prior, strengths, worth)
    score = torch.cat([deviance, sparse_deviance[..., None]], -1) * (
        -0.5 if evidence is None else -evidence[..., None] / 2
    )
    excluded = torch.nn.functional.pad(~usable[..., None], (deviance.shape[-1], 0))
    weights = (score + prior.log()).masked_fill(excluded, -math.inf).softmax(-1)
    spectrum = (weights[..., :-1, None] * spectra[..., -1, :, :]).sum(-2)
    return compose(vectors[..., -1, :, :], spectrum) + weights[..., -1, None, None] * sparse


def sdp_radius(scatter: Tensor, dof: Tensor) -> Tensor:
    """The ℓ1 distance from I of the soft threshold of the sample covariance with the least cross-validated error."""
    sample, held_out, held_dof = _split(scatter, dof)
    offset, noise = sample - eye_like(sample), _average_variance(sample, dof) / dof.clamp_min(1).sqrt()
    fitted, unit = offset[..., :-1, :, :].detach(), noise[..., :-1, None, None].detach()
    weight = held_dof[..., None, None]
    seen = held_out.detach() - weight * eye_like(sample)
    errors = []
    for threshold in _SDP_THRESHOLDS:
        shrunk = fitted.sign() * (fitted.abs() - threshold * unit).clamp_min(0)
        errors.append((shrunk * (weight * shrunk - 2 * seen)).sum((-3, -2, -1)))
    best = constant(_SDP_THRESHOLDS, sample)[torch.stack(errors, -1).argmin(-1, keepdim=True)][..., 0]
    level = best.nan_to_num(posinf=0) * noise[..., -1]
    return (offset[..., -1, :, :].abs() - level[..., None, None]).clamp_min(0).sum((-2, -1)) * best.isfinite()
