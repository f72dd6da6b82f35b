"""Groups of 2 to 5 rows, each estimated from the others, beside random effects. real_tables.py runs it.

That is ``--parts small``. The estimate is ``cross_estimate``'s, and ten groups are drawn three times. Errors are as in
no_harm.py, averaged over the columns. The lead is in log-likelihood per held-out row, over random effects.

- Random effects is the multivariate one-way model, fitted by its moments on the same folds, with OAS within groups.
- MixedLM is statsmodels' random intercept for each column, fitted once to all groups. Both peers pull narrow groups far
  beyond their own spread, which this measure counts in full.
- The Gaussian table is simulated from exactly the random-effects model.
"""

import importlib.util
import itertools
import math
import warnings
from collections.abc import Iterable

import numpy as np
import torch
from common import print_table
from no_harm import QUERY_ROWS, holds, relative_squares
from sklearn.covariance import oas
from torch import Tensor

from torch_gaussadv.common.seeding import normal, seeded
from torch_gaussadv.gaussians.covariance import Full
from torch_gaussadv.gaussians.gaussian import Gaussian
from torch_gaussadv.training import Groups, cross_estimate

COUNTS = (10, 30, 300)
# MixedLM takes seconds for each column of 300 groups.
MOST_MEANS = 5000
MOST_ROWS = 5
# Few groups are drawn again, until there have been this many.
LEAST_ESTIMATES = 30


def gaussian_groups(dim: int) -> Groups:
    """Rows for which the random-effects model is exactly right."""
    generator = seeded(dim)
    within = normal(generator, dim, dim) / math.sqrt(dim) + torch.eye(dim)
    between = normal(generator, dim, dim) / math.sqrt(dim) * torch.linspace(2, 0.2, dim)[:, None]
    count = max(COUNTS)
    return Groups.from_list(
        list(normal(generator, count, 1, dim) @ between + normal(generator, count, 400, dim) @ within)
    )


def random_effects(earlier: Groups, groups: Groups) -> Gaussian[Full]:
    """The multivariate one-way model by its moments, with the best linear prediction and the predictive covariance.

    The correlations within groups are shrunk by OAS. The variances between them are kept above their own noise.
    """
    residuals = earlier.rows - earlier.mean.repeat_interleave(earlier.sizes, 0)
    deviation = (earlier.squares.sum(0) / (len(residuals) - len(earlier))).sqrt()
    deviation = deviation.maximum(1e-6 * earlier.rows.abs().amax(0)).clamp_min(1e-6)
    correlation = torch.from_numpy(oas((residuals / deviation).numpy(), assume_centered=True)[0])
    within = correlation / correlation.diagonal().mean() * deviation.outer(deviation)
    root, centre = torch.linalg.cholesky(within), earlier.mean.mean(0)
    total, directions = torch.linalg.eigh(torch.linalg.solve(root, earlier.mean.mT).cov())
    between = (total - (1 / earlier.sizes).mean()).clamp_min(0) + total.mean() / len(earlier)
    basis, n = root @ directions, groups.sizes[:, None]
    gain = between / (between + 1 / n)
    mean = centre + (gain * torch.linalg.solve(basis, (groups.mean - centre).mT).mT) @ basis.mT
    return Gaussian(mean, Full(within + (basis * (gain / n)[:, None]) @ basis.mT))


def mixed_lm(groups: Groups) -> Tensor:
    """statsmodels' random intercepts, for each column. It is fitted once, and so has seen every group."""
    if not importlib.util.find_spec("statsmodels"):
        return torch.full_like(groups.mean, math.nan)
    from statsmodels.regression.mixed_linear_model import MixedLM

    owner = torch.repeat_interleave(groups.sizes).numpy()
    means = groups.mean.clone()
    for j, column in enumerate(groups.rows.mT.numpy()):
        if groups.squares[:, j].sum() > 1e-12 * column.var() > 0:
            with warnings.catch_warnings(action="ignore"):
                fit = MixedLM((column - column.mean()) / column.std(), np.ones((len(column), 1)), owner).fit()
            gain = fit.cov_re.item() / (fit.cov_re.item() + fit.scale / groups.sizes)
            centre = column.mean() + column.std() * fit.fe_params.item()
            means[:, j] = centre + gain * (groups.mean[:, j] - centre)
    return means


def measure(whole: Groups, count: int, seed: int) -> dict[str, Tensor]:
    """The truth is the mean of the whole group, from which the few rows are drawn."""
    generator = seeded(seed)
    index = torch.randperm(len(whole), generator=generator)[:count]
    drawn = whole.draw(index, MOST_ROWS + QUERY_ROWS, generator)
    sizes = torch.randint(2, MOST_ROWS + 1, (len(index),), generator=generator).minimum(whole.sizes[index] // 2)
    small = Groups.from_list([rows[:n] for rows, n in zip(drawn, sizes, strict=True)])
    # Ten groups must leave nine, for a level of 0.9.
    n_folds = count if count == min(COUNTS) else 5
    estimate = cross_estimate(small, n_folds=n_folds, seed=seed, validate=False)

    query = drawn[:, MOST_ROWS:]
    peer_mean, peer_scores = torch.empty_like(small.mean), torch.empty_like(query[..., 0])
    for held in small.folds(n_folds, seed):
        peer = random_effects(small.select(~held), small.select(held))
        peer_mean[held], peer_scores[held] = peer.mean, peer.log_prob(query[held])
    real = MOST_ROWS + torch.arange(QUERY_ROWS) < whole.sizes[index, None]
    means = {"ours": estimate.mean, "peer": peer_mean, "MixedLM": mixed_lm(small), "plain": small.mean}
    return {name: relative_squares(mean, whole, index) for name, mean in means.items()} | {
        "covers": holds(*estimate.interval(0.9), whole.mean[index]),
        "lead": ((estimate.log_prob(query) - peer_scores) * real).sum(-1) / real.sum(-1),
    }


def table_row(name: str, whole: Groups, count: int) -> list[str]:
    parts = [measure(whole, count, seed) for seed in range(math.ceil(LEAST_ESTIMATES / count))]
    scores = {key: torch.cat([part[key] for part in parts]) for key in parts[0]}
    ours, peer, mixed = ((scores[x].mean(0) / scores["plain"].mean(0)).sqrt() for x in ("ours", "peer", "MixedLM"))
    coverage, lead = scores["covers"].mean(), scores["lead"]
    errors = [x.nanmean() for x in (ours, peer, mixed)]
    figures = [*errors, ours.nan_to_num(0).max(), coverage, lead.mean(), lead.median()]
    return [name, str(len(ours)), str(count), *(f"{x:.2f}" if abs(x) < 100 else f"{x:.0e}" for x in figures)]


def report_small_groups(tables: Iterable[tuple[str, Groups]]) -> None:
    simulated = (("Gaussian", gaussian_groups(dim)) for dim in (3, 16, 55))
    rows = (
        table_row(name, whole, count)
        for name, whole in itertools.chain(simulated, tables)
        for count in sorted({min(count, len(whole), MOST_MEANS // whole.rows.shape[-1]) for count in COUNTS})
    )
    errors = ("error", "random effects'", "MixedLM's", "worst column's")
    print_table("Small groups", ("table", "d", "groups", *errors, "coverage", "lead", "median lead"), rows)
