"""What the estimators compute, and the invariants that they keep."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import KINDS, METHODS, assert_same, eye, normal, problem, random_covariance, seeded, standard, zeros
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Lasso
from torch.testing import assert_close

from torch_gaussadv import (
    Advice,
    Moments,
    Outcome,
    TestAndOptimize,
    TestAndOptimizeCovariance,
    TestAndOptimizeMean,
    Trust,
    TrustedAdvice,
)
from torch_gaussadv.functional import Whitening, bound_advice, estimate_gaussian, kl_divergence
from torch_gaussadv.modules import estimator_for

seeds, methods = st.integers(0, 10**6), st.sampled_from(METHODS)


def test_lasso_is_scikit_learns_on_stacked_identities():
    rows = normal(6, 8) + torch.arange(8) / 4
    expected = Lasso(alpha=0.05, fit_intercept=False, tol=1e-12).fit(np.tile(np.eye(8), (6, 1)), rows.flatten()).coef_
    estimate = TestAndOptimizeMean(method="lasso", radius=float(np.abs(expected).sum()))(rows, zeros(8))
    np.testing.assert_allclose(estimate.mean, expected, atol=1e-9)


@pytest.mark.parametrize("solver", ["native", "cvxpylayers"])
def test_sdp_method_is_the_papers_program(solver):
    rows, matrix = normal(7, 3) * 1.5, cp.Variable((3, 3), symmetric=True)
    objective = sum(cp.sum_squares(matrix - np.outer(y, y)) for y in rows.numpy())
    cp.Problem(cp.Minimize(objective), [cp.sum(cp.abs(matrix - np.eye(3))) <= 2, matrix >> 0.9 * np.eye(3)]).solve()
    module = TestAndOptimizeCovariance(method="sdp", radius=2.0, floor=0.9, assume_centered=True, solver=solver)
    np.testing.assert_allclose(module(rows, eye(3)).covariance, matrix.value, atol=1e-4)


@pytest.mark.parametrize(("kind", "method"), [("mean", "lasso"), ("covariance", "sdp"), ("joint", "sdp")])
def test_a_radius_chosen_from_the_data_pays_on_sparse_errors(kind, method):
    mean, covariance = 2.0 * (torch.arange(20) == 0).double(), eye(20)
    covariance[0, 1] = covariance[1, 0] = 0.5 * (kind != "mean")
    moments = Moments.simulate(400, mean.expand(50, 20), covariance, generator=seeded())
    estimate = estimator_for(kind, method=method)(moments, standard(20))
    plain = (moments.mean, None if kind == "mean" else moments.covariance)
    assert kl_divergence((mean, covariance), estimate).mean() < 0.5 * kl_divergence((mean, covariance), plain).mean()


@pytest.mark.parametrize("kind", KINDS)
def test_outcomes(kind):
    dim = 40
    mean, covariance = zeros(3, dim), eye(dim).repeat(3, 1, 1)
    mean[1, 0], mean[2] = 5, 5 * normal(dim)
    if kind != "mean":
        covariance[1, 0, 0], covariance[2] = 4, torch.linalg.matrix_power(random_covariance(dim), 3)
    estimate = estimator_for(kind)(Moments.simulate(50_000, mean, covariance, generator=seeded()), standard(dim))
    assert estimate.outcome.tolist() == [Outcome.ACCEPTED, Outcome.REFINED, Outcome.DISCARDED]


@given(seeds, methods, st.integers(1, 40))
def test_the_answer_follows_shifts_units_and_column_order(seed, choice, n):
    (rows, advice), (kind, method) = problem(n=n, dim=5, seed=seed), choice
    shift, order = 10 * normal(5, seed=seed + 2), torch.randperm(5, generator=seeded(seed))
    unit = torch.logspace(-6, 6, 5, dtype=torch.float64)
    base = estimator_for(kind, method=method)(rows, advice)
    moved = Advice(((advice.mean + shift) * unit)[order], (advice.covariance * unit.outer(unit))[order][:, order])
    known = {"covariance": unit[order] ** 2} if kind == "mean" else {}
    other = estimator_for(kind, method=method, **known)(((rows + shift) * unit)[:, order], moved)
    assert_close(other.mean / unit[order], (base.mean + shift)[order], atol=1e-6, rtol=0)
    assert_close(
        other.covariance / unit.outer(unit)[order][:, order], base.covariance[order][:, order], atol=1e-6, rtol=1e-6
    )
    for name in ("tv_bound", "advice_tv_bound", "l1_bound"):
        assert_close(getattr(other, name), getattr(base, name), atol=1e-5, rtol=1e-5)


@given(seeds, methods, st.integers(1, 20))
def test_batched_equals_looped(seed, choice, n):
    (rows, advice), module = problem(2, 2, n=n, seed=seed), estimator_for(choice[0], method=choice[1])
    batched, single = module(rows, advice), module(rows[1, 0], Advice(advice.mean[1, 0], advice.covariance[1, 0]))
    for name in ("mean", "covariance", "tv_bound", "advice_tv_bound", "l1_bound", "outcome"):
        assert_close(getattr(batched, name)[1, 0], getattr(single, name))


@given(seeds, st.sampled_from(METHODS[2:]), st.integers(1, 12), st.integers(1, 8), st.floats(-6, 6), st.booleans())
def test_covariances_are_positive_definite_however_wrong_the_advice(seed, choice, n, dim, power, single):
    rows, advice = problem(n=n, dim=dim, seed=seed)
    rows = rows * 10 ** (power * normal(dim, seed=seed).tanh())
    estimate = estimator_for(choice[0], method=choice[1])(rows.float() if single else rows, advice)
    assert estimate.distribution().log_prob(estimate.mean).isfinite()


@pytest.mark.parametrize(("kind", "method"), METHODS)
@pytest.mark.parametrize("n", [4, 14])
@pytest.mark.parametrize("spectrum", [(1, 1, 1, 1, 1), (2, 2, 2, 2, 2), (0.5, 1, 1, 2, 2)])
def test_gradients_match_finite_differences_at_repeated_eigenvalues(kind, method, n, spectrum):
    rotation = torch.linalg.qr(normal(5, 5)).Q if spectrum[0] == 0.5 else eye(5)
    inputs = normal(n, 5, seed=3), 0.5 * normal(5, seed=4), (rotation * torch.tensor(spectrum)) @ rotation.T

    def run(rows, mean, covariance):
        estimate = estimator_for(kind, method=method)(rows, Advice(mean, (covariance + covariance.T) / 2))
        assert not any(
            bound.requires_grad for bound in (estimate.tv_bound, estimate.advice_tv_bound, estimate.l1_bound)
        )
        return torch.cat([estimate.mean, estimate.covariance.flatten()])

    assert torch.autograd.gradcheck(run, [x.requires_grad_() for x in inputs], atol=1e-5, fast_mode=True)


def test_whitening_is_the_symmetric_root_when_the_diagonal_is_constant():
    covariance = 3 * torch.corrcoef(normal(4, 9))
    whitening = Whitening.of(covariance)
    assert_close(whitening.inverse, whitening.inverse.T)
    assert_close(whitening.inverse @ whitening.inverse, covariance)
    assert_close(whitening.scatter(covariance), eye(4))


def test_a_known_covariance_is_the_same_as_whitening_by_hand():
    (rows, advice), whitening = problem(), Whitening.of(random_covariance(4, seed=5))
    plain = TestAndOptimizeMean()(rows, advice.mean)
    known = TestAndOptimizeMean(covariance=whitening.covariance)(
        whitening.restore_vector(rows), whitening.restore_vector(advice.mean)
    )
    assert_close(known.mean, whitening.restore_vector(plain.mean))
    assert_close(known.tv_bound, plain.tv_bound)
    assert_close(known.distribution().covariance_matrix, whitening.covariance)


def test_trust_moves_the_estimate_and_travels_with_the_advice():
    rows, advice = normal(8, 4), standard(4)
    low, high = (TestAndOptimize()(rows, advice, trust=Trust(worth, worth, 0.1)) for worth in (0.1, 1000.0))
    assert kl_divergence(high, advice) < kl_divergence(low, advice) / 5
    assert_same(estimate_gaussian(rows, TrustedAdvice(*advice, Trust(1000.0, 1000.0, 0.1))), high)
    with pytest.raises(ValueError, match="trust.mean"):
        TestAndOptimize()(rows, advice, trust=Trust(-1.0, 1.0))


def test_misplaced_trust_is_overruled_by_enough_samples():
    mean, covariance = 20 + zeros(6), random_covariance(6)
    moments = Moments.simulate(5000, mean.expand(100, 6), covariance, generator=seeded())
    estimate = TestAndOptimize()(moments, standard(6), trust=Trust(100.0, 1000.0, 0.25))
    plain = kl_divergence((mean, covariance), (moments.mean, moments.covariance)).mean()
    assert kl_divergence((mean, covariance), estimate).mean() < 1.2 * plain


@pytest.mark.parametrize("kind", KINDS)
def test_optimize_and_the_testers_agree_with_the_forward_call(kind):
    rows, advice = problem(3, n=200)
    module = estimator_for(kind)
    estimate, fit, bounds = module(rows, advice), module.optimize(rows, advice), bound_advice(rows, advice, kind)
    assert_close(fit.mean, estimate.mean)
    assert_close(bounds.l1_bound, estimate.l1_bound)
    assert_close(bounds.tv_bound, estimate.advice_tv_bound, atol=0.05 * (kind == "covariance"), rtol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epsilon": 0}, "epsilon"),
        ({"delta": 1.5}, "delta"),
        ({"method": "sdp"}, "method"),
        ({"radius": 1}, "only applies"),
        ({"eta": 0.1}, "only applies"),
    ],
)
def test_bad_options_are_refused_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        TestAndOptimizeMean(**options)


@pytest.mark.parametrize("kind", KINDS)
def test_any_argument_may_widen_the_batch(kind):
    (rows, advice), worth = problem(1), torch.tensor([1.0, 10.0, 100.0])
    wider = Advice(advice.mean.expand(3, -1), advice.covariance)
    for chosen, trust in ((advice, Trust(worth, worth)), (wider, Trust(100.0, 100.0))):
        batched, last = (
            estimator_for(kind)(rows, a, trust=t) for a, t in ((chosen, trust), (advice, Trust(100.0, 100.0)))
        )
        assert_close(batched.mean[-1], last.mean[0])
        assert_close(batched.covariance[-1], last.covariance[0])


def test_the_lassos_own_radius_is_smooth_and_pays_whether_errors_are_few_or_none():
    module, steps = TestAndOptimizeMean(method="lasso"), torch.linspace(0, 6, 601).double()
    walk = module.optimize((normal(8) * steps[:, None])[:, None], zeros(8)).mean
    assert walk.diff(dim=0).norm(dim=-1).max() < 5 * normal(8).norm() * steps[1]
    for truth, most in ((zeros(24), 0.1), (10.0 * (torch.arange(24) == 0), 0.3), (zeros(24) + 2, 1.05)):
        errors = module.optimize((truth + normal(2000, 24))[:, None], zeros(24)).mean - truth
        assert errors.square().mean() < most
