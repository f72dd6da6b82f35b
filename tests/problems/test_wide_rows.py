"""Rows with far more columns than there are rows, and batches that are worked through in chunks."""

import math

import pytest
import torch
from helpers import KINDS, assert_mean_near, assert_same, eye, normal, problem, seeded, standard, zeros
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_gaussadv import Advice, Learner, LowRank, Moments, TestAndOptimize, Trust
from torch_gaussadv.common import tensors
from torch_gaussadv.common.linalg import outer
from torch_gaussadv.functional import kl_divergence
from torch_gaussadv.gaussians.covariance import Full
from torch_gaussadv.gaussians.low_rank import Updated
from torch_gaussadv.modules import estimator_for
from torch_gaussadv.problems import chunks


def low_rank(*batch, dim, rank=3, seed=0):
    return LowRank(normal(*batch, dim, rank, seed=seed + 50) / 2, normal(*batch, dim, seed=seed + 51).mul(0.3).exp())


def truths(dim):
    index, spikes = torch.arange(dim), normal(dim, 3, seed=5)
    return {
        "exact": eye(dim),
        "chain": 0.9 ** (index[:, None] - index).abs().double(),
        "spikes": eye(dim) + spikes @ spikes.T,
        "columns": torch.diag(normal(dim, seed=6).exp()),
        "pairs": eye(dim).index_put((index, index ^ 1), torch.tensor(0.6).double()),
    }


@pytest.mark.parametrize(("n", "dim"), [(2, 64), (6, 64), (10, 128), (15, 200)])
@pytest.mark.parametrize("name", truths(2))
def test_the_span_and_the_matrix_give_about_the_same(name, n, dim, monkeypatch):
    truth = Advice(zeros(dim) + 0.2, truths(dim)[name])
    rows = truth.mean + normal(12, n, dim) @ torch.linalg.cholesky(truth.covariance).T
    wide = TestAndOptimize()(rows, standard(dim))
    # A batch mate with more rows than columns needs matrices.
    monkeypatch.setattr(chunks, "most_wide_rows", lambda _: 0)
    monkeypatch.setattr(tensors, "_CPU_CHUNK_NUMBERS", 2**40)
    dense = TestAndOptimize(validate=False)([*rows, normal(dim + 1, dim)], standard(dim))[:-1]
    assert isinstance(wide.gaussian.covariance, Updated) and isinstance(dense.gaussian.covariance, Full)
    assert_close(kl_divergence(truth, wide).mean(), kl_divergence(truth, dense).mean(), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"allow_missing": True}])
@pytest.mark.parametrize("kind", ["covariance", "joint"])
def test_nothing_builds_a_matrix(kind, options):
    # One matrix of this size would take 29 GB.
    dim = 60_000
    factor = normal(dim, 2).float().requires_grad_()
    rows = normal(2, 4, dim, seed=1).float()
    gaps = rows.masked_fill(rows > 2, math.nan)
    advice = Advice(torch.zeros(dim), LowRank(factor, torch.ones(dim)))
    estimate = estimator_for(kind, **options)(gaps if "allow_missing" in options else rows, advice)
    assert_close(estimate.log_prob(rows[:, :1])[:, 0], estimate.distribution().log_prob(rows[:, 0]), rtol=1e-3, atol=0)
    assert all(
        x.isfinite().all()
        for x in (estimate.interval()[0].nan_to_num(), estimate.p_value(gaps), estimate[1].fill(gaps[0]))
    )
    assert torch.autograd.grad(estimate.log_prob(rows).sum(), factor)[0].isfinite().all()
    assert (estimate.tv_bound == 1).all() and estimate.mean.dtype == torch.float32


@pytest.mark.parametrize("trust", [None, Trust(3.0, 20.0, 0.5)])
@pytest.mark.parametrize("orthogonal", [False, True])
@pytest.mark.parametrize(("kind", "options"), [("joint", {}), ("covariance", {"assume_centered": True})])
def test_gradients_match_finite_differences(kind, options, orthogonal, trust):
    covariance = low_rank(dim=64)
    rows = (
        covariance.restore(9 * torch.linalg.qr(normal(64, 5)).Q.T) if orthogonal else normal(5, 64) + 2 * normal(5, 1)
    )

    def run(rows, mean, factor, diagonal):
        estimate = estimator_for(kind, **options)(rows, Advice(mean, LowRank(factor, diagonal)), trust=trust)
        return torch.cat([estimate.mean, estimate.covariance[:3].flatten()])

    inputs = [x.clone().requires_grad_() for x in (rows, normal(64, seed=2) / 3, covariance.factor, covariance.noise)]
    assert torch.autograd.gradcheck(run, inputs, atol=1e-5, fast_mode=True)


@given(st.integers(0, 10**6), st.integers(1, 16), st.booleans())
def test_the_answer_follows_units_order_and_batching(seed, n, compact):
    rows, covariance = normal(2, n, 64, seed=seed) + 2 * normal(2, n, 1), low_rank(2, dim=64, seed=seed)
    units, order = normal(64, seed=seed + 1).mul(5).exp(), torch.randperm(64, generator=seeded(seed))
    other = LowRank((covariance.factor * units[:, None])[1, order], (covariance.noise * units**2)[1, order])
    forms = (covariance, other) if compact else (covariance.dense(), other.dense())
    expected = TestAndOptimize()(rows, Advice(zeros(64), forms[0]))[1]
    estimate = TestAndOptimize()((rows * units)[1][:, order], Advice(zeros(64), forms[1]))
    assert_close(estimate.mean / units[order], expected.mean[order], atol=1e-6, rtol=1e-6)
    assert_close(estimate.covariance / outer(units[order]), expected.covariance[order][:, order], atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize(
    "rows", [zeros(4, 64), normal(1, 64).repeat(4, 1), normal(2, 64).repeat(2, 1), normal(4, 64) + 1e9]
)
def test_degenerate_rows_give_a_usable_estimate(rows):
    rows = rows.clone().requires_grad_()
    estimate = TestAndOptimize()(rows, standard(64), trust=Trust(2.0, 10.0))
    assert torch.linalg.eigvalsh(estimate.covariance).min() > 0
    assert torch.autograd.grad(estimate.log_prob(zeros(64)), rows)[0].isfinite().all()


def test_the_distribution_of_a_wide_result_is_a_multivariate_normal():
    estimate = TestAndOptimize()(normal(2, 4, 64) + 3 * normal(2, 4, 1), standard(64))
    lazy, plain = estimate.distribution(), torch.distributions.MultivariateNormal(estimate.mean, estimate.covariance)
    assert_close((lazy.log_prob(normal(3, 2, 64)), lazy.entropy()), (plain.log_prob(normal(3, 2, 64)), plain.entropy()))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert_mean_near(plain.log_prob(lazy.sample((2000,)))[:, 0], -plain.entropy()[0])


@pytest.mark.parametrize("kind", KINDS)
def test_narrow_low_rank_advice_is_its_matrix(kind, tmp_path):
    rows, covariance = normal(2, 30, 5), low_rank(dim=5)
    expected = estimator_for(kind)(rows, Advice(zeros(5), covariance.dense()))
    learner = estimator_for(kind).learner(Advice(zeros(5), covariance))
    learner.feed(rows)
    learner.save(tmp_path / "run")
    assert_same(estimator_for(kind)(rows, Advice(zeros(5), covariance)), expected)
    from_sums = estimator_for(kind)(Moments.from_samples(rows), Advice(zeros(5), covariance.dense()))
    assert_same(Learner.load(tmp_path / "run").estimate(), from_sums)
    with pytest.raises(ValueError, match="diagonal of advice.* positive"):
        TestAndOptimize()(rows, Advice(zeros(5), LowRank(covariance.factor, zeros(5))))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", ["each", "shared", "low rank"])
@pytest.mark.parametrize("dim", [4, 64])
def test_chunks_change_nothing(kind, form, dim, monkeypatch):
    rows, advice = problem(5, 2, n=9, dim=dim)
    covariance = {"each": advice.covariance, "shared": advice.covariance[0, 0], "low rank": low_rank(5, 1, dim=dim)}[
        form
    ]
    arguments = {"advice": Advice(advice.mean[0], covariance), "trust": Trust(normal(5, 2).exp(), 9.0)}
    module = estimator_for(kind)
    expected, optimized = module(rows, **arguments), module.optimize(rows, **arguments)
    monkeypatch.setattr(tensors, "_CPU_CHUNK_NUMBERS", 1)
    estimate = module(rows, **arguments)
    assert_same(estimate, expected)
    assert_close(
        (estimate.p_value(rows), module.optimize(rows, **arguments).mean), (expected.p_value(rows), optimized.mean)
    )
    rows[3, 1, 2, 0] = math.nan
    with pytest.raises(ValueError, match=r"\(3, 1, 2, 0\)"):
        module(rows, **arguments)


@pytest.mark.parametrize("n", [6, 16, 32])
def test_low_rank_advice_gives_a_low_rank_result_that_is_as_good_as_the_matrix_gives(n):
    truth, covariance = Advice(zeros(128), truths(128)["pairs"]), LowRank(zeros(128, 0), zeros(128) + 1)
    rows = normal(3, n, 128) @ torch.linalg.cholesky(truth.covariance).T
    estimate = TestAndOptimize()(rows, Advice(zeros(128), covariance))
    optimized = TestAndOptimize().optimize(rows, Advice(zeros(128), covariance))
    assert isinstance(estimate.gaussian.covariance, LowRank) and isinstance(optimized.covariance, LowRank)
    assert_close(estimate.covariance, TestAndOptimize()(rows, standard(128)).covariance)


def test_past_a_quarter_of_the_columns_low_rank_advice_gives_a_matrix():
    optimized = TestAndOptimize().optimize(normal(17, 64), Advice(zeros(64), low_rank(dim=64)))
    assert type(optimized.covariance) is torch.Tensor


def test_the_distribution_of_a_float32_result_scores_as_the_estimate_does():
    covariance = LowRank(normal(200, 3).float(), torch.full((200,), 1e-6))
    rows = covariance.map(torch.Tensor.double).restore(normal(9, 200, seed=1)).float()
    estimate = TestAndOptimize()(rows[:5], Advice(torch.zeros(200), covariance))
    distribution = estimate.distribution()
    assert isinstance(distribution, torch.distributions.LowRankMultivariateNormal)
    for scorer in (distribution, distribution.expand([4])):
        assert_close(scorer.log_prob(rows[5:]), estimate.log_prob(rows[5:]))


@pytest.mark.parametrize(("kind", "options"), [("joint", {}), ("covariance", {"assume_centered": True})])
@pytest.mark.parametrize("n", [1, 3, 9])
@pytest.mark.parametrize("weighted", [False, True])
def test_few_rows_give_in_their_span_what_all_coordinates_give(kind, options, n, weighted):
    def answers(mate):
        rows, advice = problem(3, n=n, dim=20)
        weights = torch.nn.functional.pad(1 + 10 * weighted * normal(3, n).abs(), (0, 30))
        # One more problem, with more rows than columns, makes the batch work with matrices.
        weights = torch.cat([weights, (torch.arange(n + 30) < mate)[None]])
        cells = torch.cat([torch.cat([rows.requires_grad_(), zeros(3, 30, 20)], 1), normal(1, n + 30, 20)])
        advice, trust = advice.map(lambda x: x[[0, 1, 2, 0]]), Trust(5.0, 9.0) if weighted else None
        estimate = estimator_for(kind, **options)(cells, advice, weights=weights, trust=trust)[:3]
        gradient = torch.autograd.grad((estimate.covariance * normal(20, 20)).sum(), rows)
        return estimate.mean, estimate.covariance, estimate.p_value(1.2 * rows), estimate.l1_bound, gradient

    assert_close(answers(mate=1), answers(mate=30), atol=1e-6, rtol=1e-6)
