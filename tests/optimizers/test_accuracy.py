import numpy as np
import pytest
import torch
from helpers import eye, normal, seeded, zeros
from sklearn.covariance import ledoit_wolf, oas

from torch_gaussadv import Moments, TestAndOptimizeCovariance, TestAndOptimizeMean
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
    risk, cell = thresholds._risks(z.abs())
    for k in range(0, len(table.prior), 7):
        fit = torch.from_numpy(table.slope[k])[cell] * z + torch.from_numpy(table.intercept[k])[cell] * z.sign()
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
