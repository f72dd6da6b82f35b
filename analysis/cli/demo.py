"""gaussadv demo"""

import math
import textwrap
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch.nn.functional import pad

from torch_gaussadv.advice import Advice
from torch_gaussadv.common.devices import read_device
from torch_gaussadv.common.files import save_json
from torch_gaussadv.training.evaluation.comparison import compare
from torch_gaussadv.training.evaluation.curves import Curves
from torch_gaussadv.training.evaluation.noise import Interval, format_interval
from torch_gaussadv.training.evaluation.savings import POOLED
from torch_gaussadv.training.evaluation.sweep_conclusions import best_and_worst
from torch_gaussadv.training.evaluation.trained import Trained
from torch_gaussadv.training.fitting.defaults import Training
from torch_gaussadv.training.reports.figures import conclude, save_figure
from torch_gaussadv.training.reports.plots import curves_figure, panel_figure
from torch_gaussadv.training.reports.source_plots import errors_figure
from torch_gaussadv.training.study.config import StudyConfig
from torch_gaussadv.training.study.run import joined_curves, summarize
from torch_gaussadv.training.study.sweeps import measure, train_on_family
from torch_gaussadv.training.tasks.known_truths import Tasks
from torch_gaussadv.training.tasks.new_york import nyc_temperature

from ..text import print_table
from .status import status
from .train import LEARNED

_LINE_WIDTH = 79
_TRAINING_TASKS = (4, 48, 96, 192, 1024)
_FEW_DAYS = 3
_REFERENCE_DAYS = 10
_NEXT = """What to try next

  Your own table:       gaussadv estimate rows.csv --by GROUP_COLUMN
  Your own predictor:   gaussadv study rows.csv --by GROUP_COLUMN \\
                            --advice predictions.csv --out out/study
                        (predictions.csv has a row of means for each group)
  A whole job:          docs/tutorial.md

After `make demo`, the command is .venv/bin/gaussadv."""


def _tell(*paragraphs: str) -> None:
    for paragraph in paragraphs:
        lines = textwrap.fill(paragraph, _LINE_WIDTH, break_long_words=False, break_on_hyphens=False)
        print(lines, end="\n\n", flush=True)


def _linear_advice(train: Tasks, tasks: Tasks) -> Advice:
    """By least squares on the training tasks' true means."""
    known, asked = (pad(x.features, (0, 1), value=1) for x in (train, tasks))
    return Advice(asked @ torch.linalg.pinv(known) @ train.mean)


def _simulated(out: Path, quick: bool, seed: int, device: str) -> list[dict[str, Any]]:
    config = StudyConfig(n_tasks=8 if quick else 96, epochs=2 if quick else 20, device=device)
    _tell(
        "1. Simulated data: good advice pays, and bad advice costs next to nothing",
        f"We want a mean in {config.mean_dim} dimensions, certified to a total variation of {config.epsilon}. It is a "
        "curved function of known features, from which a predictor guesses it: that is the advice. The samples test "
        "the advice and correct it. We count them on new tasks. Brackets are 95% intervals.",
    )
    family, sizes = config.make_family("mean", seed), (8, 512) if quick else _TRAINING_TASKS
    tasks = family.sample(config.n_tasks, seed)
    linear = measure(config, tasks, _linear_advice(family.sample(sizes[-1], seed + 1), tasks), seed)
    peer = summarize(config, "mean", "train_size", sizes[-1], [linear])
    points = []
    curves = {}
    for n_train in sizes:
        with status(f"training on {n_train:,} tasks"):
            measured = measure(config, tasks, train_on_family(config, "mean", seed, n_train), seed)
        points.append(summarize(config, "mean", "train_size", n_train, [measured]))
        curves[f"network on {n_train:,} tasks"] = joined_curves([measured])
    subject = f"A simulated mean in {config.mean_dim} dimensions, certified to a total variation of {config.epsilon}"
    save_figure(panel_figure(points, "l2", "certified", subject), out / "samples_against_quality.png")
    reaching = f"To reach the target on simulated tasks, {best_and_worst(points, 'needed').lower()}"
    save_figure(curves_figure(curves, reaching, config.epsilon), out / "synthetic_error.png")
    named = {f"linear fit to {sizes[-1]:,} tasks": peer} | dict(zip(curves, points, strict=True))
    rows = [(name, f"{x['l2_error'][0]:.2f}", format_interval(x["certified"])) for name, x in named.items()]
    print_table(("advice", "its error", "samples"), [("none", "", f"{peer['advice_free_certified']:,}"), *rows])
    print()
    _tell(f"{best_and_worst(points, 'certified')}.")
    return points


def _worth(curves: Curves) -> Interval:
    """The days whose plain mean is as accurate as a few with the advice."""
    return replace(curves, advised=curves.advice_free, advice_free=curves.advised).samples_to_match(_FEW_DAYS)


def _root_errors(curves: Curves, advised: bool = True) -> list[float | None]:
    """At each size. Without advice, no rows give no estimate."""
    pairs = zip(curves.sizes, curves.error(advised), strict=True)
    return [math.sqrt(max(error.value, 0)) if advised or n else None for n, error in pairs]


def _real(out: Path, quick: bool, seed: int, device: str) -> dict[str, Any]:
    _tell(
        "2. Real data: a month's weather from a few days",
        "We want a month's average temperature, hour by hour, at a New York airport. Pooled advice is the average of "
        "the other months. The network predicts from the airport and the season, and has not seen that month. Errors "
        "are against the month's other days, in their standard deviations.",
    )
    groups = nyc_temperature().groups
    learned = Trained(Training(epochs=2 if quick else 40, seed=seed, device=device, progress=False))
    briefly: dict[str, Any] = {"test": groups.folds(4, seed)[0], "repeats": 2} if quick else {}
    with status("training and testing on a real table"):
        comparison = compare(
            groups, {LEARNED: learned}, score="mean", reference=_REFERENCE_DAYS, seed=seed, device=device, **briefly
        )
    results, pooled, network = comparison.to_json(), comparison.curves[POOLED], comparison.curves[LEARNED]
    errors = {
        "the days alone": _root_errors(network, advised=False),
        "with pooled advice": _root_errors(pooled),
        "with the network": _root_errors(network),
    }
    rows = [(name, *("" if x is None else f"{x:.2f}" for x in own)) for name, own in errors.items()]
    print_table(("days measured", *map(str, results["sizes"])), rows)
    print()
    worth = {LEARNED: _worth(network).to_json(), POOLED: _worth(pooled).to_json()}
    finding = f"With the network, {_FEW_DAYS} days are as good as {format_interval(worth[LEARNED], 1)} alone"
    _tell(
        f"{finding}. With pooled advice they are as good as {format_interval(worth[POOLED], 1)}. Both have learned "
        "from the other months' days, and the gain fades as more days are measured."
    )
    figure = errors_figure(results, "mean")
    conclude(figure, finding)
    save_figure(figure, out / "real_error.png")
    return comparison.report() | {"days": results["sizes"], "mean_errors": errors, "worth_of_three_days": worth}


def run(arguments: Namespace) -> None:
    out = Path(arguments.out)
    out.mkdir(parents=True, exist_ok=True)
    settings = out, arguments.quick, arguments.seed, str(read_device(arguments.device))
    save_json(
        out / "results.json",
        "demo",
        {"seed": arguments.seed, "synthetic": _simulated(*settings), "real": _real(*settings)},
    )
    _tell(f"Three plots and results.json are in {out}.")
    print(_NEXT)
