"""``method="diagonal"``."""

import math

import pytest
import torch
from helpers import assert_rate_at_most, eye, normal, problem, random_covariance, zeros
from torch.testing import assert_close

from torch_gaussadv import Advice, LowRank, Moments, TestAndOptimize, TestAndOptimizeCovariance, TrustedAdvice

DIAGONAL = TestAndOptimize(method="diagonal")
DIM = 32
UNIT = Advice(zeros(DIM), zeros(DIM) + 1)
TRUTHS = {
    "exact": (zeros(DIM), zeros(DIM) + 1),
    "another scale": (zeros(DIM), zeros(DIM) + 4),
    "two far off": (10.0 * (torch.arange(DIM) < 2), 1000.0 ** (torch.arange(DIM) < 2)),
    "all wrong": (30 * normal(DIM, seed=1), (5 * normal(DIM, seed=2)).exp()),
}


def kl(mean, variance, truth):
    ratio = truth[1] / variance
    return (ratio - 1 - ratio.log() + (mean - truth[0]).square() / variance).mean() / 2


@pytest.mark.parametrize("n", [8, 100])
@pytest.mark.parametrize(
    ("name", "share"), [("exact", 0.05), ("another scale", 0.1), ("two far off", 0.25), ("all wrong", 1.1)]
)
def test_good_advice_pays_and_bad_advice_costs_little(name, share, n):
    mean, variance = truth = TRUTHS[name]
    rows = mean + variance.sqrt() * normal(300, n, DIM)
    estimate = DIAGONAL(rows, UNIT)
    assert kl(estimate.mean, estimate.variance, truth) < share * kl(rows.mean(-2), rows.var(-2), truth)


def test_two_rows_of_correlated_columns_do_not_refute_the_truth():
    rows = (normal(2000, 2, DIM) + normal(2000, 2, 1, seed=1)) / math.sqrt(2)
    estimate = DIAGONAL(rows, UNIT)
    assert kl(estimate.mean, estimate.variance, UNIT) < 0.1


@pytest.mark.parametrize("n", [30, 600])
def test_its_statements_hold_on_correlated_columns_and_it_certifies_nothing(n):
    rows = normal(400, n + 1, DIM) @ torch.linalg.cholesky(0.5 * eye(DIM) + 0.5).T
    estimate = DIAGONAL(rows[:, :n], UNIT)
    low, high = estimate.interval(0.9)
    assert_rate_at_most((low[:, 0] > 0) | (high[:, 0] < 0), 0.1)
    assert_rate_at_most(estimate.p_value(rows[:, n:]) < 0.05, 0.05)
    assert (estimate.tv_bound == 1).all() and (estimate.advice_tv_bound == 1).all()


def test_only_the_advised_variances_are_read():
    rows, (mean, matrix) = problem(3, dim=6)
    factor = normal(6, 2) / 9
    variances = matrix.diagonal(dim1=-2, dim2=-1)
    expected = DIAGONAL.optimize(rows, Advice(mean, variances))
    for covariance in (matrix, LowRank(factor, variances - factor.square().sum(-1))):
        estimate = DIAGONAL(rows, Advice(mean, covariance))
        assert_close((estimate.mean, estimate.covariance), (expected.mean, expected.covariance.variance.diag_embed()))


@pytest.mark.parametrize("validate", [False, True])
@pytest.mark.parametrize("spread", [0, 1])
def test_as_many_problems_as_columns_keep_their_own_variances(spread, validate):
    module, rows = TestAndOptimize(method="diagonal", validate=validate), normal(5, 4, 4)
    variances = (spread * normal(5, 4, seed=1)).exp().requires_grad_()
    square, longer = (module(rows[:k], Advice(zeros(4), variances[:k])).variance[:4] for k in (4, 5))
    assert_close(*((x, torch.autograd.grad(x.sum(), variances)) for x in (square, longer)))
    matrix = random_covariance(4)
    assert_close(*(module(rows[:4], Advice(zeros(4), x)).variance for x in (matrix, matrix.diagonal())))


def test_a_cholesky_factor_is_refused():
    with pytest.raises(ValueError, match="not symmetric.*Cholesky"):
        DIAGONAL(normal(9, 4), Advice(zeros(4), torch.linalg.cholesky(random_covariance(4))))


def test_it_builds_no_matrix():
    dim = 300_000
    estimate = DIAGONAL(normal(3, dim), Advice(zeros(dim), zeros(dim) + 1))
    assert (estimate.variance - 1).abs().mean() < 0.05 and estimate.p_value(normal(dim, seed=1)) > 0.01


def test_many_rows_with_gaps_weights_or_as_moments_give_their_own_variances():
    rows, advice = 3 + normal(4000, 3) * torch.tensor([0.1, 1, 30]), Advice(zeros(3), random_covariance(3))
    gaps = rows.masked_fill(normal(4000, 3, seed=1) > 0.5, math.nan)
    module = TestAndOptimize(method="diagonal", allow_missing=True, robust=True)
    for estimate in (module(gaps, advice), DIAGONAL(Moments.from_samples(rows), advice)):
        assert_close(estimate.variance, rows.var(0), rtol=0.06, atol=0)
        assert ((estimate.mean - rows.mean(0)).abs() < 0.06 * rows.std(0)).all()
    assert_close(
        DIAGONAL(rows[:9], advice, weights=[2.0] * 9).variance, DIAGONAL(rows[:9].repeat(2, 1), advice).variance
    )
    centred = TestAndOptimizeCovariance(method="diagonal", assume_centered=True)(rows, advice.covariance)
    assert_close(centred.variance, rows.square().mean(0), rtol=0.01, atol=0)


def test_one_row_a_dead_channel_and_an_unseen_column_keep_a_usable_variance():
    rows = normal(6, 4).index_fill(1, torch.tensor(0), 0).index_fill(1, torch.tensor(1), math.nan)
    module = TestAndOptimize(method="diagonal", allow_missing=True, validate=False)
    advice = Advice(zeros(4) + 0.5, torch.tensor([0.0, 1, 1, 1]).double())
    estimate = module(rows, advice)
    assert 0 < estimate.variance[0] < 0.01 and 0.3 < estimate.variance[1] < 3 and estimate.mean[1] == 0.5
    assert_close(module(rows[:1], advice).variance[1:], advice.covariance[1:])


@pytest.mark.parametrize("n", [4, 64])
@pytest.mark.parametrize(("n_dead", "advised"), [(4, 0.0), (16, 0.0), (16, 1.0), (28, 0.0)])
def test_dead_channels_leave_the_variances_of_the_live_ones(n, n_dead, advised):
    is_dead = torch.arange(DIM) < n_dead
    rows, advice = normal(200, n, DIM) * ~is_dead, Advice(UNIT.mean, UNIT.covariance.masked_fill(is_dead, advised))
    fitted = TestAndOptimize(method="diagonal", validate=False)(rows, advice).variance
    assert fitted[:, ~is_dead].mean() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("n", [4, 8, 32])
def test_exact_advice_pays_on_sparse_activations(n):
    shifts = torch.linspace(-2, 1, DIM)
    variance, mean = torch.var_mean((normal(100_000, DIM, seed=1) + shifts).relu(), 0)
    estimate = DIAGONAL((normal(200, n, DIM) + shifts).relu(), Advice(mean, variance))
    # The plain mean would have this much even with the true variances.
    assert kl(estimate.mean, estimate.variance, (mean, variance)) < 1 / (2 * n)


def test_many_equal_cells_refute_an_advised_variance():
    assert DIAGONAL(normal(2000, DIM).index_fill(1, torch.tensor(0), 0), UNIT).variance[0] < 0.01


def test_equal_cells_do_not_show_a_variance_of_zero():
    rows = normal(7, DIM).index_fill(1, torch.arange(8), 1) * (1 + normal(DIM, seed=1).abs())
    assert DIAGONAL(rows, UNIT).variance.min() > 0.01


def test_a_stated_uncertainty_is_believed():
    variances = torch.tensor([1e-4] * 28 + [1.0] * 4).double()
    truth = normal(200, DIM, seed=1) * variances.sqrt()
    rows = truth[:, None] + normal(200, 5, DIM)
    errors = [
        (DIAGONAL(rows, TrustedAdvice(*UNIT, uncertainty=x)).mean - truth).square().mean() for x in (variances, None)
    ]
    assert errors[0] < 0.8 * errors[1]


def test_its_gradients_match_finite_differences():
    def fit(rows, mean, variances):
        estimate = DIAGONAL(rows, Advice(mean, variances))
        return estimate.mean, estimate.variance

    inputs = normal(2, 7, 5), 0.3 * normal(5, seed=1), normal(5, seed=2).exp()
    assert torch.autograd.gradcheck(fit, [x.requires_grad_() for x in inputs], atol=1e-5)


def test_it_cannot_learn_until_certified():
    with pytest.raises(ValueError, match="certifies nothing"):
        DIAGONAL.learn(lambda n: normal(n, DIM), UNIT)
