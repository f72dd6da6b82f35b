"""Run a study on a table: gather its sources of advice, compare them, and write the report."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch_gaussadv.common.files import StrPath, save_json
from torch_gaussadv.data.groups import Groups
from torch_gaussadv.effects.fitting.run import LEAST_UNITS
from torch_gaussadv.tables import GroupedTable
from torch_gaussadv.tables.samples import Needs, SampleTable
from torch_gaussadv.tables.table import abbreviate, match_name

from ..evaluation.comparison import compare
from ..evaluation.evaluator import choose_for_groups
from ..evaluation.holdout import Holdout, held_out
from ..evaluation.savings import POOLED
from ..evaluation.sources import GroupAdvice, from_model, from_predictions
from ..evaluation.trained import Trained
from ..fitting.defaults import Training
from ..fitting.estimators import EstimatorModule
from ..fitting.model import Model
from ..reports.pages import write_report
from .config import StudyConfig

# Predictors are trained on these shares of the units outside a fold.
_TRAINING_SHARES = (0.25, 0.5, 1.0)
_USUAL_TRAINING_SHARE = 2 / 3


def _trained_sources(config: StudyConfig, n_units: float, estimator: EstimatorModule) -> dict[str, Trained]:
    """A share is tried if it leaves enough of about ``n_units`` to train on."""
    shares = [x for x in _TRAINING_SHARES if x == 1 or math.ceil(x * n_units) >= LEAST_UNITS]
    training = Training(loss=config.loss, epochs=config.epochs, seed=config.seed, progress=False, estimator=estimator)
    return {f"trained on {share:.0%}": Trained(training, share) for share in shares}


def source_names(paths: Sequence[str]) -> list[str]:
    """Each file's stem, or its path where that would not tell it from another source."""
    if len({Path(path).resolve() for path in paths}) < len(paths):
        raise ValueError("a file is given twice as a source")
    stems = [Path(path).stem for path in paths]
    return [stem if [*stems, POOLED].count(stem) == 1 else path for stem, path in zip(stems, paths, strict=True)]


def _model_source(name: str, model: Model, samples: SampleTable, groups: Groups) -> GroupAdvice:
    """The model's features come from the table's columns of those names."""
    if len(samples.columns) != len(model.columns):
        raise ValueError(f"the model {name!r} is for the columns {abbreviate(model.columns)}, and must get them all")
    order = [match_name(column, model.columns, f"the model {name!r}") for column in samples.columns]
    categories = model.encoder.categories
    if lacking := [feature for feature in categories if not samples.table.has(feature)]:
        raise ValueError(f"the model {name!r} needs the feature(s) {abbreviate(lacking)}, which the table lacks")
    frame = samples.features(Needs.of(categories))
    groups = dataclasses.replace(groups, columns=tuple(model.columns[i] for i in order))
    return from_model(name, groups, model, model.encoder.encode(frame))


def compare_sources(
    study: GroupedTable,
    config: StudyConfig,
    resume_dir: StrPath,
    *,
    advice_files: Sequence[str],
    models: Sequence[tuple[str, Model]],
    holdout: Holdout,
    reference: int | None,
    score: str | None,
) -> dict[str, Any]:
    """The part of the results that is about one new group.

    Args:
        config: gives the methods, the seed and the memory, and the loss and epochs for any predictors to train.
        models: each with the path of its file.
    """
    files = [*advice_files, *(file for file, _ in models)]
    names = dict(zip(files, source_names(files), strict=True))
    groups, samples = study.groups, study.samples
    assert samples is not None
    # Every comparison starts at one row.
    estimators = [choose_for_groups(x, groups, [1]) for x in config.estimators(groups.kind)]
    test = None
    n_training = _USUAL_TRAINING_SHARE * len(groups.units.unique())
    if holdout.values or holdout.share is not None:
        test = held_out(study, holdout, config.seed)
        n_training = len(groups.units[~test].unique())
    sources: dict[str, Any] = {names[file]: from_predictions(file, samples) for file in advice_files}
    sources |= {names[file]: _model_source(names[file], model, samples, groups) for file, model in models}

    def compared(estimator: EstimatorModule) -> dict[str, Any]:
        trained = _trained_sources(config, n_training, estimator) if study.encoder.categories else {}
        comparison = compare(
            groups,
            sources | trained,
            estimator=estimator,
            reference=reference,
            score=score,
            test=test,
            group_names=study.names,
            seed=config.seed,
            memory_mb=config.memory_mb,
            progress=True,
            resume_dir=resume_dir,
        )
        return {"method": estimator.method, **comparison.to_json()}

    first, *others = map(compared, estimators)
    settings = {
        "features": list(study.encoder.categories),
        "methods": [estimator.method for estimator in estimators],
        "solver": config.solver,
    }
    return {"config": settings, **first, "other_methods": others}


def write_table_study(
    samples: SampleTable, settings: dict[str, Any], parts: dict[str, Any], out: Path
) -> dict[str, Any]:
    """Write the JSON, CSV, plots and page of those ``parts``, and return the JSON's content."""
    table = {"table": Path(samples.table.path).name, "group": list(samples.groups[0].typed), "columns": samples.columns}
    config = table | settings | parts.get("config", {})
    results = {"points": [], **parts, "config": config, "notes": list(dict.fromkeys(samples.table.notes))}
    save_json(out / "results.json", "study", results)
    write_report(results, out)
    return results
