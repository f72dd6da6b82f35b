"""Test: bound the error of a candidate that was fixed before these rows were seen. All input is float64.

The first three bounds are on the Bhattacharyya distance from the truth.
"""

from scipy import special
from torch import Tensor

from ...data.sums import Sums
from ...gaussians.covariance import Full
from ...gaussians.gaussian import Gaussian
from ...testers.between import gaussian_kl
from ...testers.covariance_bounds import candidate_bound, covariance_l1_bound


def bound_gaussian(sums: Sums, candidate: Gaussian[Full], delta: float) -> Tensor:
    """For a candidate with a mean of its own."""
    return _bound(sums, candidate, sums.n, delta)


def bound_with_empirical_mean(sums: Sums, covariance: Full, centred: bool, delta: float) -> Tensor:
    """The same for a covariance together with the empirical mean of these rows or more, or with zero if ``centred``."""
    return _bound(sums, Gaussian(sums.mean, covariance), sums.n if centred else sums.n - 2, delta)


def bound_with_true_mean(sums: Sums, covariance: Full, delta: float) -> Tensor:
    """The same for a covariance together with the truth's own mean."""
    return _bound(sums, Gaussian(sums.mean, covariance), sums.dof, delta)


def _bound(sums: Sums, candidate: Gaussian[Full], size: Tensor, delta: float) -> Tensor:
    kl = gaussian_kl(sums.empirical, candidate, sums.n / size)
    return candidate_bound(kl, sums.dof, size, sums.mean.shape[-1], delta)


def bound_l1(whitened: Sums, with_mean: bool, delta: float, singular: bool = False) -> Tensor:
    """On the ℓ1 error of the advice that has ``whitened`` the rows. ``with_mean`` adds its mean's, at δ/2 each."""
    bound, variance = covariance_l1_bound(whitened.scatter, whitened.dof, delta / (1 + with_mean), singular)
    if not with_mean:
        return bound
    quantile = -float(special.ndtri(delta / 4 / variance.shape[-1]))
    return bound + (whitened.mean.abs() + quantile * (variance / whitened.n[..., None]).sqrt()).sum(-1)
