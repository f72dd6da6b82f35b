"""gaussadv demo"""

import textwrap
from argparse import Namespace
from pathlib import Path
from typing import Any

from torch_gaussadv.common.devices import read_device
from torch_gaussadv.common.files import save_json
from torch_gaussadv.training.evaluation.comparison import compare
from torch_gaussadv.training.evaluation.conclusions import (
    against_pooled,
    caveats,
    describe_saving,
    format_needed,
    ranked,
)
from torch_gaussadv.training.evaluation.noise import format_interval
from torch_gaussadv.training.evaluation.savings import POOLED
from torch_gaussadv.training.evaluation.sweep_conclusions import best_and_worst
from torch_gaussadv.training.evaluation.trained import Trained
from torch_gaussadv.training.fitting.defaults import Training
from torch_gaussadv.training.reports.figures import save_figure
from torch_gaussadv.training.reports.plots import curves_figure, panel_figure
from torch_gaussadv.training.reports.source_plots import errors_figure
from torch_gaussadv.training.study.config import StudyConfig
from torch_gaussadv.training.study.run import joined_curves, summarize
from torch_gaussadv.training.study.sweeps import measure, train_on_family
from torch_gaussadv.training.tasks.new_york import nyc_temperature

from ..text import print_table
from .status import status
from .train import LEARNED

_LINE_WIDTH = 79
_DAYS = 10
_QUESTIONS = {
    "likelihood": "How many days does it take to predict the month's other days as well?",
    "mean": "And to estimate the month's average as well?",
}
_NEXT = """What to try next

  Your own table:       gaussadv estimate rows.csv --by GROUP_COLUMN
  Your own predictor:   gaussadv study rows.csv --by GROUP_COLUMN \\
                            --advice predictions.csv --out out/study
  A whole job:          docs/tutorial.md"""


def _tell(*paragraphs: str) -> None:
    for paragraph in paragraphs:
        lines = textwrap.fill(paragraph, _LINE_WIDTH, break_long_words=False, break_on_hyphens=False)
        print(lines, end="\n\n", flush=True)


def _synthetic(out: Path, quick: bool, seed: int, device: str) -> list[dict[str, Any]]:
    config = StudyConfig(n_tasks=8 if quick else 96, epochs=2 if quick else 20, device=device)
    _tell(
        "1. Good advice pays, and bad advice costs next to nothing",
        f"We want a mean in {config.mean_dim} dimensions, certified to a total variation of {config.epsilon}. A "
        "network predicts it from features: that is the advice. The samples test the advice and correct it. We train "
        "networks from poor to good, and count the samples. Brackets are 95% intervals.",
    )
    tasks = config.make_family("mean", seed).sample(config.n_tasks, seed)
    points = []
    curves = {}
    for n_train in (8, 512) if quick else (4, 48, 96, 192, 1024):
        with status(f"training on {n_train:,} tasks"):
            measured = measure(config, tasks, train_on_family(config, "mean", seed, n_train), seed)
        points.append(summarize(config, "mean", "train_size", n_train, [measured]))
        curves[f"trained on {n_train:,} tasks"] = joined_curves([measured])
    subject = f"A mean in {config.mean_dim} dimensions, certified to a total variation of {config.epsilon}"
    save_figure(panel_figure(points, "l2", "certified", subject), out / "samples_against_quality.png")
    reaching = f"To reach the target, {best_and_worst(points, 'needed').lower()}"
    save_figure(curves_figure(curves, reaching, config.epsilon), out / "synthetic_error.png")
    rows = [("none", "", f"{points[0]['advice_free_certified']:,}")]
    rows += [
        (name, f"{point['l2_error'][0]:.2f}", format_interval(point["certified"]))
        for name, point in zip(curves, points, strict=True)
    ]
    print_table(("advice", "its error", "samples"), rows)
    print()
    _tell(f"{best_and_worst(points, 'certified')}.")
    return points


def _real(out: Path, quick: bool, seed: int, device: str) -> dict[str, Any]:
    _tell(
        "2. The same on a real table",
        f"We measure a day's 24 temperatures at a New York airport, on {_DAYS} days of a month. With advice, fewer "
        "days may do. Pooled advice is the average of the other months. Learned advice is a network's guess from the "
        "airport and the season, and it has not seen that month.",
    )
    groups = nyc_temperature().groups
    learned = Trained(Training(epochs=2 if quick else 40, seed=seed, device=device, progress=False))
    briefly: dict[str, Any] = {"test": groups.folds(4, seed)[0], "repeats": 2} if quick else {}
    with status("training and testing on a real table"):
        comparison = compare(
            groups, {LEARNED: learned}, score="mean", reference=_DAYS, seed=seed, device=device, **briefly
        )
    results = comparison.to_json()
    save_figure(errors_figure(results, "mean"), out / "real_error.png")
    for score, question in _QUESTIONS.items():
        figures = ranked(results, score)
        _tell(question)
        rows = [
            (name, format_needed(figures[name]), describe_saving(figures[name]["rows_needed"], _DAYS))
            for name in (POOLED, LEARNED)
        ]
        print_table(("", "days", ""), rows)
        print()
        _tell(f"Learned against pooled advice: {against_pooled(LEARNED, figures, score)}.")
    _tell(*caveats(results))
    return comparison.report()


def run(arguments: Namespace) -> None:
    out = Path(arguments.out)
    out.mkdir(parents=True, exist_ok=True)
    settings = out, arguments.quick, arguments.seed, str(read_device(arguments.device))
    save_json(
        out / "results.json",
        "demo",
        {"seed": arguments.seed, "synthetic": _synthetic(*settings), "real": _real(*settings)},
    )
    _tell(f"Three plots and results.json are in {out}.")
    print(_NEXT)
