"""Advice that states its own uncertainty, without a calibration."""

import math

import pandas as pd
import pytest
import torch
from helpers import assert_rate_at_most, assert_same, eye, normal, problem, random_covariance, row_source, seeded, zeros
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_gaussadv import (
    Advice,
    FewShotClassifier,
    Learner,
    LowRank,
    Moments,
    TestAndOptimize,
    TestAndOptimizeMean,
    Trust,
    TrustedAdvice,
)
from torch_gaussadv.common import tensors
from torch_gaussadv.gaussians.covariance import Diagonal, Full
from torch_gaussadv.gaussians.distances import tv_of_shift
from torch_gaussadv.modules import estimator_for
from torch_gaussadv.optimizers.stated import MULTIPLES, stated_candidates
from torch_gaussadv.sklearn import AdvisedCovariance

KINDS = ["mean", "joint"]


def low_rank(*shape, rank=2, seed=0):
    return LowRank(normal(*shape, rank, seed=seed + 50) / 2, normal(*shape, seed=seed + 51).exp() / 4)


def stating(advice, uncertainty):
    return TrustedAdvice(*advice, uncertainty=uncertainty)


def module_for(kind, covariance, **options):
    return TestAndOptimizeMean(covariance=covariance, **options) if kind == "mean" else TestAndOptimize(**options)


def assert_ratio_at_most(errors, reference, limit):
    excess = errors - limit * reference
    assert excess.mean() <= 3 * excess.std() / math.sqrt(len(excess))


@pytest.mark.parametrize("rows", [Diagonal(normal(5).exp()), low_rank(5, seed=1), Full(random_covariance(5))])
def test_the_candidates_are_posterior_means_and_know_their_divergence(rows):
    gap, uncertainty, count = 2 * normal(5, seed=2), low_rank(5), zeros() + 4
    found = stated_candidates(gap, uncertainty, rows, count)
    for effect, multiple in zip(found.effects, MULTIPLES, strict=False):
        prior = multiple * uncertainty.dense()
        assert_close(effect / 2, prior @ torch.linalg.solve(prior + rows.dense() / 4, gap))
    slopes = torch.func.jacrev(lambda x: stated_candidates(x, uncertainty, rows, count).effects / 2)(gap)
    assert_close(found.divergence, slopes.diagonal(dim1=1, dim2=2).sum(-1))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rank", [0, 2])
def test_a_true_statement_nears_the_oracle_and_a_false_one_costs_little(kind, rank):
    dim, n, count = 30, 5, 150
    covariance = low_rank(dim, seed=3).dense()
    true = LowRank(normal(dim, rank, seed=4) / 3, torch.logspace(-3, 0.5, dim).double())
    truth = normal(count, dim, seed=5) @ torch.linalg.cholesky(true.dense()).T
    rows = truth[:, None] + normal(count, n, dim, seed=6) @ torch.linalg.cholesky(covariance).T

    def errors(mean):
        return (mean - truth).square().sum(-1)

    def advised(uncertainty):
        advice = TrustedAdvice(zeros(dim), covariance, uncertainty=uncertainty)
        return errors(module_for(kind, covariance).optimize(rows, advice).mean)

    oracle = errors(rows.mean(1) @ torch.linalg.solve(true.dense() + covariance / n, true.dense()))
    none = advised(None)
    assert none.mean() > 1.5 * oracle.mean()
    assert_ratio_at_most(advised(true), oracle, 1.15)
    assert_ratio_at_most(advised(true.select(list(range(dim))[::-1])), none, 1.25)
    assert_ratio_at_most(advised(zeros(dim)), errors(rows.mean(1)), 1.05)


@pytest.mark.parametrize("kind", KINDS)
def test_a_trust_with_little_evidence_does_not_keep_a_false_statement_alive(kind):
    truth = normal(100, 20)
    rows = truth[:, None] + normal(100, 5, 20, seed=1)
    advice = TrustedAdvice(zeros(20), eye(20), Trust(0.0, 64.0, 0.05), uncertainty=zeros(20))
    means = module_for(kind, eye(20)).optimize(rows, advice).mean, rows.mean(1)
    assert_ratio_at_most(*((mean - truth).square().sum(-1) for mean in means), 1.05)


def test_a_few_columns_that_are_wrongly_sure_do_not_spoil_the_others():
    variances = torch.logspace(-3, 1, 200).double()
    truth = normal(40, 200) * variances.sqrt()
    truth[:, :3] = 30
    rows = truth[:, None] + normal(40, 1, 200, seed=1)
    stated, none = (
        (TestAndOptimizeMean().optimize(rows, TrustedAdvice(zeros(200), uncertainty=x)).mean - truth).square()
        for x in (variances, None)
    )
    assert stated.mean() < 0.8 * none.mean() and stated[:, :3].mean() < 2


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("error", [0.03, 0.1])
def test_bounds_and_intervals_hold_for_advice_that_is_sure_and_wrong(kind, error):
    dim, count = 4, 400
    truth = zeros(count, dim) + error
    moments = Moments.simulate(400, truth, eye(dim), generator=seeded())
    module, advice = estimator_for(kind, delta=0.2), Advice(zeros(dim), eye(dim))
    estimate, without = module(moments, stating(advice, zeros(dim))), module(moments, advice)
    assert not torch.allclose(estimate.mean, without.mean)
    assert_close([estimate.advice_tv_bound, estimate.l1_bound], [without.advice_tv_bound, without.l1_bound])
    # The distance along the line between the two means is a lower bound on the joint one, and the mean's own.
    assert_rate_at_most(tv_of_shift((estimate.mean - truth).norm(dim=-1)) > estimate.tv_bound, 0.2)
    (low, high), plain = estimate.interval(0.9), module(moments, stating(advice, zeros(dim) + math.inf)).interval(0.9)
    assert_rate_at_most((truth < low) | (truth > high), 0.1)
    assert (high - low >= (plain.high - plain.low).amin() - 1e-9).all()


@given(st.sampled_from(KINDS), st.integers(0, 10**6), st.integers(1, 9), st.sampled_from([1, 3, 70]), st.booleans())
def test_the_answer_follows_units_order_batching_and_form(kind, seed, n, dim, compact):
    rows, covariance, uncertainty = (
        normal(2, n, dim, seed=seed),
        low_rank(dim, seed=seed),
        low_rank(2, dim, seed=seed + 2),
    )
    units, order = normal(dim, seed=seed + 1).mul(4).exp(), torch.randperm(dim, generator=seeded(seed)).tolist()

    def mean(rows, covariance, uncertainty):
        covariance = covariance if compact else covariance.dense()
        advice = TrustedAdvice(zeros(dim), covariance, uncertainty=uncertainty)
        return module_for(kind, covariance).optimize(rows, advice).mean

    others = (x.updated(units, zeros(dim, 0)).select(order) for x in (covariance, uncertainty.map(lambda x: x[1])))
    found = mean((rows[1] * units)[:, order], *others) / units[order]
    assert_close(found, mean(rows, covariance, uncertainty)[1, order], atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_reach_the_uncertainty(kind):
    rows, advice = problem(2, n=6)

    def mean(rows, factor, variances):
        return estimator_for(kind).optimize(rows, stating(advice, LowRank(factor, variances))).mean

    inputs = [x.requires_grad_() for x in (rows, normal(4, 1), normal(2, 4).exp())]
    assert torch.autograd.gradcheck(mean, inputs, atol=1e-5, fast_mode=True)
    assert all(x.any() for x in torch.autograd.grad(mean(*inputs).sum(), inputs))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("huge", [1e30, math.inf])
def test_zero_keeps_the_advice_and_a_huge_variance_leaves_the_rows(kind, dtype, huge):
    rows = (normal(4, 40) + 1e3 * (torch.arange(40) >= 30)).to(dtype)
    variances = torch.tensor([0] * 30 + [huge] * 10, dtype=dtype, requires_grad=True)
    mean = estimator_for(kind)(rows, TrustedAdvice(zeros(40), eye(40), uncertainty=variances)).mean
    assert mean[:30].abs().max() < 0.1 and (mean - rows.mean(0))[30:].abs().max() < 0.5
    assert torch.autograd.grad(mean.sum(), variances)[0].isfinite().all()
    along = LowRank(torch.full((40, 1), 1e30), zeros(40))
    mean = estimator_for(kind)(
        rows[:, :30].repeat(1, 2)[:, :40] + 1e3, TrustedAdvice(zeros(40), eye(40), uncertainty=along)
    ).mean
    assert mean.std() < 0.1 and abs(mean.mean() - 1e3) < 0.5


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("uncertainty", "message"),
    [
        (torch.tensor([[1.0, 1, 1], [1, -1, 1]]), r"negative or NaN at batch index \(1,\)"),
        ([1, math.nan, 1], "negative or NaN"),
        (LowRank(zeros(3, 1), -torch.ones(3)), "negative or NaN"),
        (LowRank(zeros(3, 1) + math.inf, zeros(3)), "must be finite"),
        (1.0, "must be variances"),
        (torch.ones(4), "must be variances"),
        (torch.ones(5, 3), "must be variances"),
        (eye(3), "must be variances"),
        (eye(3).repeat(2, 1, 1), "For a matrix"),
        (low_rank(4), "has 4 columns"),
        (low_rank(5, 3), "do not fit"),
    ],
)
def test_a_bad_uncertainty_is_named(kind, uncertainty, message):
    rows, advice = problem(2, dim=3)
    with pytest.raises(ValueError, match=message) as error:
        estimator_for(kind)(rows, stating(advice, uncertainty))
    assert "advice.uncertainty" in str(error.value)


def test_a_matrix_is_not_read_as_the_variances_of_as_many_problems():
    with pytest.raises(ValueError, match="For a matrix"):
        TestAndOptimizeMean()(normal(3, 5, 3), TrustedAdvice(zeros(3), uncertainty=eye(3)))


@pytest.mark.parametrize("kind", KINDS)
def test_weights_gaps_outliers_moments_and_chunks_keep_it(kind, monkeypatch):
    rows, advice = problem(3, n=12)
    advice = stating(advice, low_rank(3, 4))
    expected = estimator_for(kind)(rows, advice)
    assert (expected.mean - estimator_for(kind)(rows, Advice(*advice)).mean).abs().max() > 0.02
    padded = torch.cat([rows, zeros(3, 1, 4) + 1e3], 1)
    weights, gaps = torch.arange(13) < 12, padded.masked_fill(padded == 1e3, math.nan)
    assert_close(estimator_for(kind)(padded, advice, weights=weights).mean, expected.mean)
    assert_close(estimator_for(kind, allow_missing=True)(gaps, advice).mean, expected.mean)
    assert_close(estimator_for(kind, robust=True).optimize(padded, advice).mean, expected.mean)
    if kind == "mean":
        assert_close(estimator_for(kind)(Moments.from_samples(rows), advice).mean, expected.mean)
    monkeypatch.setattr(tensors, "_CPU_CHUNK_NUMBERS", 1)
    assert_same(estimator_for(kind)(rows, advice), expected)


@pytest.mark.parametrize("kind", KINDS)
def test_it_gains_on_rows_with_missing_cells(kind):
    variances = torch.logspace(-3, 1, 20).double()
    truth = normal(60, 20) * variances.sqrt()
    rows = (truth[:, None] + normal(60, 6, 20, seed=1)).masked_fill(normal(60, 6, 20, seed=2) > 1, math.nan)
    module = estimator_for(kind, allow_missing=True)
    stated, none = (
        (module.optimize(rows, TrustedAdvice(zeros(20), eye(20), uncertainty=x)).mean - truth).square().mean()
        for x in (variances, None)
    )
    assert stated < 0.8 * none


def test_labelled_columns_are_matched_also_by_scikit_learn():
    (rows, advice), names, order = problem(n=6), list("abcd"), [2, 0, 3, 1]
    variances, frame = normal(4).mul(2).exp(), pd.DataFrame(rows.numpy(), columns=names).iloc[:, order]
    expected = TestAndOptimize()(rows, stating(advice, variances)).mean[order]
    for uncertainty in (variances, LowRank(zeros(4, 1), variances), pd.Series(variances.numpy(), names)[::-1]):
        labelled = TrustedAdvice(*advice, columns=tuple(names), uncertainty=uncertainty)
        assert_close(TestAndOptimize()(frame, labelled).mean, expected)
        assert_close(AdvisedCovariance(advice=labelled).fit(frame).location_, expected.numpy())


def test_a_wide_mean_that_errs_along_its_rows_own_directions_is_not_shrunk_away():
    generator, dim, rank, n = seeded(0), 300, 60, 20
    directions, truth, scores, noise = (
        torch.randn(40, *shape, generator=generator) for shape in ((rank, dim), (1, rank), (n, rank), (n, dim))
    )
    truth = truth @ directions * (2 / rank) ** 0.5
    rows = truth + scores @ directions * (0.95 / rank) ** 0.5 + noise * 0.05**0.5
    ones = torch.ones(dim)
    advice = TrustedAdvice(0 * ones, LowRank(ones.new_zeros(dim, 0), ones), uncertainty=2 * ones)
    error = (TestAndOptimize().optimize(rows, advice).mean - truth[:, 0]).square().sum()
    assert error < (rows.mean(1) - truth[:, 0]).square().sum()


def test_wide_rows_build_no_matrix(monkeypatch):
    dim = 3000
    monkeypatch.setattr(LowRank, "dense", lambda _: pytest.fail("a matrix was built"))
    monkeypatch.setattr(Diagonal, "dense", lambda _: pytest.fail("a matrix was built"))
    direction = normal(dim, 1)
    advice = TrustedAdvice(
        zeros(dim), LowRank(zeros(dim, 1), zeros(dim) + 1), uncertainty=LowRank(direction, zeros(dim))
    )
    for kind in KINDS:
        mean = estimator_for(kind)(direction.T + normal(5, dim, seed=1), advice).mean
        assert (mean - direction[:, 0]).square().mean() < 0.01 / 5


def test_the_single_projections_the_covariance_and_the_classifier_ignore_it():
    rows, advice = problem(n=6)
    for kind, method in (("mean", "lasso"), ("joint", "sdp"), ("covariance", "blend")):
        module = estimator_for(kind, method=method)
        assert_same(module(rows, stating(advice, zeros(4))), module(rows, advice))
    means, labels = normal(2, 4), torch.arange(6) % 2
    stated, none = (
        FewShotClassifier().fit(rows, labels, TrustedAdvice(means, uncertainty=x)) for x in (means**2, None)
    )
    assert_close(stated.means, none.means)


def test_learn_stops_sooner_when_told_where_the_errors_are_and_is_certified_when_misled():
    dim, module = 400, TestAndOptimizeMean(epsilon=0.3)
    direction = normal(dim, 1) / 4
    truth = direction[:, 0].expand(40, -1)

    def learn(uncertainty):
        generator = seeded()
        advice = TrustedAdvice(zeros(dim), uncertainty=uncertainty)
        estimate = module.learn(lambda n: Moments.simulate(n, truth, generator=generator), advice)
        assert_rate_at_most(tv_of_shift((estimate.mean - truth).norm(dim=-1)) > 0.3, 0.05)
        return estimate.n_samples.double().mean()

    none = learn(None)
    assert learn(LowRank(direction, zeros(dim))) < 0.7 * none and learn(zeros(dim)) <= 1.05 * none


@pytest.mark.parametrize("uncertainty", [normal(4).exp().numpy(), low_rank(4)])
def test_a_learner_keeps_it_in_its_file(uncertainty, tmp_path):
    advice = TrustedAdvice(zeros(4), low_rank(4, seed=7), uncertainty=uncertainty)
    rows, learner = row_source(zeros(4) + 0.3)(9), TestAndOptimize().learner(advice)
    learner.feed(rows)
    learner.save(tmp_path / "run")
    expected = TestAndOptimize()(Moments.from_samples(rows), advice).mean
    assert_close(Learner.load(tmp_path / "run").estimate().mean, expected)
