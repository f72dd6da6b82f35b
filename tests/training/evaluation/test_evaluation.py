import math

import numpy as np
import pytest
import torch
from helpers import eye, normal, random_covariance, zeros
from scipy import stats
from sklearn import covariance as sklearn_covariance
from torch.testing import assert_close

from torch_gaussadv import Advice, Moments
from torch_gaussadv.gaussians.distances import shift_of_tv
from torch_gaussadv.training import SignCodeFamily, evaluate
from torch_gaussadv.training.evaluation import baselines
from torch_gaussadv.training.evaluation.curves import crossing


@pytest.mark.parametrize("n", [3, 40])
def test_baselines_match_scikit_learn(n):
    rows = normal(2, n, 5) @ random_covariance(5)
    np.testing.assert_allclose(
        baselines.ledoit_wolf(rows).covariance[1], sklearn_covariance.ledoit_wolf(rows[1].numpy())[0]
    )
    np.testing.assert_allclose(baselines.oas(rows).covariance[1], sklearn_covariance.oas(rows[1].numpy())[0])


def test_the_conjugate_baseline_matches_draws_from_its_posterior():
    rows, advice, random = normal(9, 2) + 1, Advice(zeros(2), random_covariance(2)), np.random.default_rng(0)
    offset, trials = rows.mean(0), 100_000
    scale = 12 * advice.covariance + 8 * rows.T.cov() + 3 * 9 / 12 * offset.outer(offset)
    drawn = stats.invwishart(12 + 3 + 9, scale.numpy()).rvs(trials, random) * (1 + 1 / 12)
    result = baselines.normal_inverse_wishart(Moments.from_samples(rows), advice, 3, 12)
    assert (np.abs(result.covariance.numpy() - drawn.mean(0)) < 4.5 * drawn.std(0) / math.sqrt(trials)).all()
    assert_close(result.mean, 0.75 * offset)


def test_james_stein_dominates_the_empirical_mean_near_the_advice():
    rows, advice = normal(200, 30, 10), Advice(zeros(10) + 0.05, eye(10))
    assert baselines.james_stein(rows, advice).mean.square().sum() < 0.5 * rows.mean(1).square().sum()


@pytest.mark.parametrize("memory_mb", [0.5, 512])
def test_the_advice_free_samples_needed_match_theory(memory_mb):
    tasks = SignCodeFamily(50).sample(200)
    curves = evaluate(tasks.truth, tasks, memory_mb=memory_mb)
    needed, expected = curves.samples_needed(0.1, advised=False), (stats.chi(50).mean() / shift_of_tv(0.1)) ** 2
    assert (
        needed.low < needed.value < needed.high
        and abs(needed.value - expected) < needed.high - needed.low + 0.02 * expected
    )
    assert curves.samples_needed(0.1).value < 10 and curves.samples_needed(1e-9).value == math.inf


def test_crossing_is_where_a_curve_stays_below():
    curves = torch.tensor([[3.0, 1, 3, 1], [1, 1, 1, 1], [3, 1, 1, 3]])
    assert crossing(curves, torch.tensor([1.0, 2, 4, 16]), torch.full((3,), 2.0)).tolist() == [8, 1, math.inf]
