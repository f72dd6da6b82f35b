"""Error of the default method against the advice-free estimators: python benchmarks/accuracy.py"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from common import covariance_truths, print_table, verdict
from sklearn.covariance import ledoit_wolf, oas
from torch import Tensor

from torch_gaussadv import Moments, TestAndOptimizeCovariance, TestAndOptimizeMean
from torch_gaussadv.common.seeding import normal, seeded
from torch_gaussadv.functional import kl_divergence


def risk_ratio(errors: Tensor, seed: int = 0) -> float:
    """Squared error over the empirical mean's on the same draws, for advice errors in standard errors."""
    moments = Moments.simulate(100, errors / 10, generator=seeded(seed))
    estimate = TestAndOptimizeMean().optimize(moments, torch.zeros(errors.shape[-1]))
    return float((estimate.mean - errors / 10).square().sum() / (moments.mean - errors / 10).square().sum())


def worst_risk_ratio(dim: int, trials: int) -> float:
    """Search sparse, dense and Gaussian errors of every size, then measure the worst again on fresh draws."""
    shares = (1 / dim, 0.05, 0.2, 0.5, 0.8, 0.9, 1)
    sizes = (0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 8, 12, 20, 100)
    cases = [
        (torch.arange(dim) < round(share * dim)).double().expand(trials, dim) * size
        for share in shares
        for size in sizes
    ]
    cases += [normal(seeded(1), trials, dim) * size for size in sizes]
    return risk_ratio(max(cases, key=risk_ratio).repeat(4, 1), seed=2)


def mean_rows() -> Iterator[tuple[object, ...]]:
    dim, trials = 500, 1000
    fifth = (torch.arange(dim) < 100).double().expand(trials, dim)
    moments = Moments.simulate(100, fifth * 50 / 100, generator=seeded())
    paper_error = (TestAndOptimizeMean()(moments, torch.zeros(dim)).mean - fifth * 50 / 100).norm(dim=-1).mean()
    for name, value, target in (
        ("exact advice", risk_ratio(0 * fifth), 0.01),
        ("a fifth of the coordinates 30 standard errors off", risk_ratio(30 * fifth), 0.25),
        ("errors the size of the noise everywhere", risk_ratio(normal(seeded(1), trials, dim)), 0.55),
        ("worst advice found, d = 500", worst_risk_ratio(500, 200), 1.02),
        ("worst advice found, d = 24", worst_risk_ratio(24, 4000), 1.05),
        ("ℓ2 error at the paper's s = 100, q = 50, n = 100", float(paper_error), 1.28),
    ):
        yield name, f"{value:.3f}", target, verdict(value <= target)
    for small in (5, 1):
        yield f"worst advice found, d = {small}", f"{worst_risk_ratio(small, 10000):.3f}", "", ""


def covariance_rows(sizes: tuple[int, ...] = (25, 200, 2000), trials: int = 100) -> Iterator[tuple[object, ...]]:
    for name, truth in covariance_truths().items():
        dim = len(truth)
        zero = torch.zeros(dim, dtype=torch.float64)
        for n in sizes:
            rows = normal(seeded(n), trials, n, dim) @ torch.linalg.cholesky(truth).T
            fits = [torch.from_numpy(np.stack([peer(x)[0] for x in rows.numpy()])) for peer in (ledoit_wolf, oas)]
            fits.append(TestAndOptimizeCovariance()(rows, torch.eye(dim)).covariance)
            wolf, oracle, ours = (float(kl_divergence((zero, truth), (zero, fit)).mean()) for fit in fits)
            plain = math.inf
            if n > dim:
                plain = float(kl_divergence((zero, truth), (zero, Moments.from_samples(rows).covariance)).mean())
            best = min(plain, wolf, oracle)
            target = best / 5 if "pairs" in name and n >= 200 else 1.15 * best + 0.02
            yield name, n, plain, wolf, oracle, ours, target, verdict(ours <= target)


if __name__ == "__main__":
    print_table("Mean: squared error over the empirical mean's", ("advice", "ours", "target", ""), mean_rows())
    header = ("truth", "n", "empirical", "Ledoit–Wolf", "OAS", "ours", "target", "")
    print_table("Covariance: KL(truth ‖ estimate), d = 50, advice I", header, covariance_rows())
