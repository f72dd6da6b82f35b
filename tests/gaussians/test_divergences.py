import numpy as np
import pytest
import torch
from helpers import eye, normal, random_covariance, standard, zeros
from scipy import special, stats
from torch.distributions import Independent, MultivariateNormal, Normal
from torch.testing import assert_close

from torch_gaussadv.functional import kl_divergence, total_variation


def on_a_grid(p, q):
    axis = np.linspace(-12, 12, 1201)
    points = np.stack(np.meshgrid(*[axis] * len(p[0])), -1)
    first, second = (stats.multivariate_normal(*(x.numpy() for x in pair)).pdf(points) for pair in (p, q))
    return np.abs(first - second).sum() * (axis[1] - axis[0]) ** len(p[0]) / 2


def test_kl_matches_torch_and_differentiates():
    p, q = (normal(3, 4), random_covariance(3, 4)), (normal(4, seed=1), random_covariance(4, seed=1))
    assert_close(kl_divergence(p, q), torch.distributions.kl_divergence(MultivariateNormal(*p), MultivariateNormal(*q)))
    assert_close(kl_divergence((p[0], None), q), kl_divergence(MultivariateNormal(p[0], eye(4)), q))
    assert torch.autograd.gradcheck(lambda m, c: kl_divergence((m, (c + c.mT) / 2), q), [x.requires_grad_() for x in p])


@pytest.mark.parametrize(
    ("p", "q"),
    [
        ((normal(2), random_covariance(2)), (zeros(2), random_covariance(2))),
        ((zeros(2), 2.5 * random_covariance(2)), (zeros(2), random_covariance(2))),
        ((0.3 * normal(2), random_covariance(2)), standard(2)),
        ((normal(2), random_covariance(2, seed=1)), (zeros(2), random_covariance(2))),
        (standard(2), standard(2)),
    ],
)
def test_total_variation_matches_integration_in_the_plane(p, q):
    result = total_variation(p, q, n_draws=10, generator=torch.Generator())
    assert result.exact and result.standard_error == 0
    assert float(result.value) == pytest.approx(on_a_grid(p, q), abs=2e-5)


def assert_within_the_stated_accuracy(result, expected):
    assert np.allclose(result.value, expected, rtol=1e-5, atol=0) and (result.upper_bound.numpy() >= expected).all()


def test_total_variation_on_the_line_where_the_integrand_keeps_turning():
    size = torch.logspace(-4, 1.3, 4000, dtype=torch.float64)
    shift, ratio = size * normal(4000) ** 3, (size * normal(4000, seed=1)).clamp(-25, 25).exp()
    result = total_variation((shift[:, None], ratio[:, None, None]), standard(1))
    # The densities cross at the two roots of a quadratic.
    shift, ratio = shift.numpy(), ratio.numpy()
    constant = -(shift**2 + ratio * np.log(ratio))
    far = -shift - np.copysign(np.sqrt(shift**2 - (ratio - 1) * constant), shift)
    gaps = [stats.norm.cdf(x, shift, ratio**0.5) - stats.norm.cdf(x) for x in (far / (ratio - 1), constant / far)]
    assert_within_the_stated_accuracy(result, np.abs(gaps[0] - gaps[1]))


@pytest.mark.parametrize("dim", [2, 3, 10, 3000])
def test_total_variation_of_a_rescaling_is_that_of_two_chi_squares(dim):
    ratio = (torch.logspace(-7, 1.2, 40, dtype=torch.float64) / dim**0.5).exp()
    scaled, plain = (Independent(Normal(zeros(dim), x), 1) for x in (ratio.sqrt()[:, None], 1.0))
    crossing = dim * ratio * ratio.log() / (ratio - 1)
    expected = stats.chi2.cdf(crossing, dim) - stats.chi2.cdf(crossing / ratio, dim)
    assert_within_the_stated_accuracy(total_variation(scaled, plain), expected)
    assert_within_the_stated_accuracy(total_variation(plain, scaled), expected)


def test_total_variation_of_a_shift_and_at_the_extremes():
    distance = torch.logspace(-12, 1.5, 50, dtype=torch.float64)
    shift = distance[:, None] * torch.tensor([0.6, 0.8]).double()
    for covariance in (None, eye(2)):
        result = total_variation((shift, covariance), (zeros(2), None))
        assert_within_the_stated_accuracy(result, special.erf(distance.numpy() / 8**0.5))
    for far in ((zeros(2) + 1e100, eye(2)), (zeros(2), 1e-200 * eye(2)), (zeros(2), 1e200 * eye(2))):
        assert float(total_variation(far, standard(2)).value) == pytest.approx(1, abs=1e-5)
    assert total_variation((zeros(0, 2), eye(2)), standard(2)).value.shape == (0,)
