"""gaussadv study --table"""

import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..evaluation.conclusions import format_needed
from ..evaluation.holdout import Holdout
from ..evaluation.noise import format_interval
from ..fitting.cross_fitting import cross_fit
from ..fitting.defaults import predictor_maker, support_sizes
from ..fitting.model import Model
from ..study.config import StudyConfig
from ..study.table_inputs import read_study_table
from ..study.table_run import run_table_study
from ..tables import ReadOptions
from ..tasks.groups import Groups
from .common import print_table, read_options, require_writable, split_names
from .holdout import parse_holdout
from .status import status

_TABLE_FLAGS = ("group", "advice", "model", "features", "categorical", "holdout", "reference", "score", "columns")
_NAMING_FLAGS = ("group", "features", "categorical", "columns", "exclude")
_SHARED_SETTINGS = ("epochs", "loss", "seed", "memory_mb")
_OUTPUTS = ("results.json", "results.csv", "report.html")
_MEMBERS = 2


def refuse_table_flags(arguments: Namespace) -> None:
    if given := [name for name in _TABLE_FLAGS if getattr(arguments, name)]:
        raise ValueError(f"--{given[0]} only goes with --table")


def _settings(arguments: Namespace) -> StudyConfig:
    given = {f.name: getattr(arguments, f.name) for f in dataclasses.fields(StudyConfig) if hasattr(arguments, f.name)}
    if given.get("device") == "cpu":
        del given["device"]
    unused = [name.replace("_", "-") for name in given if name not in _SHARED_SETTINGS]
    unused += [name for name in ("processes", "nodes") if getattr(arguments, name) != 1]
    if arguments.config:
        unused.append("config")
    if unused:
        raise ValueError(f"--{unused[0]} is for the synthetic study, and does not go with --table")
    return StudyConfig(**given)


def _learn(config: StudyConfig, groups: Groups) -> nn.Module:
    make = predictor_maker(groups, "mlp", None, torch.device("cpu"))
    options: dict[str, Any] = {"loss": config.loss, "max_epochs": config.epochs, "seed": config.seed}
    return cross_fit(groups, make, n_folds=_MEMBERS, n_support=support_sizes(groups), **options).predictor


def _print(results: dict[str, Any]) -> None:
    print(*results["conclusions"], sep="\n", end="\n\n")
    rows = [
        (
            source["name"],
            format_interval(source["advice_error"], 2),
            *(format_needed(x) for x in source["scores"].values()),
        )
        for source in results["sources"]
    ]
    scores = results["sources"][0]["scores"]
    goals = [f"rows to match {x['reference_rows']} ({score})" for score, x in scores.items()]
    print_table(("source", "advice's error", *goals), rows)


def run(arguments: Namespace) -> None:
    if arguments.table and arguments.table_argument:
        raise ValueError(f"there are two tables, {arguments.table} and {arguments.table_argument}")
    path = arguments.table or arguments.table_argument
    config = _settings(arguments)
    if not arguments.group:
        raise ValueError("--table needs --group, the columns that name a row's group")
    out = Path(arguments.out)
    for name in _OUTPUTS:
        require_writable(str(out / name), path, *arguments.advice, *arguments.model)
    holdout = parse_holdout(arguments.holdout) if arguments.holdout else Holdout()
    named = {key: split_names(getattr(arguments, key)) for key in _NAMING_FLAGS}
    options = ReadOptions(**read_options(arguments))
    with status(f"reading {path}"):
        models = [(file, Model.load(file)) for file in arguments.model]
        study = read_study_table(
            path, options, [x for _, x in models], arguments.notes, holdout=holdout.column, **named
        )
    with status("studying"):
        results = run_table_study(
            study,
            config,
            out,
            advice_files=arguments.advice,
            models=models,
            learn=_learn if arguments.features or arguments.categorical else None,
            holdout=holdout,
            reference=arguments.reference,
            score=arguments.score,
            notes=arguments.notes,
        )
    _print(results)
    print(f"\nThe report is {out / 'report.html'}")
