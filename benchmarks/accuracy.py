"""Error of the default method against the advice-free estimators: python benchmarks/accuracy.py

The mean is judged by its squared error over the empirical mean's on the same draws, at d = 500 unless stated. "Worst
advice" searches 112 sparse, dense and Gaussian error patterns, and measures the worst again. The NPMLE is Kiefer and
Wolfowitz's, by 500 steps of EM on a grid.

The covariance is judged by KL(truth ‖ estimate) over 100 trials, at d = 50 with advice I. GraphicalLassoCV gets 3
trials and scikit-learn's default iterations. Rows marked t₅ are Student's with five degrees of freedom. bad_advice.py
measures other advice.

``robust=True`` is judged by its KL over that of the plain estimate on clean rows. The outliers are 6% of the rows, ten
times too far out. MinCovDet takes no advice, and needs n > d.

For ties, Gaussian columns are rectified, counted, clipped or rounded, by amounts that differ from column to column.
"Copied" has each row four times. The advice has the moments of 100,000 such rows. A cell gives the nats a row by which
the estimate is behind that advice: on average over 200 groups, and in the worst one. d is 16 unless stated.

For gaps, cells of Gaussian rows are missing at random, and the advice is N(0, I). The chain has correlation 0.8, and
the factor gives all pairs 0.5. A cell gives how often a 1% alarm fires, on whole new rows and on new rows that lack
half of their cells. The last columns give the KL from complete rows, with 30% missing, and from half as many complete
rows. The p-value's three constants were chosen on simulations of these three kinds of truth.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from common import covariance_truths, print_table
from sklearn.covariance import GraphicalLassoCV, MinCovDet, ledoit_wolf, oas
from torch import Tensor

from torch_gaussadv import Advice, Moments, TestAndOptimize, TestAndOptimizeCovariance, TestAndOptimizeMean
from torch_gaussadv.common.seeding import normal, seeded
from torch_gaussadv.functional import kl_divergence
from torch_gaussadv.training import Groups, calibrate

# GraphicalLassoCV takes seconds a fit, so it gets the first few trials only.
GLASSO_TRIALS = 3


def npmle(z: np.ndarray) -> np.ndarray:
    """The posterior mean under the Kiefer–Wolfowitz NPMLE of the errors' distribution, by plain EM on a grid."""
    grid = np.linspace(z.min(), z.max(), 100)
    likelihood = np.exp(-((z[:, None] - grid) ** 2) / 2)
    prior = np.full(len(grid), 1 / len(grid))
    for _ in range(500):
        prior *= (1 / (likelihood @ prior)) @ likelihood / len(z)
    return likelihood @ (prior * grid) / (likelihood @ prior)


def graphical_lasso(rows: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return GraphicalLassoCV(cv=3).fit(rows).covariance_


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
    for name, value in (
        ("exact advice", risk_ratio(0 * fifth)),
        ("a fifth of the coordinates 30 standard errors off", risk_ratio(30 * fifth)),
        ("errors the size of the noise everywhere", risk_ratio(normal(seeded(1), trials, dim))),
        ("worst advice found, d = 500", worst_risk_ratio(500, 200)),
        ("worst advice found, d = 24", worst_risk_ratio(24, 4000)),
        ("ℓ2 error at the paper's s = 100, q = 50, n = 100", float(paper_error)),
    ):
        yield name, f"{value:.3f}"
    peer = np.stack([npmle(10 * mean) / 10 for mean in moments.mean[:100].numpy()])
    yield "the same for the NPMLE", f"{np.linalg.norm(peer - fifth[:100].numpy() / 2, axis=-1).mean():.3f}"
    for small in (5, 1):
        yield f"worst advice found, d = {small}", f"{worst_risk_ratio(small, 10000):.3f}"


def covariance_row(name: str, truth: Tensor, n: int, heavy: bool = False, trials: int = 100) -> tuple[object, ...]:
    dim = len(truth)
    zero = torch.zeros(dim, dtype=torch.float64)
    rows = normal(seeded(n), trials, n, dim) @ torch.linalg.cholesky(truth).T
    if heavy:
        rows = rows * (3 / normal(seeded(n + 7), trials, n, 5).square().sum(-1, keepdim=True)).sqrt()

    def error(fits: Any) -> float:
        return float(kl_divergence((zero, truth), (zero, fits)).mean())

    wolf, oracle = (error(np.stack([peer(x)[0] for x in rows.numpy()])) for peer in (ledoit_wolf, oas))
    try:
        lasso = error(np.stack([graphical_lasso(x) for x in rows[:GLASSO_TRIALS].numpy()]))
    except (FloatingPointError, ValueError):
        lasso = math.inf
    plain = error(Moments.from_samples(rows).covariance) if n > dim else math.inf
    ours = error(TestAndOptimizeCovariance().optimize(rows, torch.eye(dim)).covariance)
    return name, n, plain, wolf, oracle, lasso, ours


def covariance_rows() -> Iterator[tuple[object, ...]]:
    for name, truth in covariance_truths().items():
        yield from (covariance_row(name, truth, n) for n in (25, 200, 2000))
    for name, truth in covariance_truths().items():
        yield from (covariance_row(f"{name}, t₅", truth, n, heavy=True) for n in (25, 200, 2000))
    index = torch.arange(40)
    yield covariance_row("0.85^abs(i − j), d = 40", 0.85 ** (index[:, None] - index).abs().double(), 160)


def robust_rows(trials: int = 100) -> Iterator[tuple[object, ...]]:
    """KL over that of the plain estimate on clean rows. The outliers are 6% of the rows, ten times too far out."""
    for n, dim in ((17, 5), (50, 10), (200, 24), (17, 128)):
        index = torch.arange(dim)
        truth = Advice(torch.zeros(dim).double(), 0.7 ** (index[:, None] - index).abs().double())
        clean = normal(seeded(n), trials, n, dim) @ torch.linalg.cholesky(truth.covariance).T
        dirty = clean * (1 + 9 * (torch.arange(n) < round(0.06 * n)))[:, None]
        advice = Advice(torch.zeros(dim), torch.eye(dim))
        fits = [
            TestAndOptimize(robust=robust, validate=False)(rows, advice)
            for robust in (False, True)
            for rows in (clean, dirty)
        ]
        unit, spoiled, robust_clean, robust_dirty = (float(kl_divergence(truth, fit).mean()) for fit in fits)
        peers = [math.inf, math.inf]
        if n > dim:
            found = ([MinCovDet(random_state=0).fit(x) for x in rows[:20].numpy()] for rows in (clean, dirty))
            peers = [np.mean([float(kl_divergence(truth, (x.location_, x.covariance_))) for x in own]) for own in found]
        ratios = (float(x / unit) for x in (spoiled, robust_clean, robust_dirty, *peers))
        yield n, dim, *ratios


def shifted(z: Tensor, low: float, high: float) -> Tensor:
    return z + torch.linspace(low, high, z.shape[-1], dtype=z.dtype)


# From Gaussian rows to ones that ordinary tables hold.
ORDINARY: dict[str, Callable[[Tensor], Tensor]] = {
    "Gaussian": lambda z: z,
    "rectified": lambda z: shifted(z, -2, 1).relu(),
    "counted": lambda z: torch.poisson(shifted(z / 2, -3, 2).exp(), seeded(z.numel())),
    "counted, with heavy tails": lambda z: shifted(z, -2, 1).exp().floor(),
    "clipped": lambda z: shifted(z, -2.5, 2.5).clamp(-1, 1),
    "rounded": lambda z: (z * shifted(0 * z, 0.25, 2)).round(),
    # Without the first category, or the exact advice would be singular.
    "one-hot": lambda z: torch.nn.functional.one_hot(z.argmax(-1), z.shape[-1])[..., 1:].double(),
    "copied": lambda z: z[..., torch.arange(z.shape[-2]) // 4, :],
}


def ordinary_rows(n_groups: int = 200) -> Iterator[tuple[object, ...]]:
    """The advice has the moments of many new rows, so the KL from it is the loss in their log-likelihood."""
    module = TestAndOptimize(validate=False)
    for name, spoil in ORDINARY.items():
        losses = []
        for n, dim, calibrated in ((5, 16, False), (10, 16, False), (40, 16, False), (10, 16, True), (8, 128, False)):
            new = spoil(normal(seeded(), 100_000, dim))
            exact = advice = Advice(new.mean(0), new.T.cov())
            if calibrated:
                earlier = Groups.from_list(list(spoil(normal(seeded(2), 40, 30, dim))), torch.zeros(40, 0))
                advice = calibrate(earlier, exact)(exact)
            losses.append(kl_divergence(exact, module(spoil(normal(seeded(1), n_groups, n, dim)), advice)))
        cells = (f"{loss.mean():.1f}; {loss.max():.0f}" for loss in losses)
        yield name, *cells


def with_gaps(rows: Tensor, share: float, seed: int) -> Tensor:
    return rows.masked_fill(torch.rand(rows.shape, generator=seeded(seed)) < share, math.nan)


def gap_rows() -> Iterator[tuple[object, ...]]:
    """The share of new rows, whole or with half of their cells, that a 1% alarm flags; and the KL."""
    module = TestAndOptimize(allow_missing=True, validate=False)
    for n, dim, trials in ((10, 8, 400), (20, 24, 200), (120, 24, 40), (20, 55, 60), (8, 128, 60)):
        index = torch.arange(dim)
        identity = torch.eye(dim, dtype=torch.float64)
        truths = {"I": identity, "chain": 0.8 ** (index[:, None] - index).abs().double(), "factor": (identity + 1) / 2}
        for name, covariance in truths.items():
            truth, advice = Advice(0 * identity[0], covariance), Advice(0 * identity[0], identity)
            rows, new = (normal(seeded(n), trials, n + 200, dim) @ torch.linalg.cholesky(covariance).T).split(
                [n, 200], 1
            )
            fits = [module(with_gaps(rows, share, 1), advice) for share in (0, 0.3, 0.5)]
            alarms = [[(fit.p_value(x) < 0.01).double().mean() for x in (new, with_gaps(new, 0.5, 2))] for fit in fits]
            errors = [kl_divergence(truth, fit).mean() for fit in (*fits[:2], module(rows[:, : n // 2], advice))]
            cells = (f"{whole:.1%}; {part:.1%}" for whole, part in alarms)
            yield n, dim, name, *cells, *errors


if __name__ == "__main__":
    print_table("Mean: squared error over the empirical mean's", ("advice", "ours"), mean_rows())
    header = ("truth", "n", "empirical", "Ledoit–Wolf", "OAS", "GraphicalLassoCV", "ours")
    print_table("Covariance: KL(truth ‖ estimate), d = 50, advice I", header, covariance_rows())
    header = (
        "n",
        "d",
        "plain, outliers",
        "robust, clean",
        "robust, outliers",
        "MinCovDet, clean",
        "MinCovDet, outliers",
    )
    print_table("Outliers: KL over the plain estimate's on clean rows", header, robust_rows())
    header = ("rows", "n = 5", "n = 10", "n = 40", "n = 10, calibrated", "n = 8, d = 128")
    print_table("Exact advice, d = 16: nats a row behind it, on average; in the worst group", header, ordinary_rows())
    header = ("n", "d", "truth", "no gaps", "30% missing", "50% missing", "KL", "KL, 30%", "KL, half of the rows")
    print_table("Missing cells, advice N(0, I): 1% alarms on whole new rows; on half rows", header, gap_rows())
