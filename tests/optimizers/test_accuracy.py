import numpy as np
import pytest
import torch
from helpers import eye, normal, seeded, zeros
from scipy import stats
from sklearn.covariance import ledoit_wolf, oas
from torch.testing import assert_close

from torch_gaussadv import Advice, Moments, TestAndOptimizeCovariance, TestAndOptimizeMean
from torch_gaussadv.gaussians.divergences import kl_divergence
from torch_gaussadv.optimizers import thresholds


@pytest.mark.parametrize(
    ("errors", "limit"),
    [
        (zeros(500), 0.01),
        (30.0 * (torch.arange(500) < 100), 0.25),
        (normal(500, seed=1), 0.55),
        (zeros(500) + 50, 1.02),
        (zeros(24) + 6, 1.05),
        (5.0 * (torch.arange(500) < 100), 1.28**2 / 5),
    ],
)
def test_squared_error_against_the_empirical_mean(errors, limit):
    moments = Moments.simulate(1, errors.double().expand(100_000 // len(errors), -1), generator=seeded())
    estimate = TestAndOptimizeMean()(moments, 0 * errors)
    assert (estimate.mean - errors).square().sum() <= limit * (moments.mean - errors).square().sum()


def test_risk_estimates_are_nearly_unbiased_for_every_candidate():
    theta, table = torch.cat([zeros(40), 2 * normal(10)]), thresholds._candidates()
    z = theta + normal(4000, 50, seed=1)
    sums, cell = thresholds.cell_sums(z.abs())
    risk = sums @ torch.from_numpy(table.risk)
    for k in range(0, len(table.prior), 7):
        taken, intercept = torch.from_numpy(table.changes[k]).chunk(2)
        fit = (1 - taken[cell]) * z + intercept[cell] * z.sign()
        gap = risk[:, k] - (fit - theta).square().sum(-1)
        # Smoothing the divergence adds up to 1.5% of d.
        assert abs(gap.mean()) <= 4.5 * gap.std() / 4000**0.5 + 0.015 * 50


@pytest.mark.parametrize("n", [10, 20, 21, 22, 200])
@pytest.mark.parametrize("name", ["exact", "spike", "chain", "spread"])
def test_covariance_is_about_as_good_as_the_best_peer(name, n):
    index = torch.arange(20).double()
    rotation = torch.linalg.qr(normal(20, 20)).Q
    spectrum = {"exact": 1 + 0 * index, "spike": 1.0 + 10 * (index == 0), "spread": 10 ** (index / 5 - 2)}.get(name)
    truth = 0.9 ** (index[:, None] - index).abs() if spectrum is None else (rotation * spectrum) @ rotation.T
    rows = normal(60, n, 20, seed=n) @ torch.linalg.cholesky(truth).T
    peers = [torch.from_numpy(np.stack([peer(x)[0] for x in rows.numpy()])) for peer in (ledoit_wolf, oas)]
    ours = TestAndOptimizeCovariance()(rows, eye(20)).covariance
    first, second, mine = (kl_divergence((zeros(20), truth), (zeros(20), fit)).mean() for fit in (*peers, ours))
    assert mine <= 1.15 * min(first, second) + 0.02


def test_the_errors_distribution_is_learned_as_the_oracle_would_use_it():
    theta = 5.0 * (torch.arange(500) < 100).double()
    z = theta + normal(100, 500)
    spike = 0.1 * (stats.norm.pdf(z - 5) + stats.norm.pdf(z + 5))
    oracle = torch.from_numpy(0.5 * (stats.norm.pdf(z - 5) - stats.norm.pdf(z + 5)) / (0.8 * stats.norm.pdf(z) + spike))
    errors = [(x - theta).norm(dim=-1).mean() for x in (oracle, TestAndOptimizeMean()(z[:, None], zeros(500)).mean)]
    assert errors[0] < errors[1] < 1.2 * errors[0]
    rows = z[:1].clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: TestAndOptimizeMean()(x, zeros(500)).mean, rows, fast_mode=True)


def test_a_sparse_precision_beats_shrinking_the_eigenvalues():
    index = torch.arange(16)
    truth = Advice(zeros(16), 0.85 ** (index[:, None] - index).abs().double())
    rows = normal(30, 120, 16) @ torch.linalg.cholesky(truth.covariance).T
    peer = torch.from_numpy(np.stack([ledoit_wolf(x)[0] for x in rows.numpy()]))

    def fit(rows):
        return TestAndOptimizeCovariance()(rows, eye(16)).covariance

    errors = [kl_divergence(truth, (truth.mean, x)).mean() for x in (fit(rows), peer)]
    assert errors[0] < 0.7 * errors[1]
    order = torch.randperm(16, generator=seeded())
    assert_close(fit(rows[:2, :, order]), fit(rows[:2])[:, order][:, :, order])
    assert torch.autograd.gradcheck(fit, rows[0].clone().requires_grad_(), atol=1e-5, fast_mode=True)
