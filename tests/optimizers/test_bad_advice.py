"""A wrong advised covariance, beside Ledoit–Wolf without any."""

import math

import numpy as np
import pytest
import torch
from helpers import normal, random_covariance, zeros
from sklearn.covariance import ledoit_wolf

from torch_gaussadv import Advice, GaussAdvWarning, LowRank, Moments, TestAndOptimize, TestAndOptimizeCovariance
from torch_gaussadv.functional import kl_divergence

DIM = 128
LOADINGS = normal(DIM, DIM, seed=5) / torch.arange(1, DIM + 1)
NOISE = zeros(DIM) + 0.01 * LOADINGS.square().sum(-1).mean()
TRUTH = LOADINGS @ LOADINGS.T + NOISE.diag()
ROTATION = torch.linalg.qr(normal(DIM, DIM, seed=6)).Q


def in_units(factor):
    units = torch.where(torch.arange(DIM) < 3, factor, 1.0).double()
    return TRUTH * units.outer(units)


def errors_over_ledoit_wolf(advice, n, read=torch.clone):
    rows = normal(20 if n < 400 else 4, n, DIM, seed=n) @ torch.linalg.cholesky(TRUTH).T
    peer = torch.from_numpy(np.stack([ledoit_wolf(x)[0] for x in rows.numpy()]))
    ours, theirs = (
        torch.stack([kl_divergence((zeros(DIM), TRUTH), (zeros(DIM), x)).mean(), (x - TRUTH).norm(dim=(1, 2)).mean()])
        for x in (TestAndOptimizeCovariance()(read(rows), advice).covariance, peer)
    )
    return ours / theirs


@pytest.mark.parametrize("n", [8, 12, 50, 400])
@pytest.mark.parametrize("factor", [1e3, 1e-3])
def test_three_columns_in_the_wrong_units_leave_the_rest_of_the_advice_its_worth(factor, n):
    assert (errors_over_ledoit_wolf(in_units(factor), n) < 0.5).all()


@pytest.mark.parametrize("n", [12, 50, 400])
@pytest.mark.parametrize("advice", [ROTATION @ TRUTH @ ROTATION.T, TRUTH.inverse()], ids=["rotated", "inverted"])
def test_the_wrong_directions_cost_next_to_nothing(advice, n):
    kl, frobenius = errors_over_ledoit_wolf(advice, n)
    assert kl <= 1.1 and frobenius <= 2


@pytest.mark.parametrize("n", [16, 50, 400])
@pytest.mark.parametrize("form", ["matrix", "low rank", "moments"])
def test_a_direction_that_is_thirty_times_too_large_is_lowered(n, form):
    advice = LowRank(torch.cat([math.sqrt(30) * LOADINGS[:, :1], LOADINGS[:, 1:]], 1), NOISE)
    read = Moments.from_samples if form == "moments" else torch.clone
    kl, frobenius = errors_over_ledoit_wolf(advice if form == "low rank" else advice.dense(), n, read)
    assert kl <= 1.1 and frobenius <= 2


@pytest.mark.parametrize("n", [16, 50])
def test_a_factor_that_the_rows_have_found_again_is_not_counted_twice(n):
    units = (0.3 * normal(DIM, seed=7)).exp()
    kl, frobenius = errors_over_ledoit_wolf(TRUTH * units.outer(units), n)
    assert kl <= 1.1 and frobenius <= 2


def test_a_variance_that_few_rows_show_small_by_chance_is_not_refuted():
    rows = normal(6, DIM)
    # About one in 200 such tables has a column like this.
    rows[:, 0] *= 0.1 / rows[:, 0].std()
    assert TestAndOptimizeCovariance()(rows, torch.eye(DIM)).variance[0] > 0.3


def test_gaps_do_not_hide_columns_in_the_wrong_units():
    rows = normal(4, 50, DIM) @ torch.linalg.cholesky(TRUTH).T
    peer = torch.from_numpy(np.stack([ledoit_wolf(x)[0] for x in rows.numpy()]))
    rows = rows.masked_fill(normal(4, 50, DIM, seed=1) > 0.85, math.nan)
    fit = TestAndOptimizeCovariance(allow_missing=True)(rows, in_units(1e-3)).covariance
    ours, from_complete_rows = (kl_divergence((zeros(DIM), TRUTH), (zeros(DIM), x)).mean() for x in (fit, peer))
    assert ours < from_complete_rows / 12


@pytest.mark.parametrize("n", [12, 50])
@pytest.mark.parametrize("form", ["matrix", "variances"])
def test_an_advised_variance_of_zero_is_repaired(form, n):
    advice = in_units(0.0)
    with pytest.warns(GaussAdvWarning, match="variance of column 0 is 0"):
        kl, frobenius = errors_over_ledoit_wolf(advice if form == "matrix" else advice.diag(), n)
    assert kl <= 1.1 and frobenius <= 2


@pytest.mark.parametrize("advice", [(torch.arange(4) > 0).double(), (torch.arange(4) > 0).double().diag()])
def test_advice_with_a_variance_of_zero_is_not_certified(advice):
    # The rows have the very variance that the repair gives.
    rows = normal(5000, 4) * torch.tensor([1e-3, 1, 1, 1]).sqrt()
    with pytest.warns(GaussAdvWarning, match="not certified"):
        estimate = TestAndOptimize()(rows, Advice(zeros(4), advice))
    assert estimate.advice_tv_bound == 1 and estimate.tv_bound < 0.1


@pytest.mark.parametrize("dim", [8, 64])
def test_columns_that_are_never_seen_together_keep_the_advised_relation(dim):
    covariance = random_covariance(dim)
    covariance[1], covariance[:, 1] = covariance[0].clone(), covariance[:, 0].clone()
    covariance[1, 1] = covariance[0, 0] + 1e-8
    truth = Advice(zeros(dim), covariance)
    rows = normal(10, 5, dim) @ torch.linalg.cholesky(covariance).T
    rows[:, :2, 0] = rows[:, 2:, 1] = math.nan
    assert kl_divergence(truth, TestAndOptimize(allow_missing=True)(rows, truth)).mean() < 3


def test_a_new_factor_is_not_taken_for_wrong_scales():
    index = torch.arange(24)
    advice, loading = 0.95 ** (index[:, None] - index).abs().double(), normal(24, seed=4) / 2
    truth = Advice(zeros(24), advice + loading.outer(loading))
    rows = normal(50, 100, 24) @ torch.linalg.cholesky(truth.covariance).T
    fit = TestAndOptimizeCovariance()(rows, advice).covariance
    # The factor has 24 numbers, and each costs about 1/2n.
    assert kl_divergence(truth, (truth.mean, fit)).mean() < 3 * 24 / (2 * 100)
