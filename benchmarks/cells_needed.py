"""The cells that a real screen needs, against the predictor's quality: python benchmarks/cells_needed.py SCREEN.csv

Each guide's cells are dealt into three sets that share none: 40 to draw from, and of the others half to score and half
to stand for an earlier screen. The predictor is the earlier screen's mean of the other guides for the same gene. Its
quality is varied by the cells that it gets, which are not counted. Given to the wrong guides, it still knows each
gene's level, which shows what that alone is worth.

An error is the squared distance from the scored cells' mean, less its noise, in each gene's pooled variance. Guides
with 100 cells or more are scored; the rest only lend theirs. The cells needed match ``estimate_groups`` without advice
on 10 or 20 cells a guide. They are interpolated, with 95% bootstrap intervals over the targets and the draws.

The simple rules are those of designs.py, with the advice and without. The best is picked in hindsight, for each
predictor and each number of cells. ``--figure docs/images/cells_needed.png`` draws the README's picture.
"""

import argparse
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from common import hardware, print_table
from designs import GUIDES, other_guides, our_means, read_screen, simple_rules
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torch_gaussadv.training.evaluation.curves import METRICS, Curves
from torch_gaussadv.training.evaluation.noise import Interval, UnitNoise, format_interval
from torch_gaussadv.training.reports.figures import COLOURS, conclude, legend_below, save_figure, tidy

SIZES = (2, 5, 10, 20, 30, 40)
REFERENCES = (10, 20)
LEAST_SCORED = 100
EARLIER_CELLS = (3, 10, 30)
NONE, WRONG, BEST = "none", "another guide's", "from all earlier cells"
NETWORK, MODEL, SIMPLE = "estimate_groups", "without its network", "best simple rule"
STYLES = {
    NETWORK: {"color": COLOURS[0], "marker": "o", "linewidth": 2.5},
    MODEL: {"color": COLOURS[4], "marker": "s"},
    SIMPLE: {"color": COLOURS[5], "marker": "D"},
}


class Measured(NamedTuple):
    """``errors`` by predictor and rule are (scored guides of all draws, sizes), as ``targets`` and ``draws`` run."""

    errors: dict[str, dict[str, Tensor]]
    correlations: dict[str, float]
    targets: Tensor
    draws: Tensor


def predictors(earlier: pd.DataFrame, random: np.random.Generator) -> dict[str, pd.DataFrame | None]:
    best = other_guides(earlier, len(earlier))
    wrong = best.iloc[random.permutation(len(best))].set_axis(best.index)
    fewer = {f"from {most} earlier cells a guide": other_guides(earlier, most) for most in EARLIER_CELLS}
    return {NONE: None, WRONG: wrong, **fewer, BEST: best}


def estimates(few: pd.DataFrame, advice: pd.DataFrame | None) -> dict[str, np.ndarray]:
    rules = simple_rules(few, GUIDES, advice, check=False)[0] | {MODEL: our_means(few, GUIDES, advice, refine=False)}
    if advice is None:
        return rules | {"plain mean": few.groupby(GUIDES).mean().values}
    return rules | {NETWORK: our_means(few, GUIDES, advice, refine=True)}


def correlation(advice: np.ndarray, truth: np.ndarray, noise: np.ndarray) -> float:
    """Of the advised and the true effects, which are the means less each gene's average."""
    said, seen = advice - advice.mean(0), truth - truth.mean(0)
    true_squares = (seen**2).sum() - noise.sum() * (1 - 1 / len(seen))
    return (said * seen).sum() / np.sqrt((said**2).sum() * true_squares)


def measure(cells: pd.DataFrame, n_draws: int) -> Measured:
    guides = cells.groupby(GUIDES)
    is_scored, deviation = guides.size().values >= LEAST_SCORED, np.sqrt(guides.var().mean().values)
    errors, correlations = defaultdict(lambda: defaultdict(list)), defaultdict(list)
    for seed in range(n_draws):
        random = np.random.default_rng(seed)
        dealt = cells.iloc[random.permutation(len(cells))]
        place = dealt.groupby(GUIDES).cumcount()
        earlier, scored = (dealt[(place >= SIZES[-1]) & (place % 2 == half)] for half in (0, 1))
        truth, sem = (
            x.values[is_scored] / deviation for x in (scored.groupby(GUIDES).mean(), scored.groupby(GUIDES).sem())
        )
        for name, advice in predictors(earlier, random).items():
            if advice is not None:
                correlations[name].append(correlation(advice.values[is_scored] / deviation, truth, sem**2))
            by_size = [estimates(dealt[place < n], advice) for n in SIZES]
            for rule in by_size[0]:
                means = np.stack([found[rule][is_scored] for found in by_size]) / deviation
                errors[name][rule].append(torch.tensor(((means - truth) ** 2 - sem**2).mean(-1).T))
    targets = torch.tensor(guides.size().index.codes[0][is_scored]).long()
    return Measured(
        {name: {rule: torch.cat(x) for rule, x in own.items()} for name, own in errors.items()},
        {name: float(np.mean(x)) for name, x in correlations.items()},
        targets.repeat(n_draws),
        torch.arange(n_draws).repeat_interleave(len(targets)),
    )


def with_best_rule(measured: Measured, name: str) -> dict[str, Tensor]:
    """Our errors under that predictor, and at each size those of the simple rule that does best."""
    errors = measured.errors
    rules = torch.stack([x for source in (name, NONE) for rule, x in errors[source].items() if rule not in STYLES])
    best = rules[rules.mean(1).argmin(0), :, torch.arange(len(SIZES))].T
    return {rule: x for rule, x in errors[name].items() if rule in STYLES} | {SIMPLE: best}


def needed(measured: Measured, errors: Tensor, reference: int) -> Interval:
    sizes, free = torch.tensor(SIZES).double(), measured.errors[NONE][MODEL]
    curves = Curves(METRICS["mean"], sizes, errors, free, measured.targets, draws=measured.draws)
    return curves.samples_to_match(reference)


def draw(axes: Axes, measured: Measured, reference: int) -> None:
    quality = measured.correlations
    across, is_wrong = np.array(list(quality.values())), np.array([name == WRONG for name in quality])
    axes.axhline(reference, color="black", linestyle="--", linewidth=1, label="estimate_groups without advice")
    for position, (rule, style) in enumerate(STYLES.items()):
        counts = [needed(measured, with_best_rule(measured, name)[rule], reference) for name in quality]
        value, low, high = np.minimum(counts, SIZES[-1]).T
        # The bars stand a little apart, so that none hides another.
        axes.vlines(across + 0.005 * position, low, high, color=style["color"], linewidth=1, alpha=0.5)
        layered = style | {"zorder": len(STYLES) + 2 - position}
        axes.plot(across[~is_wrong], value[~is_wrong], label=rule, **layered)
        axes.plot(across[is_wrong], value[is_wrong], **layered)
    axes.text(across[is_wrong][0] - 0.02, reference / 20, "the best, given to\nthe wrong guides", fontsize=8)
    axes.set(title=f"to match {reference} cells", xlabel="the predictor's correlation with the truth", ylim=(0, None))
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5], integer=True))
    tidy(axes)


def figure(measured: Measured) -> Figure:
    picture = Figure((8.5, 4.2), layout="constrained")
    for axes, reference in zip(picture.subplots(1, len(REFERENCES)), REFERENCES, strict=True):
        draw(axes, measured, reference)
    picture.axes[0].set_ylabel("cells needed for each guide,\nwith 95% intervals")
    best = needed(measured, measured.errors[BEST][NETWORK], REFERENCES[0]).value
    conclude(picture, f"On a real CRISPR screen, good advice makes {best:.0f} cells do the work of {REFERENCES[0]}")
    legend_below(picture, 4)
    return picture


def counts_row(measured: Measured, name: str, reference: int) -> list[object]:
    errors = with_best_rule(measured, name)
    counts = (needed(measured, errors[rule], reference).to_json() if rule in errors else None for rule in STYLES)
    quality = "" if name == NONE else f"{measured.correlations[name]:z.2f}"
    return [name, quality, *(format_interval(x, 1) if x else "" for x in counts)]


def report(measured: Measured) -> None:
    for reference in REFERENCES:
        title = f"The cells a guide that match {reference} without advice"
        print_table(
            title, ["predictor", "correlation", *STYLES], (counts_row(measured, x, reference) for x in measured.errors)
        )
    noise = UnitNoise(measured.targets, measured.draws)
    best = {rule: noise.resample(x) for rule, x in with_best_rule(measured, BEST).items()}
    ratios = (
        [rule, *(format_interval(noise.interval(x), 2) for x in (best[NETWORK] / best[rule]).T)]
        for rule in (MODEL, SIMPLE)
    )
    print_table(f"The squared error of {NETWORK}, with the best predictor", ["over", *map(str, SIZES)], ratios)
    lines = ([name, rule, *x.mean(0)] for name, own in measured.errors.items() for rule, x in own.items())
    print_table("Squared error, in a cell's variance", ["predictor", "rule", *map(str, SIZES)], lines)
    guides, n_draws = int((measured.draws == 0).sum()), len(measured.draws.unique())
    print(f"\n{guides} guides of {noise.count} targets were scored, in {n_draws} draws.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("screen", help="path of that table, described in docs/benchmarks.md")
    parser.add_argument("--draws", type=int, default=6)
    parser.add_argument("--figure", type=Path, default=Path("out/cells_needed.png"), help="default: %(default)s")
    arguments = parser.parse_args()
    print(hardware())
    results = measure(read_screen(arguments.screen)[1], arguments.draws)
    report(results)
    save_figure(figure(results), arguments.figure)
