"""Advice that the table's own groups teach: each group's comes from the groups of other units."""

import functools
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_gaussadv.advice import Advice
from torch_gaussadv.data.episodes import take
from torch_gaussadv.data.folds import unit_folds
from torch_gaussadv.data.groups import Groups
from torch_gaussadv.effects.fitting.run import LEAST_UNITS, examine, examine_learned
from torch_gaussadv.errors import GaussAdvWarning
from torch_gaussadv.predictors import Calibration, predict
from torch_gaussadv.tables import Table
from torch_gaussadv.tables.grouping import as_groups
from torch_gaussadv.tables.matching import predicted_means
from torch_gaussadv.tables.samples import Group, Needs, Roles, SampleTable, data_columns, read_samples
from torch_gaussadv.tables.scale_choice import choose_scales, widened
from torch_gaussadv.tables.screening import without_outliers
from torch_gaussadv.tables.table import abbreviate
from torch_gaussadv.training.fitting.defaults import Training

from .advised import Advised, Advisor, Running

if TYPE_CHECKING:
    from torch_gaussadv.training.fitting.cross_fitting import CrossFit

PREDICTIONS = "the predictions"
# A group's own unit is left out of what advises it.
LEAST_GROUPS = LEAST_UNITS + 1
_EFFORT = 0.5
# Each fold leaves its groups out of one structure. With many groups, a larger share of them is no loss.
_FOLDS = 10
_FEWEST_FOLDS = 3
_GROUPS_IN_ALL_FOLDS = 2000


def _advise(calibration: Calibration, advice: Advice | None, positions: np.ndarray) -> Advice:
    return calibration() if advice is None else calibration.of_prediction(take(advice, torch.from_numpy(positions)))


def _calibrated(groups: Groups, advice: Advice | None, training: Training, correct: bool) -> list[Advisor]:
    """One advisor for each fold of the groups. The folds share the settings and the scores."""
    how = training.seed, _EFFORT, training.progress, correct, Running.of(training).device
    try:
        if advice is None or advice.covariance is None:
            fit = examine(groups, advice, *how)
        else:
            fit = examine_learned(groups, advice, *how)
        # A group's own unit cannot vouch for its interval.
        fit = fit._replace(scores=fit.scores._replace(units=fit.scores.units - 1))
        n_folds = min(max(_GROUPS_IN_ALL_FOLDS // len(groups), _FEWEST_FOLDS), _FOLDS)
        folds = unit_folds(groups, n_folds, training.seed)
        calibrations = [fit.select(fold.is_outside(fit.groups.units)).calibration() for fold in folds]
    except ValueError as error:
        message = f"the covariances could learn nothing from the other groups ({error}), so each is its group's own"
        warnings.warn(message, GaussAdvWarning, stacklevel=2)
        return [Advisor(np.arange(len(groups)), None)]
    pairs = zip(folds, calibrations, strict=True)
    return [Advisor(fold.positions.numpy(), functools.partial(_advise, x, advice)) for fold, x in pairs]


def _learned(groups: Groups, training: Training) -> "CrossFit":
    # Lightning takes seconds to load, and only features need it.
    from torch_gaussadv.training.fitting.cross_fitting import train_on_some

    return train_on_some(groups, groups.sizes > 1, training)


def _too_few(groups: Groups, usable: Tensor, what: str) -> str | None:
    found = groups.select(usable).repeated_units
    if found >= LEAST_GROUPS:
        return None
    return f"there are too few groups to learn from ({found} unit(s) with 2 {what} or more; it takes {LEAST_GROUPS})"


def _read_predictions(samples: SampleTable, predictions: Table, groups: list[Group]) -> Tensor:
    """The predicted means (len(groups), d), which may have NaN. The samples' own groups come first."""
    means = predicted_means(predictions, replace(samples, groups=groups))
    usable = ~means.isnan().any(-1)
    if not usable[: len(samples.groups)].any():
        raise ValueError(f"{predictions.path} has a complete prediction for none of the groups")
    if lacking := [group.name for group, has in zip(groups, usable.tolist(), strict=True) if not has]:
        samples.table.warn(
            f"{predictions.path} lacks a prediction for {abbreviate(lacking)}, which are estimated without one"
        )
    return means


def from_other_groups(
    table: Table,
    roles: Roles,
    needs: Needs,
    predictions: Table | None,
    requested: Any,
    training: Training,
    robust: bool,
    wanted: Sequence[Group] = (),
) -> Advised:
    """What the groups have in common, or what the features in ``needs`` or the ``predictions`` say.

    ``Advised.predict`` will be asked for those of the ``wanted`` groups that have no rows.
    """
    features = [*needs.numeric, *needs.categorical]
    samples = read_samples(table, data_columns(table, roles, features), roles, needs)
    # Training and calibration hold out rows, which must be those of other subjects.
    independent = samples.independent
    grouped = as_groups(independent.without_data(), features, needs, roles.unit)
    groups = grouped.groups
    owner = torch.from_numpy(samples.owner)
    scales = choose_scales(samples.pieces(), owner, samples.columns, requested, samples.wild)

    def on_scales() -> Groups:
        rows = independent.by_group(lambda x, j: scales.select(range(len(samples.columns))[j]).apply(x))
        mapped = replace(groups, rows=rows, columns=tuple(samples.columns))
        return without_outliers(mapped) if robust else mapped

    means, usable = None, torch.ones(len(groups), dtype=torch.bool, device="cpu")
    predictor = "a predictor" if isinstance(training.predictor, str) else type(training.predictor).__name__
    source = f"{predictor} on {abbreviate(features)}, trained on the other groups" if features else "the other groups"
    if predictions is not None:
        everyone = {group.key: group for group in (*samples.groups, *wanted)}
        places = {key: i for i, key in enumerate(everyone)}
        read = _read_predictions(samples, predictions, list(everyone.values()))
        means, source = read[: len(groups)], PREDICTIONS
        usable = ~means.isnan().any(-1)
    if (obstacle := _too_few(groups, usable, "subjects" if roles.subject else "rows")) is None:
        if empty := [name for name, seen in zip(samples.columns, samples.cells.any(0), strict=True) if not seen]:
            raise ValueError(f"{table.path} has no value at all of {abbreviate(empty)}; --exclude leaves it out")
        trained = _learned(on_scales(), training) if features else None

        def advisors(expected: Tensor | None) -> list[Advisor]:
            if trained is not None:
                return _calibrated(on_scales(), trained.held_out, training, trained.needs_correction)
            return _calibrated(
                on_scales(), None if expected is None else Advice(scales.apply(expected)), training, True
            )

        def further(others: SampleTable) -> Tensor:
            if trained is None:
                return read[[places[group.key] for group in others.groups]]
            encoded = grouped.encoder.encode(others.features(needs))
            return scales.invert(predict(trained.predictor, encoded).mean.double())

        predicted = means if trained is None else scales.invert(trained.held_out.mean.double())
        advised = Advised(samples, scales, advisors, source, borrows=True, predicted=predicted, predict=further)
        return replace(advised, is_outside=not features)
    if samples.wild.nnz:
        # A group that is estimated alone is so on the scales, which must hold all of its cells.
        scales = widened(scales, samples.rows) or choose_scales(samples.pieces(), owner, samples.columns, requested)
    if means is None:
        alone = [Advisor(np.arange(len(groups)), None)]
        return Advised(samples, scales, lambda _: alone, None, obstacle=obstacle)
    advice = Advice(scales.apply(scales.clip(means.nan_to_num(0))))
    uncalibrated = Advisor(usable.nonzero()[:, 0].numpy(), lambda x: take(advice, torch.from_numpy(x)))
    both = [uncalibrated, Advisor((~usable).nonzero()[:, 0].numpy(), None)]
    return Advised(samples, scales, lambda _: both, source, predicted=means, obstacle=obstacle)
