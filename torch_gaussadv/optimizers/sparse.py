"""The covariance candidate for advice that is wrong in a few entries."""

import math

import torch
from torch import Tensor

from ..common.linalg import diagonal, eye_like, matvec, outer
from ..gaussians.covariance import Full
from ..projections.sdp import project_covariance
from .folds import ALL_ROWS, Folds, Scored
from .spectral import average_variance, unseen_variance
from .thresholds import blend_mean

# The SDP keeps the full fit about as far from singular as a fit on a fold, which earned its weight.
_FLOOR_SHARE = 0.5


def _pick(x: Tensor, index: Tensor) -> Tensor:
    """``x[..., index]``, several times faster."""
    return x.gather(-1, index.expand(*x.shape[:-1], -1))


def shrink_deviations(variance: Tensor, dof: Tensor) -> tuple[Tensor, Tensor]:
    """The variances (..., d) with none at zero, and the standard deviations with their logarithms shrunk together."""
    half = dof.clamp_min(1)[..., None] / 2
    variance = variance.where(variance > 0, unseen_variance(average_variance(variance, dof), dof)[..., None])
    # The logarithm of a χ² variance has this bias and this deviation.
    logs = variance.log() - (half.digamma() - half.log())
    spread = half.polygamma(1).sqrt()
    centre = logs.mean(-1, keepdim=True)
    deviations = ((centre + spread * blend_mean((logs - centre) / spread)) / 2).exp()
    return variance, deviations.where(dof[..., None] > 0, 1)


def sparse_candidate(sample: Tensor, dof: Tensor) -> tuple[Tensor, Tensor]:
    """Correlations and standard deviations of ``sample``, shrunk as the mean is. The former may be indefinite."""
    dim = sample.shape[-1]
    variance, deviations = shrink_deviations(diagonal(sample), dof)
    rows, columns = torch.triu_indices(dim, dim, 1, device=sample.device)
    root = dof.clamp_min(1)[..., None].sqrt()
    upper = rows * dim + columns
    standardizer = outer(variance.rsqrt() * root.sqrt())
    pairs = blend_mean(_pick((sample * standardizer).flatten(-2), upper)) / root
    # Both triangles read the same entry, and the diagonal reads a 1 at the end.
    place = upper.new_full((dim, dim), len(upper))
    place[rows, columns] = place[columns, rows] = torch.arange(len(upper), device=sample.device)
    return _pick(torch.nn.functional.pad(pairs, (0, 1), value=1), place.flatten()).view_as(sample), deviations


def score_sparse(folds: Folds, dependent: Tensor, solver: str) -> Scored:
    """The likelihood falls to 0 as a matrix turns indefinite, so dropping such a candidate is continuous."""
    correlation, deviations = sparse_candidate(folds.sample, folds.dof)
    fitted = Full(correlation[..., :-1, :, :])
    scales = deviations[..., :-1, :]
    logs = fitted.log_determinant + 2 * scales.log().sum(-1)
    traces = (matvec(fitted.precision * folds.held_out, 1 / scales) / scales).sum(-1)
    deviance = (folds.held_dof * logs + traces).sum(-1)
    usable = (fitted.definite | (folds.held_dof == 0)).all(-1) & fitted.definite[..., 0] & ~dependent

    def combine(weights: Tensor, which: slice) -> Tensor:
        chosen = correlation[..., which, :, :].where(usable[..., None, None, None], eye_like(correlation))
        # The folds' own fits are definite wherever the candidate is usable.
        if which == ALL_ROWS:
            floor = _FLOOR_SHARE / torch.linalg.matrix_norm(fitted.precision[..., :1, :, :])
            chosen = project_covariance(chosen, math.inf, floor, solver, validate=False)
        return weights[..., None, None] * chosen * outer(deviations[..., which, :])

    return Scored(deviance[..., None], usable[..., None], combine)
