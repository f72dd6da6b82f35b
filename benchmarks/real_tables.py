"""Held-out log-likelihood on real tables: python benchmarks/real_tables.py --beijing PATH"""

import argparse
import itertools
from collections import defaultdict

import torch
from common import print_table, verdict
from real_data import add_table_arguments, real_tables
from torch import Tensor

from torch_gaussadv import Advice
from torch_gaussadv.common.seeding import seeded
from torch_gaussadv.predictors import MLPPredictor
from torch_gaussadv.training import Groups, cross_fit
from torch_gaussadv.training.evaluation.baselines import james_stein, ledoit_wolf, normal_inverse_wishart, oas, whitened
from torch_gaussadv.training.fitting.losses import DEFAULT_LOSS, cross_entropy, estimator_loss
from torch_gaussadv.training.tasks.episodes import take

SIZES = (5, 10, 20, 40, 60, 80)
REPEATS = 20
LEARNED, POOLED = "ours, learned advice", "ours, pooled advice"


def draw(groups: Groups, n: int, repeats: int, seed: int) -> tuple[Tensor, Tensor]:
    index = (groups.sizes > n).nonzero()[:, 0].repeat(repeats)
    return index, groups.draw(index, n, seeded(seed + n))


def tune_prior(groups: Groups, held_out: Advice, n: int) -> tuple[float, float]:
    """The best two strengths for this n, on the same held-out advice that calibrates our trust."""
    index, rows = draw(groups, n, 6, 1000)
    episodes = groups.split(index, rows, torch.full_like(index, n))
    advice = take(held_out, index)
    grid = itertools.product([0.25, 1, 2, 4, 8, 16, 64, 256], [2 ** (k / 2) for k in range(4, 21)])
    return min(
        grid, key=lambda s: cross_entropy(episodes.query, normal_inverse_wishart(episodes.support, advice, *s)).mean()
    )


def measure(groups: Groups, folds: list[Tensor], sizes: list[int], **options: object) -> dict[str, Tensor]:
    """The log-likelihood per held-out row of each method, (sizes, groups); NaN for a group that is too small."""
    scores: dict[str, Tensor] = defaultdict(lambda: torch.full((len(sizes), len(groups)), torch.nan).double())
    shape = groups.features.shape[-1], groups.rows.shape[-1]
    for held in folds:
        train = groups.select(~held)
        test = groups.select(held)
        learned = cross_fit(train, lambda seed: MLPPredictor(*shape, seed=seed), n_support=sizes[:4], **options)
        pooled = cross_fit(train, None, n_support=sizes[:4])
        for i, n in enumerate(sizes):
            with torch.no_grad():
                index, rows = draw(test, n, REPEATS, 0)
                episodes = test.split(index, rows, torch.full_like(index, n))
                advice = learned.predictor(episodes.features)
                strengths = tune_prior(train, learned.held_out, n)
                fits = {
                    "advice alone": advice,
                    "Ledoit–Wolf": ledoit_wolf(rows),
                    "OAS": oas(rows),
                    "Ledoit–Wolf, whitened": whitened(ledoit_wolf, rows, advice),
                    "OAS, whitened": whitened(oas, rows, advice),
                    "James–Stein": james_stein(rows, advice),
                    "normal-inverse-Wishart": normal_inverse_wishart(episodes.support, advice, *strengths),
                }
                losses = {name: cross_entropy(episodes.query, fit) for name, fit in fits.items()}
                losses[POOLED] = estimator_loss(pooled.predictor(episodes.features), episodes)
                losses[LEARNED] = estimator_loss(advice, episodes)
            for name, loss in losses.items():
                scores[name][i, held & (groups.sizes > n)] = -loss.view(REPEATS, -1).mean(0)
    return scores


def paired(difference: Tensor, units: Tensor) -> tuple[float, float]:
    """The mean over groups, and its standard error with whole units as the independent draws."""
    present = ~difference.isnan()
    difference = difference[present]
    unit = units[present].unique(return_inverse=True)[1]
    residuals = torch.bincount(unit, difference - difference.mean())
    return float(difference.mean()), float(residuals.std() * len(residuals) ** 0.5 / len(difference))


def report(name: str, scores: dict[str, Tensor], units: Tensor, sizes: list[int]) -> None:
    rows = [(method, *(f"{x:.2f}" for x in score.nanmean(1))) for method, score in scores.items()]
    rivals = torch.stack([score for method, score in scores.items() if method not in (LEARNED, POOLED)])
    best = rivals[rivals.nanmean(2).argmax(0), range(len(sizes))]
    met = True
    for label, other in (("the best other method", best), ("pooled", scores[POOLED])):
        gaps = [paired(row, units) for row in scores[LEARNED] - other]
        rows.append((f"learned − {label}", *(f"{mean:+.2f} ± {error:.2f}" for mean, error in gaps)))
        met &= all(mean >= -error for mean, error in gaps)
    print_table(f"{name}: held-out log-likelihood per row", ("n", *map(str, sizes)), rows)
    print(f"\nNever more than one standard error behind: {verdict(met)}.")
    if "Beijing" in name:
        for method in (LEARNED, POOLED):
            mean, error = paired(scores[method][sizes.index(10)] - scores["Ledoit–Wolf"][sizes.index(60)], units)
            print(f"{method} at n = 10 less Ledoit–Wolf at n = 60: {mean:+.2f} ± {error:.2f}, {verdict(mean > 0)}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_table_arguments(parser)
    parser.add_argument("--loss", default=DEFAULT_LOSS)
    arguments = parser.parse_args()
    for title, table, masks in real_tables(arguments):
        usable = [n for n in SIZES if n < table.sizes.median()]
        report(title, measure(table, masks, usable, loss=arguments.loss), table.units, usable)
