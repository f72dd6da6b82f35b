"""The covariance candidate for advice that is wrong in a few entries."""

import torch
from torch import Tensor

from ..common.linalg import diagonal, eye_like, outer
from ..gaussians.covariance import Full
from ..projections.sdp import project_to_floor
from ..sums import ALL_ROWS, EACH_FOLD, Sums
from .fit import Scored
from .spectral import average_variance, unseen_share
from .thresholds import blend_mean

_PRIOR = 0.075
# Of about the least eigenvalue of a fold's fit. Just below 1, so that noise alone rarely calls on the SDP.
_FLOOR_SHARE = 0.75


def _pick(x: Tensor, index: Tensor) -> Tensor:
    """``x[..., index]``, several times faster."""
    return x.gather(-1, index.expand(*x.shape[:-1], -1))


def shrink_deviations(variance: Tensor, dof: Tensor) -> tuple[Tensor, Tensor]:
    """The variances (..., d) with none at zero, and the standard deviations with their logarithms shrunk together."""
    half = dof.clamp_min(1)[..., None] / 2
    variance = variance.where(variance > 0, (average_variance(variance, dof) * unseen_share(dof))[..., None])
    # The logarithm of a χ² variance has this bias and this deviation.
    logs = variance.log() - (half.digamma() - half.log())
    centre = logs.mean(-1, keepdim=True)
    # Its lower tail is exponential, so a small variance is less of a surprise than a Gaussian would make it.
    spread = (half.polygamma(1) * (1 + (centre - logs).clamp_min(0) / 2)).sqrt()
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


def score_sparse(sums: Sums, wanted: Tensor, solver: str) -> Scored:
    """The likelihood falls to 0 as a matrix turns indefinite, so dropping such a candidate is continuous."""
    correlation, deviations = sparse_candidate(sums.sample, sums.dof)
    fitted = Full(correlation[EACH_FOLD])
    scales = deviations[EACH_FOLD]
    logs = fitted.log_determinant + 2 * scales.log().sum(-1)
    deviance = (sums.held_dof * logs + fitted.rescaled_distances(sums.held_out, scales)).sum(0)
    usable = (fitted.definite | (sums.held_dof == 0)).all(0) & fitted.definite[0] & wanted

    def combine(weights: Tensor, which: slice) -> Tensor:
        chosen = correlation[which].where(usable[..., None, None], eye_like(correlation))
        # A fold's fit is definite, and has earned the weight. The SDP keeps the full fit about as far from singular.
        if which == ALL_ROWS:
            first = fitted.precision[:1]
            floor = _FLOOR_SHARE * torch.linalg.matrix_norm(first @ first).rsqrt()
            chosen = project_to_floor(chosen, floor, solver)
        return weights[..., None] * chosen * outer(deviations[which])

    return Scored(deviance[..., None], usable, (_PRIOR,), combine)
