"""Rows needed against the advice's error, on two real tables: python benchmarks/real_study.py --help

It gives a ladder of predictors to ``compare``, which tests every month of Beijing, and every intent, in turn. An
intent's features are its embedded name. The poor predictor is a tree with one split on Beijing, and the intent with the
nearest name on the texts. The network is the default one. The error is the root mean square distance of the advice from
a group's mean, in the standard deviations of its rows. Intervals are of 95%, over months or intents.

The paper's shape is its lower rate for a mean, min(d, Δ²/ε²), scaled to 10 rows for useless advice. Δ is the ℓ1 size of
Gaussian errors of that spread, and ε = √(d/10).

That is a worst case for independent columns, and promises nothing from an error of 0.4 on. The figure shows the error
of the calibrated advice, and ``--figure docs/images/real_study.png`` draws it for the docs.
"""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import print_table
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from real_data import add_text_argument, beijing, intents
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

from torch_gaussadv import Advice
from torch_gaussadv.training import Groups, Trained, compare
from torch_gaussadv.training.evaluation.noise import format_interval
from torch_gaussadv.training.evaluation.savings import POOLED
from torch_gaussadv.training.reports.figures import COLOURS, conclude, legend_below, save_figure, tidy
from torch_gaussadv.training.study.run import paper_shapes

REFERENCE = 10
NETWORKS = {f"network on {share:.0%} of the groups": Trained(share=share) for share in (0.25, 0.5, 1.0)}
POOR, NAME = "a poor predictor", "the intent's name"
# The colour and the marker of each source. The networks darken as they learn.
STYLES = {
    POOLED: ("#666666", "X"),
    POOR: (COLOURS[5], "v"),
    **{name: (blue, "o") for name, blue in zip(NETWORKS, ("#A6D3F0", "#4A9BD1", "#08457E"), strict=True)},
    NAME: (COLOURS[2], "D"),
}
LEAST_ERROR = 0.25
TICKS = (0.25, 0.35, 0.5, 0.7, 1, 2, 4)


class Study(NamedTuple):
    title: str
    dim: int
    results: dict[str, Any]


def ladder(title: str, groups: Groups, poor: Any, more: dict[str, Advice], steps: Path) -> Study:
    sources = {POOR: poor, **NETWORKS, **more}
    comparison = compare(groups, sources, reference=REFERENCE, score="mean", progress=True, resume_dir=steps)
    return Study(title, groups.rows.shape[-1], comparison.to_json())


def paper_shape(error: float, dim: int) -> float:
    """The paper's lower rate for a mean, scaled so that useless advice needs the reference.

    Gaussian errors of this size add up to d √(2/π) times as much in ℓ1, and the reference reaches ε = √(d/n).
    """
    return REFERENCE * paper_shapes("mean", dim, dim * math.sqrt(2 / math.pi) * error, math.sqrt(dim / REFERENCE))[0]


def draw(axes: Axes, study: Study) -> None:
    sources = sorted(study.results["sources"], key=lambda source: list(STYLES).index(source["name"]))
    widest = 1.1 * max(source["corrected_error"][-1] for source in sources)
    errors = np.geomspace(LEAST_ERROR, widest, 200)
    shape = [paper_shape(error, study.dim) for error in errors]
    axes.axhline(REFERENCE, color="black", linestyle="--", linewidth=1, label="without advice")
    axes.plot(errors, shape, ":", color="#888888", linewidth=2, label="the paper's shape")
    for source in sources:
        (x, *x_limits), (y, *y_limits) = source["corrected_error"], source["rows_needed"]
        colour, marker = STYLES[source["name"]]
        axes.hlines(y, *x_limits, color=colour, linewidth=1)
        axes.vlines(x, *y_limits, color=colour, linewidth=1)
        axes.plot(x, y, marker, color=colour, markersize=7, label=source["name"])
    needed = {source["name"]: source["rows_needed"][0] for source in sources}
    summary = f"pooling needs {needed[POOLED]:.1f} rows, the best advice {min(needed.values()):.1f}"
    axes.set(
        title=f"{study.title}\n{summary}", xscale="log", xlabel="the advice's error, in a row's standard deviations"
    )
    axes.set_xticks(TICKS, [f"{tick:g}" for tick in TICKS])
    axes.set_xticks([], minor=True)
    axes.set(xlim=(LEAST_ERROR, widest), ylim=(0, max(REFERENCE, *needed.values()) + 1))
    tidy(axes)


def figure(studies: list[Study]) -> Figure:
    picture = Figure(figsize=(10, 5.2), layout="constrained")
    for axes, study in zip(picture.subplots(1, len(studies), squeeze=False)[0], studies, strict=True):
        draw(axes, study)
    picture.axes[0].set_ylabel(f"rows for a mean as good as from {REFERENCE}\nwithout advice, with 95% intervals")
    conclude(picture, "Only accurate advice saves many more rows than pooling does")
    legend_below(picture, 4)
    return picture


def report(study: Study) -> None:
    figures = {"advice_error": 2, "corrected_error": 2, "rows_needed": 1, "rows_gained_on_pooled": 1}
    header = ("advice", "its error", "once calibrated", "rows needed", "fewer than pooled advice")
    rows = [
        (source["name"], *(format_interval(source[key], digits) for key, digits in figures.items()))
        for source in study.results["sources"]
    ]
    print_table(study.title, header, rows)
    for line in study.results["conclusions"]:
        print(f"- {line.strip()}" if line.startswith(" ") else f"\n{line}\n")


def run(arguments: argparse.Namespace) -> Iterator[Study]:
    if arguments.beijing:
        stump = DecisionTreeRegressor(max_depth=1)
        yield ladder("Beijing's temperatures", beijing(arguments.beijing), stump, {}, arguments.steps)
    if arguments.intents:
        groups = intents(arguments.intents)
        names = {NAME: Advice(groups.features)}
        yield ladder("Embedded requests (CLINC150)", groups, KNeighborsRegressor(1), names, arguments.steps)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beijing", metavar="CSV", help="path of the Beijing table, described in docs/benchmarks.md")
    add_text_argument(parser)
    parser.add_argument("--figure", type=Path, default=Path("out/real_study.png"), help="default: %(default)s")
    parser.add_argument("--steps", type=Path, default=Path("out/real_study"), help="keeps finished steps, to resume")
    arguments = parser.parse_args()
    if not (arguments.beijing or arguments.intents):
        parser.error("give --beijing, --intents or both")
    studies = list(run(arguments))
    for study in studies:
        report(study)
    save_figure(figure(studies), arguments.figure)
