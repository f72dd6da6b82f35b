"""Weights, missing cells and outliers."""

import math

import pytest
import torch
from helpers import KINDS, METHODS, assert_same, calibration_for, normal, problem, seeded, standard, zeros
from hypothesis import given
from hypothesis import strategies as st
from sklearn.covariance import MinCovDet
from torch.testing import assert_close

from torch_gaussadv import Advice, ModelMismatchWarning, Moments, TestAndOptimize, Violation
from torch_gaussadv.functional import kl_divergence
from torch_gaussadv.modules import estimator_for

counts = st.lists(st.integers(0, 3), min_size=2, max_size=9).filter(any)


def assert_same_gaussian(a, b):
    assert_close((a.mean, a.covariance, *a.interval(), a.n_samples), (b.mean, b.covariance, *b.interval(), b.n_samples))


def chain(dim, correlation=0.8):
    index = torch.arange(dim)
    return correlation ** (index[:, None] - index).abs().double()


@given(st.sampled_from(METHODS), counts, st.sampled_from([6, 120]), st.booleans(), st.booleans())
def test_a_weight_counts_as_that_many_copies(choice, weights, dim, robust, calibrated):
    kind, method = choice
    dim = dim if method == "blend" and sum(weights) <= 20 else 6
    rows, advice = problem(n=len(weights), dim=dim)
    advice = calibration_for()(advice) if calibrated and dim == 6 else advice
    module = estimator_for(kind, method=method, robust=robust, validate=False)
    weights = torch.tensor(weights)
    weighted = module(rows.masked_fill(weights[:, None] == 0, math.nan), advice, weights=weights)
    assert_same_gaussian(weighted, module(rows.repeat_interleave(weights, 0), advice))
    assert weighted.tv_bound == 1 or weights.max() == 1


@pytest.mark.parametrize("kind", KINDS)
def test_empty_rows_pad_groups_and_keep_their_bounds(kind):
    rows, advice = problem(3, n=200)
    rows[0, 120:] = rows[1, ::3] = math.nan
    rows[2, 5, 1] = math.nan
    module = estimator_for(kind, allow_missing=True)
    whole = module(rows, advice)
    for i in (0, 1):
        alone = estimator_for(kind)(rows[i][~rows[i, :, 0].isnan()], advice.map(lambda x, i=i: x[i]))
        assert_same(whole[i], alone)
        assert alone.tv_bound < 1
    assert whole.tv_bound[2] == 1 and whole.n_samples.tolist() == [120, 133, 200]


def test_padded_groups_are_checked_too():
    rows = normal(2, 600, 3)
    rows[0] = rows[0] ** 3
    rows[0, 500:] = math.nan
    with pytest.warns(ModelMismatchWarning, match="heavy"):
        assert TestAndOptimize(allow_missing=True)(rows, standard(3)).violation.tolist() == [Violation.HEAVY_TAILS, 0]


@pytest.mark.parametrize("dim", [12, 96])
def test_missing_cells_cost_less_than_half_of_the_rows(dim):
    truth = Advice(zeros(dim) + 0.3, chain(dim))
    rows = truth.mean + normal(24, 20, dim) @ torch.linalg.cholesky(truth.covariance).T
    gaps = rows.masked_fill(torch.rand(rows.shape, generator=seeded()) < 0.2, math.nan)
    module = TestAndOptimize(allow_missing=True)
    whole, missing, half = (kl_divergence(truth, module(x, standard(dim))).mean() for x in (rows, gaps, rows[:, :10]))
    assert missing - whole < 0.75 * (half - whole)


def test_many_rows_with_missing_cells_find_the_truth():
    rows = normal(4000, 4) @ torch.linalg.cholesky(chain(4)).T
    # Missing at random, but not completely: the observed cells' own mean is biased.
    rows[:, 1] = rows[:, 1].masked_fill(rows[:, 0] > 0.5, math.nan)
    estimate = TestAndOptimize(allow_missing=True)(rows, standard(4))
    assert_close((estimate.mean, estimate.covariance), (zeros(4), chain(4)), atol=0.09, rtol=0)


@pytest.mark.parametrize("kind", KINDS)
@given(st.integers(0, 10**6), st.integers(1, 6), st.floats(0, 0.9), st.booleans(), st.booleans())
def test_any_pattern_gives_a_gaussian_and_finite_gradients(kind, seed, n, share, robust, calibrated):
    rows, advice = problem(n=n, dim=6, seed=seed)
    gaps = torch.rand(rows.shape, generator=seeded(seed)) < share
    gaps[:, 0], gaps[0, 1] = True, False
    rows = rows.masked_fill(gaps, math.nan).requires_grad_()
    advice = calibration_for()(advice) if calibrated else advice
    estimate = estimator_for(kind, allow_missing=True, robust=robust, validate=False)(rows, advice)
    (gradient,) = torch.autograd.grad(estimate.log_prob(zeros(6)), rows)
    assert gradient.isfinite().all() and not gradient[gaps].any()
    assert not any(x.isnan().any() for x in (*estimate.interval(), estimate.p_value(rows)))


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_with_missing_cells_and_weights(kind):
    rows, advice = problem(n=7)
    gaps = normal(7, 4, seed=3) > 0.8

    def run(rows, weights):
        module = estimator_for(kind, allow_missing=True, robust=True)
        estimate = module(rows.masked_fill(gaps, math.nan), advice, weights=weights)
        return torch.cat([estimate.mean, estimate.covariance.flatten()])

    inputs = [x.requires_grad_() for x in (rows, normal(7, seed=4).sigmoid() + 0.7)]
    assert torch.autograd.gradcheck(run, inputs, atol=1e-5, fast_mode=True)


@pytest.mark.parametrize(("n", "dim"), [(17, 8), (100, 10), (17, 96)])
@pytest.mark.parametrize("spoil", [lambda x: 30 * x, lambda x: x + 1e8], ids=["scattered", "clustered"])
def test_robustness_costs_little_and_ignores_gross_outliers(n, dim, spoil):
    truth = Advice(zeros(dim), chain(dim))
    rows = normal(40, n, dim) @ torch.linalg.cholesky(truth.covariance).T
    dirty = torch.cat([spoil(rows[:, : round(0.06 * n)]), rows[:, round(0.06 * n) :]], 1)
    robust = TestAndOptimize(robust=True, validate=False)
    plain = kl_divergence(truth, TestAndOptimize()(rows, standard(dim))).mean()
    assert kl_divergence(truth, robust(rows, standard(dim))).mean() <= 1.15 * plain
    errors = kl_divergence(truth, robust(dirty, standard(dim)))
    assert errors.mean() <= 1.5 * plain
    if n > 2 * dim + 1:
        peers = [MinCovDet(random_state=0).fit(x) for x in dirty[:4].numpy()]
        assert errors[:4].sum() < sum(kl_divergence(truth, (x.location_, x.covariance_)) for x in peers)


def test_bad_input_is_named():
    rows, advice = problem(2)
    for weights, message in ((-torch.ones(30), "at least 0"), (zeros(2, 30), "n = 0"), (torch.ones(29), "do not fit")):
        with pytest.raises(ValueError, match=message):
            TestAndOptimize()(rows, advice, weights=weights)
    with pytest.raises(ValueError, match="rows themselves"):
        TestAndOptimize(robust=True)(Moments.from_samples(rows), advice)
    rows[1, 2, 3] = math.nan
    for kind in KINDS:
        with pytest.raises(ValueError, match=r"NaN at index \(1, 2, 3\).*allow_missing=True"):
            estimator_for(kind)(rows, advice)
    with pytest.raises(ValueError, match="inf at index"):
        TestAndOptimize(allow_missing=True)(rows.nan_to_num(math.inf), advice)
