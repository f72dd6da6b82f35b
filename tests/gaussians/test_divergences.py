import numpy as np
import pytest
import torch
from helpers import eye, normal, random_covariance, standard, zeros
from scipy import stats
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from torch_gaussadv.functional import kl_divergence, total_variation


def on_a_grid(p, q):
    axis = np.linspace(-12, 12, 20001 if len(p[0]) == 1 else 801)
    points = np.stack(np.meshgrid(*[axis] * len(p[0])), -1)
    first, second = (stats.multivariate_normal(*(x.numpy() for x in pair)).pdf(points) for pair in (p, q))
    return np.abs(first - second).sum() * (axis[1] - axis[0]) ** len(p[0]) / 2


def test_kl_matches_torch_and_differentiates():
    p, q = (normal(3, 4), random_covariance(3, 4)), (normal(4, seed=1), random_covariance(4, seed=1))
    assert_close(kl_divergence(p, q), torch.distributions.kl_divergence(MultivariateNormal(*p), MultivariateNormal(*q)))
    assert_close(kl_divergence((p[0], None), q), kl_divergence(MultivariateNormal(p[0], eye(4)), q))
    assert torch.autograd.gradcheck(lambda m, c: kl_divergence((m, (c + c.mT) / 2), q), [x.requires_grad_() for x in p])


@pytest.mark.parametrize(
    ("p", "q", "exact"),
    [
        ((normal(2), random_covariance(2)), (zeros(2), random_covariance(2)), True),
        ((zeros(2), 2.5 * random_covariance(2)), (zeros(2), random_covariance(2)), True),
        ((zeros(1) + 0.7, 0.3 * eye(1)), standard(1), True),
        ((zeros(1), 3 * eye(1)), standard(1), True),
        (standard(2), standard(2), True),
        ((0.3 * normal(2), random_covariance(2)), standard(2), False),
    ],
)
def test_total_variation_matches_integration(p, q, exact):
    result, expected = total_variation(p, q), on_a_grid(p, q)
    assert result.exact == exact and (result.standard_error == 0) == exact
    assert abs(result.value - expected) <= 2e-4 + 4 * result.standard_error
    assert result.upper_bound >= expected - 2e-4


def test_the_standard_error_is_that_of_the_estimate():
    p = (0.3 * normal(5), random_covariance(5))
    results = [
        total_variation(p, standard(5), n_draws=200, generator=torch.Generator().manual_seed(k)) for k in range(200)
    ]
    assert torch.stack([r.value for r in results]).std() == pytest.approx(float(results[0].standard_error), rel=0.3)
