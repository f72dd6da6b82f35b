"""gaussadv study --table"""

import dataclasses
import functools
import math
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torch_gaussadv.common.files import save_json
from torch_gaussadv.common.seeding import seeded

from ..evaluation.comparison import compare
from ..evaluation.holdout import held_out
from ..evaluation.noise import format_interval
from ..evaluation.savings import POOLED
from ..fitting.calibration.run import LEAST_UNITS
from ..fitting.cross_fitting import cross_fit
from ..fitting.model import Model
from ..reports.pages import write_report
from ..study.config import StudyConfig
from ..study.table_inputs import read_advice_file, read_model_source, read_study_table
from ..tables import ReadOptions
from ..tasks.groups import Groups
from .common import print_table, read_options, require_writable, split_names
from .holdout import parse_holdout
from .learning import predictor_maker, support_sizes

_TABLE_FLAGS = ("group", "advice", "model", "features", "categorical", "holdout", "reference", "score", "columns")
_NAMING_FLAGS = ("group", "features", "categorical", "columns", "exclude")
_SHARED_SETTINGS = ("epochs", "loss", "seed", "memory_mb")
_OUTPUTS = ("results.json", "results.csv", "report.html")
# Predictors are trained on these shares of the units outside a fold.
_TRAINING_SHARES = (1.0, 0.5, 0.25)
_USUAL_TRAINING_SHARE = 2 / 3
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


def _source_names(paths: Sequence[str]) -> list[str]:
    """Each file's stem, or its path where that would not tell it from another source."""
    if len({Path(path).resolve() for path in paths}) < len(paths):
        raise ValueError("a file is given twice as a source")
    stems = [Path(path).stem for path in paths]
    return [stem if [*stems, POOLED].count(stem) == 1 else path for stem, path in zip(stems, paths, strict=True)]


def _train(config: StudyConfig, share: float, groups: Groups) -> nn.Module:
    units = groups.units.unique()
    order = torch.randperm(len(units), generator=seeded(config.seed), device="cpu")
    count = max(math.ceil(share * len(units)), LEAST_UNITS)
    groups = groups.select(torch.isin(groups.units, units[order[:count]]))
    make = predictor_maker(groups, "mlp", None, torch.device("cpu"))
    options: dict[str, Any] = {"loss": config.loss, "max_epochs": config.epochs, "seed": config.seed}
    return cross_fit(groups, make, n_folds=_MEMBERS, n_support=support_sizes(groups), **options).predictor


def _trained_sources(config: StudyConfig, n_units: float) -> dict[str, Any]:
    """A share is tried if it leaves enough of about ``n_units`` to calibrate on."""
    shares = [x for x in _TRAINING_SHARES if x == 1 or math.ceil(x * n_units) >= LEAST_UNITS]
    return {f"trained on {share:.0%}": functools.partial(_train, config, share) for share in reversed(shares)}


def _print(results: dict[str, Any]) -> None:
    print(*results["conclusions"], sep="\n", end="\n\n")
    rows = [
        (
            source["name"],
            format_interval(source["advice_error"], 2),
            *(format_interval(x["rows_needed"], 1) for x in source["scores"].values()),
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
    files = [*arguments.advice, *arguments.model]
    names = dict(zip(files, _source_names(files), strict=True))
    for name in _OUTPUTS:
        require_writable(str(out / name), path, *files)
    if (out / "jobs").is_dir():
        raise ValueError(f"{out} holds a synthetic study; write this one to a new folder")
    column, share, values = parse_holdout(arguments.holdout) if arguments.holdout else (None, 0.0, [])
    models = {file: Model.load(file) for file in arguments.model}
    named = {key: split_names(getattr(arguments, key)) for key in _NAMING_FLAGS}
    options = ReadOptions(**read_options(arguments))
    study = read_study_table(path, options, list(models.values()), arguments.notes, holdout=column, **named)
    groups = study.grouped.groups
    test = None
    n_training = _USUAL_TRAINING_SHARE * len(groups.units.unique())
    if values or (arguments.holdout and column is None):
        test = held_out(study.grouped, share, values, config.seed)
        n_training = len(groups.units[~test].unique())
    sources: dict[str, Any] = {names[x]: read_advice_file(x, study, arguments.notes) for x in arguments.advice}
    sources |= {names[file]: read_model_source(names[file], model, study) for file, model in models.items()}
    if arguments.features or arguments.categorical:
        sources |= _trained_sources(config, n_training)
    comparison = compare(
        groups,
        sources,
        reference=arguments.reference,
        score=arguments.score,
        test=test,
        group_names=study.names,
        seed=config.seed,
        memory_mb=config.memory_mb,
        progress=True,
    )
    settings = {
        "table": Path(path).name,
        "group": study.group,
        "columns": study.grouped.columns,
        "features": list(study.grouped.encoder.categories),
        "holdout": arguments.holdout,
        "seed": config.seed,
    }
    results = {"config": settings, "points": [], **comparison.to_json(), "notes": list(dict.fromkeys(arguments.notes))}
    save_json(out / "results.json", "study", results)
    write_report(results, out)
    _print(results)
    print(f"\nThe report is {out / 'report.html'}")
