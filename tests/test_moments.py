import numpy as np
import pytest
import torch
from helpers import KINDS, assert_mean_near, assert_same, normal, problem, random_covariance, seeded, zeros
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

from torch_gaussadv import Moments
from torch_gaussadv.common import tensors
from torch_gaussadv.modules import estimator_for


def test_moments_match_numpy():
    rows = normal(23, 3) + 1e6
    result = Moments.from_samples(rows)
    np.testing.assert_allclose(result.mean, rows.numpy().mean(0), rtol=1e-14)
    np.testing.assert_allclose(result.covariance, np.cov(rows.numpy().T, bias=True), atol=1e-9)


@given(st.lists(st.integers(0, 9), min_size=1, max_size=6).filter(any), st.sampled_from(KINDS))
def test_chunks_merge_to_the_whole(sizes, kind):
    rows, advice = problem(2, n=sum(sizes))
    merged, whole = Moments.from_chunks(rows.split(sizes, -2)), Moments.from_samples(rows)
    assert_close(merged.fold_count, whole.fold_count)
    assert_close(merged.fold_scatter, whole.fold_scatter)
    assert_same(estimator_for(kind)(merged, advice), estimator_for(kind)(whole, advice))


def test_long_input_is_reduced_in_chunks_to_the_same_result(monkeypatch):
    rows, counts = normal(2, 303, 3), torch.tensor([303, 121])
    whole = Moments.from_samples(rows, counts=counts)
    monkeypatch.setattr(tensors, "_CPU_CHUNK_NUMBERS", 100)
    assert_close(Moments.from_samples(rows, counts=counts).fold_scatter, whole.fold_scatter)


@pytest.mark.parametrize("kind", KINDS)
def test_ragged_groups_equal_a_loop_and_ignore_their_padding(kind):
    (rows, advice), counts = problem(4, n=450), torch.tensor([1, 7, 210, 450])
    rows[1, 7:] = torch.nan
    batched = estimator_for(kind)(Moments.from_samples(rows, counts=counts), advice)
    for i, n in enumerate(counts):
        single = estimator_for(kind)(
            Moments.from_samples(rows[i, :n]), type(advice)(advice.mean[i], advice.covariance[i])
        )
        for name in ("mean", "covariance", "tv_bound", "n_samples"):
            assert_close(getattr(batched, name)[i], getattr(single, name))


@pytest.mark.parametrize("n", [2, 6, 50])
def test_simulated_moments_have_the_distribution_of_real_ones(n):
    covariance, trials = random_covariance(3), 4000
    simulated = Moments.simulate(n, zeros(trials, 3), covariance, generator=seeded())
    real = Moments.from_samples(normal(trials, n, 3, seed=1) @ torch.linalg.cholesky(covariance).T)
    assert_mean_near(simulated.covariance[:, 0, 1], covariance[0, 1] * (n - 1) / n)
    for statistic in (
        lambda m: m.mean[:, 2],
        lambda m: m.covariance[:, 1, 2],
        lambda m: m.covariance.square().sum((1, 2)),
    ):
        assert stats.ks_2samp(statistic(simulated), statistic(real)).pvalue > 1e-4


def test_moments_that_do_not_go_together_are_refused():
    rows, advice = problem()
    full, means = Moments.from_samples(rows), Moments.from_samples(rows, scatter=False)
    with pytest.raises(ValueError, match="with and without scatter"):
        full + means
    with pytest.raises(ValueError, match="dimension 4.*dimension 2"):
        full + Moments.from_samples(rows[:, :2])
    with pytest.raises(ValueError, match="means only"):
        estimator_for("joint")(means, advice)
    with pytest.raises(ValueError, match="between 0 and 30"):
        Moments.from_samples(rows, counts=31)
