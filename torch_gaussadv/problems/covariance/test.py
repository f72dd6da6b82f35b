"""Test: bound the error of a candidate that was fixed before these rows were seen. All input is float64.

The first three bounds are on the Bhattacharyya distance from the truth.
"""

from scipy import special
from torch import Tensor

from ...common.linalg import matvec
from ...common.tensors import exact
from ...gaussians.covariance import Full
from ...gaussians.gaussian import Gaussian
from ...sums import Sums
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


def bound_covariance_l1(sums: Sums, advised: Full, delta: float) -> Tensor:
    """On the ℓ1 error of an advised covariance, in the coordinates that it whitens."""
    whitener = exact(advised.whitening.matrix)
    bound, _ = covariance_l1_bound(whitener @ sums.scatter @ whitener.mT, sums.dof, delta)
    return bound


def bound_joint_l1(sums: Sums, advice: Gaussian[Full], delta: float) -> Tensor:
    """On the sum of that and the ℓ1 error of the advised mean, at δ/2 each."""
    whitener = exact(advice.covariance.whitening.matrix)
    bound, variance = covariance_l1_bound(whitener @ sums.scatter @ whitener.mT, sums.dof, delta / 2)
    shift = matvec(whitener, sums.mean - exact(advice.mean))
    quantile = -float(special.ndtri(delta / 4 / shift.shape[-1]))
    return bound + (shift.abs() + quantile * (variance / sums.n[..., None]).sqrt()).sum(-1)
