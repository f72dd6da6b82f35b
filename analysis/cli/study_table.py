"""gaussadv study --table"""

from argparse import Namespace
from pathlib import Path
from typing import Any

from torch_gaussadv.training.evaluation.noise import format_interval
from torch_gaussadv.training.evaluation.sweep_conclusions import method_label
from torch_gaussadv.training.fitting.model import Model
from torch_gaussadv.training.reports.pages import comparisons_by_method
from torch_gaussadv.training.study.config import StudyConfig
from torch_gaussadv.training.study.table_run import run_table_study

from ..text import print_table
from .holdout import read_grouped, read_holdout
from .output import require_writable
from .status import status

_SHARED_SETTINGS = ("epochs", "loss", "seed", "memory_mb", "methods", "solver")
_OUTPUTS = ("results.json", "results.csv", "report.html")


def _config(arguments: Namespace, given: dict[str, Any]) -> StudyConfig:
    if given.get("device") == "cpu":
        del given["device"]
    unused = [name.replace("_", "-") for name in given if name not in _SHARED_SETTINGS]
    unused += [name for name in ("processes", "nodes") if getattr(arguments, name) != 1]
    if arguments.config:
        unused.append("config")
    if unused:
        raise ValueError(f"--{unused[0]} is for the synthetic study, and does not go with --table")
    return StudyConfig(**given)


def _print(results: dict[str, Any]) -> None:
    methods = comparisons_by_method(results)
    for method, own in methods.items():
        heading = [] if list(methods) == ["blend"] else [f"By {method_label('joint', method)}"]
        print(*heading, *own["conclusions"], sep="\n", end="\n\n")
    rows = [(source["name"], format_interval(source["advice_error"], 2)) for source in results["sources"]]
    print_table(("source", "error of its means (standard deviations)"), rows)


def run(arguments: Namespace, settings: dict[str, Any]) -> None:
    if arguments.table and arguments.table_argument:
        raise ValueError(f"there are two tables, {arguments.table} and {arguments.table_argument}")
    path = arguments.table or arguments.table_argument
    config = _config(arguments, settings)
    out = Path(arguments.out)
    for name in _OUTPUTS:
        require_writable(str(out / name), path, *arguments.advice, *arguments.model)
    holdout = read_holdout(arguments)
    with status(f"reading {path}"):
        models = [(file, Model.load(file)) for file in arguments.model]
        study = read_grouped(arguments, path, holdout, models[0][1].columns if models else [])
    with status("studying"):
        results = run_table_study(
            study,
            config,
            out,
            advice_files=arguments.advice,
            models=models,
            holdout=holdout,
            reference=arguments.reference,
            score=arguments.score,
        )
    arguments.notes += study.notes
    _print(results)
    print(f"\nThe report is {out / 'report.html'}")
