"""Held-out log-likelihood, intervals and alarms on real tables: python benchmarks/real_tables.py --help

``--parts likelihood`` gives the log-likelihood per held-out row, where higher is better. Every group is a test group in
one of four folds of whole months, or of consecutive half-years, with 12 random sets of n rows each. Errors are standard
errors of paired differences, over months or half-years.

- Pooled advice is the average of the training groups. Learned advice is ``cross_fit`` with the default MLP, and the
  whitened and James–Stein baselines get it too.
- The conjugate prior is a normal-inverse-Wishart with its predictive covariance. Its two strengths are tuned for each n
  on the held-out advice that we calibrate on.
- Intervals are judged against the whole group's mean, which includes the n rows. So they over-cover as n nears the
  group's size.
"""

import argparse
import copy
import functools
import itertools
import math
from collections import defaultdict

import torch
from common import print_table
from no_harm import report_columns
from real_data import add_table_arguments, ordinary_tables, real_tables
from scipy import stats
from small_groups import report_small_groups
from torch import Tensor

from torch_gaussadv import Advice, Estimate, TestAndOptimize
from torch_gaussadv.common.seeding import seeded
from torch_gaussadv.data.episodes import take
from torch_gaussadv.predictors import MLPPredictor
from torch_gaussadv.training import Groups, cross_fit
from torch_gaussadv.training.evaluation.baselines import james_stein, ledoit_wolf, normal_inverse_wishart, whitened
from torch_gaussadv.training.fitting.cross_fitting import CrossFit
from torch_gaussadv.training.fitting.losses import DEFAULT_LOSS, cross_entropy

SIZES = (2, 3, 5, 10, 20, 40, 80)
REPEATS = 12
TUNING_REPEATS = 6
ALARM_ROWS = 24
MEAN_STRENGTHS = (0.25, 0.5, 1, 2, 4, 8, 16, 64, 256)
COVARIANCE_STRENGTHS = tuple(2 ** (k / 2) for k in range(4, 21))
PARTS = ["likelihood", "columns", "small"]
SOURCES = ("pooled", "learned")
Scores = dict[str, Tensor]


def tune_prior(groups: Groups, held_out: Advice, n: int) -> tuple[float, float]:
    """The best two strengths for this n, on the same held-out advice that we calibrate on, one after the other."""
    index = (groups.sizes > n).nonzero()[:, 0].repeat(TUNING_REPEATS)
    episodes = groups.split(index, groups.draw(index, n, seeded(1000 + n)), torch.full_like(index, n))
    advice = take(held_out, index)

    @functools.cache
    def loss(strengths: tuple[float, float]) -> float:
        return float(cross_entropy(episodes.query, normal_inverse_wishart(episodes.support, advice, *strengths)).mean())

    best = (2.0, 64.0)
    for _ in range(2):
        best = min(((strength, best[1]) for strength in MEAN_STRENGTHS), key=loss)
        best = min(((best[0], strength) for strength in COVARIANCE_STRENGTHS), key=loss)
    return best


def statements(estimate: Estimate, groups: Groups, index: Tensor, rows: Tensor, n: int) -> Scores:
    """Coverage of the whole group's mean, width over the t interval's, and alarms on the group's other rows."""
    low, high = estimate.interval(0.9)
    width = 2 * stats.t.ppf(0.95, n - 1) * rows[:, :n].std(1) / math.sqrt(n)
    real = n + torch.arange(ALARM_ROWS) < groups.sizes[index, None]
    return {
        "coverage": ((low < groups.mean[index]) & (groups.mean[index] < high)).double().mean(-1),
        "width": (high - low).mean(-1),
        "t width": width.mean(-1),
        "alarms": ((estimate.p_value(rows[:, n:]) < 0.01) * real).sum(-1) / real.sum(-1),
    }


@torch.no_grad()
def measure_source(source: str, fitted: CrossFit, train: Groups, test: Groups, n: int) -> Scores:
    """Every method gets the advice as it was before the calibration, and the same rows."""
    index = (test.sizes > n).nonzero()[:, 0].repeat(REPEATS)
    drawn = test.draw(index, n + ALARM_ROWS, seeded(n))
    rows = drawn[:, :n]
    episodes = test.split(index, rows, torch.full_like(index, n))
    uncalibrated = copy.deepcopy(fitted.predictor)
    uncalibrated.calibration = None
    advice = uncalibrated(episodes.features)
    estimate = TestAndOptimize(validate=False)(rows, fitted.predictor(episodes.features))
    fits = {
        f"conjugate prior, {source}": normal_inverse_wishart(
            episodes.support, advice, *tune_prior(train, fitted.held_out, n)
        ),
        f"calibrated, {source}": Advice(estimate.mean, estimate.covariance),
    }
    if source == "learned":
        peers = {"Ledoit–Wolf": ledoit_wolf(rows), "Ledoit–Wolf, whitened": whitened(ledoit_wolf, rows, advice)}
        fits = {"advice alone": advice, **peers, "James–Stein": james_stein(rows, advice), **fits}
    scores = {name: -cross_entropy(episodes.query, fit) for name, fit in fits.items()}
    scores |= {f"{name}: {source}": x for name, x in statements(estimate, test, index, drawn, n).items()}
    return {name: x.view(REPEATS, -1).mean(0) for name, x in scores.items()}


def measure(groups: Groups, folds: list[Tensor], sizes: list[int], **options: object) -> Scores:
    """Each figure as (sizes, groups); NaN for a group that is too small."""
    scores: Scores = defaultdict(lambda: torch.full((len(sizes), len(groups)), torch.nan).double())
    shape = groups.features.shape[-1], groups.rows.shape[-1]
    support = [n for n in sizes if 5 <= n <= 40]
    for held in folds:
        train, test = groups.select(~held), groups.select(held)
        fits = {
            "learned": cross_fit(train, lambda seed: MLPPredictor(*shape, seed=seed), n_support=support, **options),
            "pooled": cross_fit(train, None, n_support=support),
        }
        for (source, fitted), (i, n) in itertools.product(fits.items(), enumerate(sizes)):
            for name, values in measure_source(source, fitted, train, test, n).items():
                scores[name][i, held & (groups.sizes > n)] = values.double()
    return scores


def paired(difference: Tensor, units: Tensor) -> tuple[float, float]:
    """The mean over groups, and its standard error with whole units as the independent draws."""
    present = ~difference.isnan()
    difference = difference[present]
    unit = units[present].unique(return_inverse=True)[1]
    residuals = torch.bincount(unit, difference - difference.mean())
    return float(difference.mean()), float(residuals.std() * len(residuals) ** 0.5 / len(difference))


def report(name: str, scores: Scores, units: Tensor, sizes: list[int]) -> None:
    means = {method: score.nanmean(1) for method, score in scores.items()}
    rows = [
        (method, *(f"{x:.2f}" if x > -1e3 else "singular" for x in mean))
        for method, mean in means.items()
        if ":" not in method
    ]
    for source in SOURCES:
        gaps = [paired(row, units) for row in scores[f"calibrated, {source}"] - scores[f"conjugate prior, {source}"]]
        rows.append((f"lead over conjugate prior, {source}", *(f"{mean:+.2f} ± {error:.2f}" for mean, error in gaps)))
    for source in SOURCES:
        widths = means[f"width: {source}"] / means[f"t width: {source}"]
        rows.append((f"90% intervals cover, {source}", *(f"{x:.1%}" for x in means[f"coverage: {source}"])))
        rows.append((f"their width over t's, {source}", *(f"{x:.2f}" for x in widths)))
        rows.append((f"1% alarms fire, {source}", *(f"{x:.1%}" for x in means[f"alarms: {source}"])))
    print_table(f"{name}: held-out log-likelihood per row", ("n", *map(str, sizes)), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_table_arguments(parser)
    parser.add_argument("--loss", default=DEFAULT_LOSS)
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=PARTS, help="which measurements to make")
    arguments = parser.parse_args()
    if "likelihood" in arguments.parts:
        for title, table, masks in real_tables(arguments):
            usable = [n for n in SIZES if n < table.sizes.median()]
            report(title, measure(table, masks, usable, loss=arguments.loss), table.units, usable)
    if "columns" in arguments.parts:
        report_columns(ordinary_tables(arguments))
    if "small" in arguments.parts:
        report_small_groups(ordinary_tables(arguments))
