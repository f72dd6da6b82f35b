"""Test a covariance, alone or with a mean: finite-sample bounds from the moments of the Wishart distribution.

docs/proofs.md derives them. All functions take float64 tensors, since the constants cancel to many digits.
"""

import math

import torch
from torch import Tensor

from ..common.linalg import diagonal, log_determinant, try_cholesky
from ..gaussians.distances import largest_tv
from ..gaussians.f_distribution import stirling_rest
from .between import rounding_allowance
from .pivot import DELTAS, Distance, n_parameters, pivot_quantile

# Both of these Newton iterations start on the safe side and stay there, so stopping early only loosens a bound.
_RANGE_STEPS = 4
_RATIO_STEPS = 6
# The KL divergence bounds the Rényi divergence of every order below 1.
_NEARLY_KL = 0.999


def log_moment(t: Tensor, dof: Tensor, size: Tensor, dim: int) -> Tensor:
    """L(t) = ln E exp(−t Λ) under the truth, for a scatter with ``dof`` degrees of freedom divided by ``size``.

    Its terms of order n ln n cancel. They are taken out of Stirling's formula by hand, or no digit would be left.
    """
    half = size[..., None] / 2
    offset = ((dof - size)[..., None] - torch.arange(dim, dtype=dof.dtype, device=dof.device)) / 2

    def remainder(centre: Tensor) -> Tensor:
        return (centre + offset - 0.5) * (offset / centre).log1p() + stirling_rest(centre + offset)

    return ((offset - 0.5) * t.log1p()[..., None] + remainder(half * (1 + t[..., None])) - remainder(half)).sum(-1)


def _tilt(dim: int, delta: float) -> float:
    """The t that is best in large samples when the candidate is exact. It must not depend on the data."""
    level = -math.log(delta)
    return math.sqrt(level / (dim * (dim + 3) / 8 + level))


def renyi_order(dim: int, delta: float) -> float:
    return 1 / (1 + _tilt(dim, delta))


def renyi_bound(kl: Tensor, dof: Tensor, size: Tensor, dim: int, delta: float) -> Tensor:
    """A bound on the Rényi divergence of order ``renyi_order`` from the truth to a fixed candidate Q.

    ``kl`` is the KL divergence to Q from the Gaussian with covariance scatter / ``size``. For n rows:

    - the mean is known: dof = size = n;
    - Q has a mean of its own, and ``kl`` counts it: dof = n − 1, size = n;
    - Q is given the true mean: dof = size = n − 1;
    - Q is given the empirical mean: dof = n − 1, size = n − 2.
    """
    t = _tilt(dim, delta)
    bound = kl + (log_moment(torch.full_like(size, t), dof, size, dim) - math.log(delta)) / (t * size)
    # As for the mean, a bound of 0 would claim more than any data can show.
    return bound.clamp_min(0.5 / size).where((dof >= dim) & (size > 0) & bound.isfinite(), math.inf)


def _largest_log_ratio(goal: Tensor, weight: float) -> Tensor:
    """The y > 0 with ln(1 − w + w e^y) − w y = ``goal``, by Newton's iteration from above."""
    rest = 1 - weight
    scaled = goal / (weight * rest)
    y = torch.minimum((goal - math.log(weight)) / rest, scaled + (2 * scaled).sqrt())
    for _ in range(_RATIO_STEPS):
        fall = rest * (-y).expm1()
        y = y + (fall.log1p() + rest * y - goal) * (1 + fall) / (weight * fall)
    return y.nan_to_num(math.inf, math.inf)


def largest_bhattacharyya(divergence: Tensor, order: float) -> Tensor:
    """Of two Gaussians within a Rényi ``divergence`` of an ``order`` ≥ ½. The furthest differ in one variance."""
    log_ratio = _largest_log_ratio(2 * (1 - order) * divergence, order)
    return (log_ratio / 2).sinh().square().log1p() / 4


def candidate_bound(kl: Tensor, dof: Tensor, size: Tensor, dim: int, delta: float) -> Tensor:
    """``renyi_bound`` as a Bhattacharyya distance."""
    return largest_bhattacharyya(renyi_bound(kl, dof, size, dim, delta), renyi_order(dim, delta))


def empirical_tilt(dof: Tensor, count: Tensor, dim: int, delta: float) -> Tensor:
    """The s at which Markov's inequality for exp(s · count · KL) is nearly at its best."""
    level = -math.log(delta)
    parameters = n_parameters(dim, with_mean=True)
    excess = 2 * math.sqrt(parameters * level) + 2 * level
    return excess / (parameters + excess) * (dof - dim + 1) / count


def empirical_kl_bound(dof: Tensor, count: Tensor, dim: int, delta: float) -> Tensor:
    """A bound on the KL divergence from the maximum-likelihood Gaussian of ``count`` rows to the truth."""
    s = empirical_tilt(dof, count, dim, delta)
    return ((log_moment(-s, dof, count, dim) - math.log(delta)) / (s * count)).where(dof >= dim, math.inf)


def empirical_markov_bound(dof: Tensor, count: Tensor, dim: int, delta: float) -> Tensor:
    """``empirical_kl_bound`` as a Bhattacharyya distance."""
    return largest_bhattacharyya(empirical_kl_bound(dof, count, dim, delta), _NEARLY_KL)


def empirical_bound(dof: Tensor, count: Tensor, dim: int, delta: float) -> Tensor:
    """A bound on the Bhattacharyya distance between the truth and the maximum-likelihood Gaussian of ``count`` rows."""
    if delta < DELTAS[-1]:
        return empirical_markov_bound(dof, count, dim, delta)
    return pivot_quantile(Distance.BHATTACHARYYA, dof, count, dim, delta)


def empirical_tv_bound(dof: Tensor, count: Tensor, dim: int, delta: float) -> Tensor:
    """The same on their total variation."""
    if delta < DELTAS[-1]:
        return largest_tv(empirical_markov_bound(dof, count, dim, delta))
    return pivot_quantile(Distance.TOTAL_VARIATION, dof, count, dim, delta).sqrt().erf()


def variance_ratio_range(dof: Tensor, delta: float) -> tuple[Tensor, Tensor]:
    """χ² / dof falls below the first or above the second with probability at most δ each (Chernoff)."""
    # Solve e^y − 1 − y = c from outside: by convexity every Newton step stays on the safe side.
    c = -2 * math.log(delta) / dof
    y = torch.stack([-c - (2 * c).sqrt(), (c + (2 * c).sqrt()).log1p()])
    for _ in range(_RANGE_STEPS):
        y = y - (y.expm1() - y - c) / y.expm1()
    return y[0].exp(), y[1].exp()


def covariance_l1_bound(scatter: Tensor, dof: Tensor, delta: float, singular: bool = False) -> tuple[Tensor, Tensor]:
    """Simultaneous bounds, with probability 1 − δ, on ‖Σ − I‖₁ (entrywise) and on each variance of Σ.

    ``scatter`` (..., d, d) is Wishart with ``dof`` degrees of freedom. The bound is the smaller of a sum of
    per-entry intervals, which suits sparse errors, and d ‖Σ − I‖_F, which suits small ones. The latter is ∞ for
    a scatter that is known to be ``singular``.
    """
    dim = scatter.shape[-1]
    sample = scatter / dof.clamp_min(1)[..., None, None]
    low, high = variance_ratio_range(dof.clamp_min(1), delta / (4 * dim**2))
    variance = diagonal(sample)
    # 4 Σ_ij is the variance along e_i + e_j less that along e_i − e_j, and each has a χ² interval.
    trace = variance.sum(-1)
    off_diagonal = (
        (dim - 1) * trace * (1 / low - 1 / high) + (sample.abs().sum((-2, -1)) - trace) * (1 / low + 1 / high)
    ) / 2
    upper, lower = variance / low[..., None], variance / high[..., None]
    bound = off_diagonal + torch.maximum(upper - 1, 1 - lower).sum(-1)
    if not singular:
        factor, ok = try_cholesky(sample)
        allowance = rounding_allowance(dim, torch.full_like(trace, dim))
        kl = ((trace - dim - log_determinant(factor) + allowance) / 2).where(ok, math.inf)
        rest = 1 - renyi_order(dim, delta / 2)
        # The largest eigenvalue r of the whitened truth that the divergence allows; ‖Σ − I‖_F ≤ r − 1 too.
        log_ratio = _largest_log_ratio(2 * rest * renyi_bound(kl, dof, dof, dim, delta / 2), rest)
        bound = bound.minimum(dim * log_ratio.expm1())
    return bound.where(dof > 0, math.inf), upper.where(dof[..., None] > 0, math.inf)


def spectral_floor(smallest: Tensor, dof: Tensor, dim: int, delta: float) -> Tensor:
    """A lower bound on the truth's least eigenvalue from the ``smallest`` one of scatter / dof, at level δ."""
    return smallest / (1 + (dim / dof).sqrt() + (-2 * math.log(delta) / dof).sqrt()) ** 2
