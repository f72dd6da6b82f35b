"""gaussadv demo"""

from argparse import Namespace
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from torch_gaussadv.common.files import save_json

from ..evaluation.comparison import compare
from ..evaluation.conclusions import describe_what_features_add
from ..evaluation.noise import format_interval
from ..evaluation.trained import Trained
from ..fitting.defaults import Training
from ..fitting.trainer import read_device
from ..reports.figures import save_figure
from ..reports.plots import curves_figure, quality_figure
from ..reports.source_plots import errors_figure
from ..study.config import StudyConfig
from ..study.run import joined_curves, summarize
from ..study.sweeps import measure, train_on_family
from ..tables import nyc_temperature
from .common import print_table
from .savings import LEARNED
from .status import status


def _synthetic(out: Path, quick: bool, seed: int, device: str) -> list[dict[str, Any]]:
    config = StudyConfig(n_tasks=8 if quick else 96, epochs=2 if quick else 20, device=device)
    tasks = config.make_family("mean", seed).sample(config.n_tasks, seed)
    points = []
    curves = {}
    for n_train in tqdm(
        (8, 512) if quick else (4, 16, 48, 96, 192, 1024), "synthetic predictors", unit="fit", leave=False, disable=None
    ):
        measured = measure(config, tasks, train_on_family(config, "mean", seed, n_train, progress="training"), seed)
        points.append(summarize(config, "mean", "train_size", n_train, [measured]))
        curves[f"trained on {n_train:,} tasks"] = joined_curves([measured])
    title = f"Synthetic means, d = {config.mean_dim}, ε = {config.epsilon}"
    save_figure(quality_figure(points, title, ["l2"]), out / "samples_against_quality.png")
    save_figure(curves_figure(curves, title, config.epsilon), out / "synthetic_error.png")
    print(f"{title}: samples against predictor quality, with 95% intervals\n")
    rows = [
        (p["level"], f"{p['l2_error'][0]:.2f}", format_interval(p["needed"]), format_interval(p["certified"]))
        for p in points
    ]
    rows.append(
        ("no advice", "", format_interval(points[0]["advice_free_needed"]), f"{points[0]['advice_free_certified']:,}")
    )
    print_table(("training tasks", "advice's ℓ2 error", "samples to reach ε", "samples to certify ε"), rows)
    return points


def _real(out: Path, quick: bool, seed: int, device: str) -> dict[str, Any]:
    groups = nyc_temperature().groups
    learned = Trained(Training(epochs=2 if quick else 40, seed=seed, device=device, progress=False))
    briefly: dict[str, Any] = {"test": groups.folds(4, seed)[0], "repeats": 2} if quick else {}
    with status("training and testing on a real table"):
        comparison = compare(groups, {LEARNED: learned}, score="mean", seed=seed, progress=True, **briefly)
    results = comparison.to_json()
    title = "A day's 24 temperatures at New York's airports"
    figure = errors_figure(results, "mean")
    figure.suptitle(title)
    save_figure(figure, out / "real_error.png")
    print(f"\n{title}, on {results['test_units']} held-out months, with 95% intervals.")
    print("Pooled advice is the other months' average. Learned advice adds two features: the airport and the season.\n")
    print(*describe_what_features_add(results, LEARNED), sep="\n")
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
    print(f"\nWrote three plots and results.json to {out}")
