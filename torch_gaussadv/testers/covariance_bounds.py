"""Test a covariance, alone or with a mean: finite-sample bounds from the moments of the Wishart distribution.

docs/guarantees.md derives them. All functions take float64 tensors, since the constants cancel to many digits.
"""

import math

import torch
from torch import Tensor

from ..common.linalg import diagonal, log_determinant, matvec, try_cholesky
from ..common.tensors import exact
from ..gaussians.covariance import Full
from ..gaussians.distances import pinsker
from ..gaussians.gaussian import Gaussian

# Rounding errors of the KL's sums, in units of eps times the condition of the reference.
_KL_ROUNDING = 4
# Both of these Newton iterations start on the safe side and stay there, so stopping early only loosens a bound.
_RANGE_STEPS = 4
_RATIO_STEPS = 16


def gaussian_kl(first: Gaussian[Full], second: Gaussian[Full], size: Tensor | None = None) -> Tensor:
    """KL(first ‖ second), rounded up; ∞ where either is singular. ``size`` divides the first covariance."""
    covariance, reference = first.covariance, second.covariance
    dim = covariance.matrix.shape[-1]
    trace = (reference.precision * covariance.matrix).sum((-2, -1))
    if size is not None:
        trace = trace / size + dim * size.log()
    shift = first.mean - second.mean
    total = trace - dim + reference.log_determinant - covariance.log_determinant
    total = total + (matvec(reference.precision, shift) * shift).sum(-1)
    # Near singular matrices the sums lose their digits, and a certificate must not gain from that.
    conditioning = (reference.variance * diagonal(reference.precision)).sum(-1)
    total = total.clamp_min(0) + _KL_ROUNDING * math.sqrt(dim) * torch.finfo(total.dtype).eps * conditioning
    return (total / 2).where(covariance.definite & reference.definite & total.isfinite(), math.inf)


def rounding_cost(gaussian: Gaussian, rounded: Gaussian) -> Tensor:
    """A bound on the total variation that rounding a Gaussian has moved it by; 0 if nothing changed."""
    before, after = gaussian.map(exact).full(), rounded.map(exact).full()
    changed = (before.covariance.matrix != after.covariance.matrix).flatten(-2).any(-1)
    changed = changed | (before.mean != after.mean).any(-1)
    return pinsker(gaussian_kl(before, after)) * changed


def log_moment(t: Tensor, dof: Tensor, size: Tensor, dim: int) -> Tensor:
    """K(t) = ln E exp(−t Λ) under the truth, for a scatter with ``dof`` degrees of freedom divided by ``size``."""
    h = t * size / 2
    start = (dof[..., None] - torch.arange(dim, dtype=dof.dtype, device=dof.device)) / 2
    gammas = (torch.lgamma(start + h[..., None]) - torch.lgamma(start)).sum(-1)
    return h * dim * (1 + (2 / size).log()) + gammas - dim * (size / 2 + h) * t.log1p()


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


def candidate_tv_bound(kl: Tensor, dof: Tensor, size: Tensor, dim: int, delta: float) -> Tensor:
    """``renyi_bound`` as a total variation."""
    return pinsker(renyi_bound(kl, dof, size, dim, delta) / renyi_order(dim, delta))


def empirical_tv_bound(dof: Tensor, count: Tensor, dim: int, delta: float) -> Tensor:
    """A bound on the total variation from the truth to the maximum-likelihood Gaussian of ``count`` rows."""
    level = -math.log(delta)
    parameters = dim * (dim + 3) / 2
    excess = 2 * math.sqrt(parameters * level) + 2 * level
    s = excess / (parameters + excess) * (dof - dim + 1) / count
    return pinsker((log_moment(-s, dof, count, dim) + level) / (s * count)).where(dof >= dim, 1)


def variance_ratio_range(dof: Tensor, delta: float) -> tuple[Tensor, Tensor]:
    """χ² / dof falls below the first or above the second with probability at most δ each (Chernoff)."""
    # Solve e^y − 1 − y = c from outside: by convexity every Newton step stays on the safe side.
    c = -2 * math.log(delta) / dof
    y = torch.stack([-c - (2 * c).sqrt(), (c + (2 * c).sqrt()).log1p()])
    for _ in range(_RANGE_STEPS):
        y = y - (y.expm1() - y - c) / y.expm1()
    return y[0].exp(), y[1].exp()


def _largest_ratio(divergence: Tensor, order: float) -> Tensor:
    """The largest eigenvalue r of the whitened truth that a Rényi divergence allows; ‖Σ − I‖_F ≤ r − 1 too."""
    # Solve ln(α + (1 − α) e^y) − (1 − α) y = 2 (1 − α) D for y = ln r, again by Newton from above.
    rest = 1 - order
    goal = 2 * rest * divergence
    y = (goal - math.log(rest)) / order
    for _ in range(_RATIO_STEPS):
        mix = rest + order * (-y).exp()
        y = y - (mix.log() + order * y - goal) / (rest / mix - rest)
    return y.exp().nan_to_num(math.inf, math.inf)


def covariance_l1_bound(scatter: Tensor, dof: Tensor, delta: float) -> tuple[Tensor, Tensor]:
    """Simultaneous bounds, with probability 1 − δ, on ‖Σ − I‖₁ (entrywise) and on each variance of Σ.

    ``scatter`` (..., d, d) is Wishart with ``dof`` degrees of freedom. The bound is the smaller of a sum of
    per-entry intervals, which suits sparse errors, and d ‖Σ − I‖_F, which suits small ones.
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
    by_entry = off_diagonal + torch.maximum(upper - 1, 1 - lower).sum(-1)

    factor, ok = try_cholesky(sample)
    kl = ((trace - dim - log_determinant(factor)) / 2).where(ok, math.inf)
    ratio = _largest_ratio(renyi_bound(kl, dof, dof, dim, delta / 2), renyi_order(dim, delta / 2))
    bound = torch.minimum(by_entry, dim * (ratio - 1))
    return bound.where(dof > 0, math.inf), upper.where(dof[..., None] > 0, math.inf)


def spectral_floor(smallest: Tensor, dof: Tensor, dim: int, delta: float) -> Tensor:
    """A lower bound on the truth's least eigenvalue from the ``smallest`` one of scatter / dof, at level δ."""
    return smallest / (1 + (dim / dof).sqrt() + (-2 * math.log(delta) / dof).sqrt()) ** 2
