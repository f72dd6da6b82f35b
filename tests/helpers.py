import functools
import math
from pathlib import Path

import torch
from scipy import stats

from torch_gaussadv import Advice
from torch_gaussadv.training import Groups, calibrate

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests/fixtures"
DEVICES = ["cpu"] + ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available()
KINDS = ["mean", "covariance", "joint"]
METHODS = [
    ("mean", "blend"),
    ("mean", "lasso"),
    ("covariance", "blend"),
    ("covariance", "sdp"),
    ("joint", "blend"),
    ("joint", "sdp"),
]
BOUNDS = ("tv_bound", "advice_tv_bound", "l1_bound")


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def normal(*shape, seed=0):
    return torch.randn(shape, generator=seeded(seed), dtype=torch.float64)


def eye(dim):
    return torch.eye(dim, dtype=torch.float64)


def zeros(*shape):
    return torch.zeros(shape, dtype=torch.float64)


def random_covariance(*shape, seed=0):
    factor = normal(*shape, 3 * shape[-1], seed=seed + 1000)
    return factor @ factor.mT / (3 * shape[-1])


def standard(dim):
    return Advice(zeros(dim), eye(dim))


def problem(*batch, n=30, dim=4, seed=0):
    return normal(*batch, n, dim, seed=seed), Advice(
        0.3 * normal(*batch, dim, seed=seed + 1), random_covariance(*batch, dim, seed=seed)
    )


def row_source(mean, covariance=None, seed=0):
    generator = seeded(seed)

    def draw(n):
        noise = torch.randn(*mean.shape[:-1], n, mean.shape[-1], generator=generator, dtype=torch.float32).to(
            mean.dtype
        )
        return mean[..., None, :] + (noise if covariance is None else noise @ torch.linalg.cholesky(covariance).mT)

    return draw


def assert_rate_at_most(events, rate):
    """A true rate of `rate` fails this once in 10,000 seeds."""
    assert int(events.sum()) <= stats.binom.isf(1e-4, events.numel(), rate), events.double().mean()


def assert_mean_near(values, expected):
    assert abs(values.mean() - expected) <= 4.5 * values.std() / math.sqrt(values.numel())


def assert_same(a, b, **tolerance):
    for name in ("mean", "covariance", *BOUNDS, "outcome", "n_samples", "rank"):
        torch.testing.assert_close(
            getattr(a, name), getattr(b, name), msg=lambda m, name=name: f"{name}: {m}", **tolerance
        )


def small_groups(n_groups=24):
    features = normal(n_groups, 2)
    rows = [3 * features[g] @ normal(2, 4, seed=1) + normal(12 + g, 4, seed=g + 2) for g in range(n_groups)]
    return Groups.from_list(rows, features, torch.arange(n_groups) // 2)


def related_groups(n_groups, dim=6, size=40, seed=0):
    """Groups whose means differ in two directions, with outside advice that has the wrong slope and an offset."""
    covariance, directions = random_covariance(dim, seed=7), normal(2, dim, seed=8)
    said = 2 * normal(n_groups, dim, seed=seed + 1)
    mean = 0.5 * said + 1 + normal(n_groups, 2, seed=seed + 2) @ directions
    scale = (0.3 * normal(n_groups, 1, 1, seed=seed + 3)).exp()
    rows = mean[:, None] + scale * normal(n_groups, size, dim, seed=seed + 4) @ torch.linalg.cholesky(covariance).T
    return rows, Advice(said, 3 * covariance), Advice(mean, scale**2 * covariance)


@functools.cache
def calibration_for(dim=6):
    rows, advice, _ = related_groups(60, dim)
    return calibrate(Groups.from_list(list(rows), zeros(60, 0)), advice)
