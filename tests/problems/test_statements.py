"""Intervals, p-values, densities and filled rows, without a calibration."""

import math

import pandas as pd
import pytest
import torch
from helpers import KINDS, assert_rate_at_most, eye, normal, problem, standard, zeros
from scipy import stats
from torch.testing import assert_close

from torch_gaussadv import Advice, Basis, TestAndOptimize, TestAndOptimizeMean, Trust
from torch_gaussadv.modules import estimator_for

ROWS, ADVICE = problem(n=6)


@pytest.mark.parametrize("kind", ["covariance", "joint"])
def test_the_interval_holds_scipys_t_interval_and_the_estimate(kind):
    estimate = estimator_for(kind)(ROWS, ADVICE)
    low, high = map(torch.from_numpy, stats.t.interval(0.8, 5, ROWS.mean(0).numpy(), stats.sem(ROWS)))
    assert_close(tuple(estimate.interval(0.8)), (low.minimum(estimate.mean), high.maximum(estimate.mean)))
    assert estimator_for(kind)(ROWS[:1], ADVICE).interval()[1].isinf().all()
    with pytest.raises(ValueError, match="level"):
        estimate.interval(90)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("error", [0.0, 0.8, 2.0, 100.0])
@pytest.mark.parametrize("trust", [None, Trust(1e6, 1e6, 0.0)])
def test_intervals_cover_under_any_advice(kind, error, trust):
    low, high = estimator_for(kind)(normal(500, 3, 4), Advice(zeros(4) + error, 0.01 * eye(4)), trust=trust).interval(
        0.9
    )
    assert_rate_at_most((low > 0) | (high < 0), 0.1)


@pytest.mark.parametrize(("n", "dim"), [(2, 4), (5, 12), (20, 12), (200, 4), (8, 80)])
@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_ordinary_rows_rarely_alarm_and_wild_ones_do(n, dim, correlation):
    index = torch.arange(dim)
    rows = normal(200, n + 20, dim) @ torch.linalg.cholesky(correlation ** (index[:, None] - index).abs().double()).T
    estimate = TestAndOptimize()(rows[:, :n], standard(dim))
    assert (estimate.p_value(rows[:, n:]) < 0.05).double().mean() < 0.08
    assert (estimate.p_value(8 * rows[:, n:]) < 0.05).double().mean() > 0.8
    assert (estimate.basis == (Basis.GAUSSIAN if n in (2, 200) else Basis.HELD_OUT_ROWS)).all()


def test_the_known_covariance_gives_chi_square():
    estimate, new = TestAndOptimizeMean()(normal(4000, 4), zeros(4)), normal(9, 4, seed=1)
    assert_close(estimate.p_value(new).numpy(), stats.chi2.sf(new.square().sum(-1), 4), atol=0.03, rtol=0)


def test_log_prob_and_fill_against_scipy():
    estimate, new = TestAndOptimize()(ROWS, ADVICE), normal(3, 4, seed=1)
    mean, covariance = estimate.mean, estimate.covariance
    assert_close(estimate.log_prob(new).numpy(), stats.multivariate_normal(mean, covariance).logpdf(new))
    gaps = new.clone()
    gaps[0, :2] = gaps[2] = math.nan
    marginal = stats.multivariate_normal(mean[2:], covariance[2:, 2:]).logpdf(new[0, 2:])
    assert_close(estimate.log_prob(gaps).tolist(), [marginal, float(estimate.log_prob(new[1])), 0.0])
    expected = mean[:2] + covariance[:2, 2:] @ torch.linalg.solve(covariance[2:, 2:], new[0, 2:] - mean[2:])
    assert_close(estimate.fill(gaps), torch.stack([torch.cat([expected, new[0, 2:]]), new[1], mean]))
    assert estimate.fill(gaps)[1].equal(new[1]) and estimate.p_value(gaps)[2] == 1
    with pytest.raises(ValueError, match=r"\(4, 3\) do not fit"):
        estimate.log_prob(new.T)
    with pytest.raises(ValueError, match="inf at index"):
        estimate.p_value(new / 0)


def test_new_rows_are_matched_by_name():
    frame = pd.DataFrame(ROWS.numpy(), columns=list("abcd"))
    estimate, gaps = TestAndOptimize()(frame, ADVICE), frame.mask(frame > 1)
    assert_close(estimate.log_prob(gaps[list("cadb")]), estimate.log_prob(gaps))
    assert_close(estimate.fill(gaps[list("cadb")]), estimate.fill(gaps)[:, [2, 0, 3, 1]])
