"""Bounds at the limits of float64: tiny δ and ε, huge counts, and ill-conditioned truths."""

import math

import mpmath
import pytest
import torch
from helpers import assert_rate_at_most, eye, normal, seeded, standard, zeros
from scipy import special

from torch_gaussadv import Advice, Moments, TestAndOptimize, advice_free_samples
from torch_gaussadv.gaussians.covariance import Full
from torch_gaussadv.gaussians.distances import largest_tv
from torch_gaussadv.gaussians.gaussian import Gaussian
from torch_gaussadv.modules import estimator_for
from torch_gaussadv.testers.between import bhattacharyya, rounding_cost
from torch_gaussadv.testers.covariance_bounds import log_moment
from torch_gaussadv.testers.mean_bounds import noncentrality_bound

DIM = 10


@pytest.mark.parametrize("delta", [1e-12, 1e-30, 1e-47, 1e-50, 1e-100, 1e-300])
def test_the_means_bound_holds_at_any_delta(delta):
    """In one dimension, P(|z| ≤ r) = Φ(r − θ) − Φ(−r − θ)."""
    seen = torch.logspace(-1, 2.5, 200).double()
    theta = noncentrality_bound(seen.square(), 1, delta).sqrt()
    upper, lower = (torch.from_numpy(special.log_ndtr((x - theta).numpy())) for x in (seen, -seen))
    assert (upper + (-(lower - upper).exp()).log1p() <= math.log(delta)).all()


@pytest.mark.parametrize("size", [12, 70, 10**4, 10**14, 10**18])
@pytest.mark.parametrize("t", [-0.1, 0.001, 0.4])
def test_the_log_moment_keeps_its_digits(t, size):
    with mpmath.workdps(50):
        dof, tilt = mpmath.mpf(float(size - 1)), mpmath.mpf(t)
        h = tilt * size / 2
        gammas = sum(mpmath.loggamma((dof - j) / 2 + h) - mpmath.loggamma((dof - j) / 2) for j in range(DIM))
        expected = h * DIM * (1 - mpmath.log(size // 2)) + gammas - DIM * (size // 2 + h) * mpmath.log1p(tilt)
    found = log_moment(*torch.tensor([t, float(dof), size], dtype=torch.float64), DIM)
    assert float(found) == pytest.approx(float(expected), abs=1e-10)


@pytest.mark.parametrize("unit", [1, 1e8])
@pytest.mark.parametrize("n", [10**14, 10**15, 10**17])
def test_the_advices_bound_holds_on_huge_counts(n, unit):
    excess, truth = 10 / n**0.5, unit**2 * eye(DIM)
    advised = truth.clone()
    advised[0, 0] *= 1 + excess
    moments = Moments.simulate(n, zeros(200, DIM), truth, generator=seeded())
    estimate = TestAndOptimize()(moments, Advice(zeros(DIM), advised))
    # To first order, that is the total variation between two variances.
    assert_rate_at_most(estimate.advice_tv_bound < excess / math.sqrt(math.tau * math.e), 0.05)
    assert estimate.advice_tv_bound.max() < 1e-6


@pytest.mark.parametrize("size", [1e-4, 1e-2, 0.1, 2])
def test_the_cost_of_rounding_is_a_close_bound(size):
    factor, change = normal(50, 4, 8), normal(50, 4, 4, seed=1)
    before = Gaussian(zeros(4), Full(factor @ factor.mT))
    moved = (eye(4) + size * change / 10) @ factor
    after = Gaussian(size * normal(50, 4, seed=2) / 10, Full(moved @ moved.mT))
    cost, distance = rounding_cost(before, after), bhattacharyya(before, after)
    assert (cost >= largest_tv(distance.low)).all() and not rounding_cost(before, before).any()
    assert size > 0.01 or (cost <= 1.05 * largest_tv(distance.high)).all()


@pytest.mark.parametrize("kind", ["covariance", "joint"])
@pytest.mark.parametrize(("epsilon", "digits"), [(1e-6, 0), (1e-7, 0), (0.1, 8), (0.1, 11)])
def test_learning_in_float64_ends_within_epsilon(epsilon, digits, kind):
    rotation, generator = torch.linalg.qr(normal(DIM, DIM)).Q, seeded()
    truth = (rotation * torch.logspace(0, digits, DIM).double()) @ rotation.T
    estimate = estimator_for(kind, epsilon=epsilon).learn(
        lambda n: Moments.simulate(n, zeros(20, DIM), truth, generator=generator), Advice(zeros(DIM) + 1, 2 * eye(DIM))
    )
    assert (estimate.tv_bound <= epsilon).all()
    assert estimate.n_samples.max() <= 1.03 * advice_free_samples(kind, DIM, epsilon)


def test_a_count_is_only_refused_where_it_is_past_the_limit():
    assert advice_free_samples("joint", DIM, 1e-7) * 10**2 > 2**53
    with pytest.raises(ValueError, match="past 2"):
        TestAndOptimize(epsilon=1e-8).learner(standard(DIM))
