"""The closed forms that score the covariance's candidates, against refitting and simulation."""

import math

import numpy as np
import pytest
import torch
from helpers import assert_mean_near, eye, normal, random_covariance, standard, zeros
from torch.testing import assert_close

from torch_gaussadv import Advice, Moments, Scorer, TestAndOptimize, TestAndOptimizeCovariance
from torch_gaussadv.data.rows import Rows
from torch_gaussadv.functional import kl_divergence
from torch_gaussadv.gaussians.covariance import Identity
from torch_gaussadv.optimizers import residuals as residuals_module
from torch_gaussadv.optimizers.residuals import Residuals, optimism
from torch_gaussadv.optimizers.spectral import Spectral


def spectral(rows, centred=False):
    return Spectral(Residuals.of(Rows.of(rows), Identity.like(rows[..., 0, :]), centred)[0])


@pytest.mark.parametrize(("n", "dim"), [(5, 12), (12, 12), (30, 4)])
@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("candidate", [0, 6, 18, 25])
def test_a_linear_candidate_gives_the_distances_of_refitting_without_each_row(n, dim, centred, candidate):
    rows = 3 * normal(n, dim) @ random_covariance(dim)
    fits, dof = spectral(rows, centred), n - (not centred)
    cells = rows.numpy()
    offsets = cells if centred else cells - cells.mean(0)
    strength = float(fits.prior_sizes[candidate])
    target = np.eye(dim) * (1 if candidate < 18 else np.square(offsets).sum() / dof / dim)
    expected = []
    for i in range(n):
        others = np.delete(cells, i, 0)
        mean = 0 if centred else others.mean(0)
        covariance = ((others - mean).T @ (others - mean) + strength * target) / (dof + strength)
        # The others' mean adds its own error to the residual.
        expected.append((cells[i] - mean) @ np.linalg.solve(covariance, cells[i] - mean) * (1 if centred else dof / n))
    held_out, _ = fits.distances(eye(len(fits.deviance))[candidate])
    assert_close(held_out.numpy(), np.array(expected))


@pytest.mark.parametrize("form", ["matrix", "diagonal", "scale"])
def test_the_optimism_is_the_simulated_one(form):
    dof, dim = 20, 4
    rows = normal(20_000, dof, dim)
    sample = rows.mT @ rows / dof
    variances = sample.diagonal(dim1=-2, dim2=-1)
    fit, free = {
        "matrix": (sample, dim * (dim + 1) / 2),
        "diagonal": (variances.diag_embed(), dim),
        "scale": (variances.mean(-1)[:, None, None] * eye(dim), 1),
    }[form]
    excess = dof * (fit.inverse() * (eye(dim) - sample)).sum((-2, -1))
    assert_mean_near(excess, optimism(zeros() + free, zeros() + dof, dim))


def test_a_sample_of_many_heavy_tailed_rows_weighs_the_candidates_as_all_of_them_do(monkeypatch):
    rows = normal(20, 4000, 10) * (3 / normal(20, 4000, 5, seed=1).square().sum(-1, keepdim=True)).sqrt()
    sampled = TestAndOptimizeCovariance().optimize(rows, eye(10))
    monkeypatch.setattr(residuals_module, "_HELD_OUT_ROWS", 4000)
    whole = TestAndOptimizeCovariance().optimize(rows, eye(10))
    # A twentieth of the sample covariance's own error on Gaussian rows.
    assert 0 < kl_divergence(whole, sampled).mean() < 55 / (2 * 4000) / 20


@pytest.mark.parametrize("n", [8, 24, 200])
@pytest.mark.parametrize("exact", [False, True])
def test_moments_of_gaussian_rows_do_about_as_well_as_the_rows(n, exact):
    truth = Advice(zeros(16), torch.linalg.matrix_power(random_covariance(16), 2))
    rows, advice = normal(200, n, 16) @ torch.linalg.cholesky(truth.covariance).T, truth if exact else standard(16)
    fits = (TestAndOptimize().optimize(x, advice) for x in (Moments.from_samples(rows), rows))
    assert_close(*(kl_divergence(truth, fit).mean() for fit in fits), rtol=0.1, atol=0.02)


def test_what_an_estimate_holds_follows_the_rank():
    def numbers(n):
        scorer = Scorer(TestAndOptimize()(normal(30, n, 100), Advice(zeros(100), random_covariance(100))))
        return sum(x.numel() for x in scorer.state_dict().values())

    sizes = [numbers(n) for n in (8, 9, 16)]
    assert sizes[1] < 9 / 8 * sizes[0] and sizes[2] < 2 * sizes[0]


def loss_under_exact_advice(samples, dim, **options):
    fit = TestAndOptimizeCovariance().optimize(samples, eye(dim), **options).covariance
    return kl_divergence((zeros(dim), eye(dim)), (zeros(dim), fit)).mean()


def test_the_sums_of_a_repeated_row_are_not_taken_for_a_subspace():
    rows = normal(10, 13, 70)
    rows[:, 12] = rows[:, 1]
    # A fit that keeps to the rows' span loses thousands.
    assert loss_under_exact_advice(Moments.from_samples(rows), 70) < 1


@pytest.mark.parametrize("tails", ["Student", "log-normal"])
def test_the_sums_of_heavy_tailed_rows_keep_most_of_exact_advice(tails):
    rows = normal(30, 200, 20)
    if tails == "Student":
        rows = rows * (3 / normal(30, 200, 5, seed=1).square().sum(-1, keepdim=True)).sqrt()
    else:
        rows = rows.exp() / math.sqrt(math.e**2 - math.e)
    moments = Moments.from_samples(rows)
    empirical = kl_divergence((zeros(20), eye(20)), (zeros(20), moments.covariance)).mean()
    assert loss_under_exact_advice(moments, 20) < 0.1 * empirical


@pytest.mark.parametrize("n", [10, 40])
def test_uneven_weights_do_not_pass_for_structure(n):
    # Ledoit–Wolf has about 1 from ten rows without weights.
    assert loss_under_exact_advice(normal(50, n, 24), 24, weights=normal(50, n, seed=1).exp()) < 1


def test_a_candidate_that_is_not_definite_leaves_the_gradient_finite():
    rows, weights = normal(20, 4, 70).requires_grad_(), normal(20, 4, seed=1).abs() + 0.01
    TestAndOptimizeCovariance()(rows, eye(70), weights=weights).covariance.square().sum().backward()
    assert rows.grad.isfinite().all()
