"""gaussadv study --table"""

from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_gaussadv.tables import ReadOptions, read_table
from torch_gaussadv.tables.grouping import for_training
from torch_gaussadv.tables.matching import predicted_means
from torch_gaussadv.tables.samples import SampleTable, without_empty_rows
from torch_gaussadv.tables.table import abbreviate
from torch_gaussadv.training.evaluation import all_groups
from torch_gaussadv.training.evaluation.holdout import Holdout
from torch_gaussadv.training.evaluation.noise import format_interval
from torch_gaussadv.training.evaluation.sweep_conclusions import method_label
from torch_gaussadv.training.fitting.model import Model
from torch_gaussadv.training.reports.pages import comparisons_by_method
from torch_gaussadv.training.study.config import StudyConfig
from torch_gaussadv.training.study.table_run import compare_sources, source_names, write_table_study

from ..all_groups import TooSmall, study_all_groups
from ..text import table_lines
from .holdout import read_holdout, read_rows
from .output import require_writable
from .status import status
from .values import read_pairs

_SHARED_SETTINGS = ("epochs", "loss", "seed", "memory_mb", "methods", "solver")
_OUTPUTS = ("results.json", "results.csv", "all_groups.csv", "report.html")
_ALL_GROUPS, _NEW_GROUP = "all-groups", "new-group"


def _config(arguments: Namespace, given: dict[str, Any]) -> StudyConfig:
    if given.get("device") == "cpu":
        del given["device"]
    unused = [name.replace("_", "-") for name in given if name not in _SHARED_SETTINGS]
    unused += [name for name in ("processes", "nodes") if getattr(arguments, name) != 1]
    if arguments.config:
        unused.append("config")
    if unused:
        raise ValueError(f"--{unused[0]} is for the synthetic study, and does not go with a table")
    return StudyConfig(**given)


def _questions(arguments: Namespace, config: StudyConfig, holdout: Holdout) -> list[str]:
    """Those that were asked, or else all that the other flags go with."""
    for_new_group = {
        "--holdout": holdout.values or holdout.share,
        "--model": arguments.model,
        "--features": arguments.features or arguments.categorical,
        "--method": list(config.methods) != ["blend"],
        "--score likelihood": arguments.score == "likelihood",
    }
    flag = next((name for name, is_given in for_new_group.items() if is_given), None)
    if arguments.draws is not None and arguments.draws < 1:
        raise ValueError(f"--draws must be at least 1, not {arguments.draws}")
    if arguments.draws and arguments.question == _NEW_GROUP:
        raise ValueError(f"--draws does not go with --question {_NEW_GROUP}")
    if arguments.predictions:
        others = {"--advice": arguments.advice, "--question new-group": arguments.question == _NEW_GROUP}
        others["--drop-missing"] = arguments.drop_missing
        if flag := flag or next((name for name, is_given in others.items() if is_given), None):
            raise ValueError(f"{flag} does not go with --predictions")
        return [_ALL_GROUPS]
    if flag and (arguments.question == _ALL_GROUPS or arguments.draws):
        raise ValueError(f"{flag} is about one new group, so it goes with neither --question {_ALL_GROUPS} nor --draws")
    return [arguments.question] if arguments.question else [_NEW_GROUP] if flag else [_ALL_GROUPS, _NEW_GROUP]


def _read_predictions(samples: SampleTable, pairs: dict[str, str]) -> dict[str, Tensor]:
    """Those of each column, under one name."""
    table = samples.table
    pairs = {table.names[table.find(truth)]: table.names[table.find(guess)] for truth, guess in pairs.items()}
    if both := [name for name in pairs if name in pairs.values()]:
        raise ValueError(f"{abbreviate(both)} cannot be both predicted and a prediction")
    if others := [name for name in samples.columns if name not in pairs]:
        raise ValueError(f"--columns names {abbreviate(others)}, for which --predictions has none")
    guesses = [pairs[name] for name in samples.columns]
    values = torch.cat([torch.from_numpy(table.numbers([name])) for name in guesses], -1)
    if empty := [name for name, has in zip(guesses, values.isfinite().any(0), strict=True) if not has]:
        raise ValueError(f"{table.path} has no value at all of {abbreviate(empty)}")
    return {", ".join(dict.fromkeys(guesses)): values}


def _all_groups(arguments: Namespace, samples: SampleTable, unit: str | None, seed: int) -> dict[str, Any]:
    if arguments.predictions:
        advice = _read_predictions(samples, read_pairs(arguments.predictions))
    else:
        tables = (read_table(file, ReadOptions(keep_missing=True)) for file in arguments.advice)
        advice = {x: predicted_means(y, samples) for x, y in zip(source_names(arguments.advice), tables, strict=True)}
        for name, means in advice.items():
            if lacking := int(means.isnan().any(-1).sum()):
                samples.table.note(f"{name!r} lacks advice for {lacking} group(s), which do without among all groups")
    options = {"by_row": bool(arguments.predictions), "unit": unit, "reference": arguments.reference, "seed": seed}
    return study_all_groups(
        samples, advice, repeats=arguments.draws, resume_dir=Path(arguments.out, "steps"), **options
    )


def _print(results: dict[str, Any]) -> None:
    if own := results.get("all_groups"):
        print(*own["conclusions"], sep="\n", end="\n\n")
        header, lines = all_groups.table(own)
        if lines:
            print(f"The {all_groups.noun(own)} with which each estimate matches itself without advice:")
            print(*table_lines(header, lines), sep="\n", end="\n\n")
        print(*own["assumptions"], sep="\n", end="\n\n")
    if "sources" not in results:
        return
    methods = comparisons_by_method(results)
    if own:
        print("For one new group, when the others have all their rows:")
    for method, own in methods.items():
        heading = [] if list(methods) == ["blend"] else [f"By {method_label('joint', method)}"]
        print(*heading, *own["conclusions"], sep="\n", end="\n\n")
    rows = [(source["name"], format_interval(source["advice_error"], 2)) for source in results["sources"]]
    print(*table_lines(("source", "error of its means (standard deviations)"), rows), sep="\n", end="\n\n")


def run(arguments: Namespace, settings: dict[str, Any]) -> None:
    if arguments.table and arguments.table_argument:
        raise ValueError(f"there are two tables, {arguments.table} and {arguments.table_argument}")
    path = arguments.table or arguments.table_argument
    config = _config(arguments, settings)
    out = Path(arguments.out)
    if (out / "jobs").is_dir():
        raise ValueError(f"{out} holds a synthetic study; write this one to a new folder")
    for name in _OUTPUTS:
        require_writable(str(out / name), path, *arguments.advice, *arguments.model)
    holdout, pairs = read_holdout(arguments), read_pairs(arguments.predictions)
    questions = _questions(arguments, config, holdout)
    with status(f"reading {path}"):
        models = [(file, Model.load(file)) for file in arguments.model]
        samples, features, needs = read_rows(arguments, path, holdout, models[0][1].columns if models else list(pairs))
    parts = {}
    with status("studying"):
        if _NEW_GROUP in questions:
            parts = compare_sources(
                for_training(without_empty_rows(samples), features, needs, holdout.column),
                config,
                out / "steps",
                advice_files=arguments.advice,
                models=models,
                holdout=holdout,
                reference=arguments.reference,
                score=arguments.score,
            )
        try:
            if _ALL_GROUPS in questions:
                parts["all_groups"] = _all_groups(arguments, samples, holdout.column, config.seed)
        except TooSmall as error:
            message = f"all groups cannot be studied at once: {error}"
            if not parts:
                raise ValueError(message) from None
            samples.table.note(message)
        stated = {"predictions": list(map("=".join, pairs.items())), "holdout": holdout.text, "seed": config.seed}
        results = write_table_study(samples, stated, parts, out)
    arguments.notes += results["notes"]
    _print(results)
    print(f"The report is {out / 'report.html'}")
