"""Advice from a prediction in every row, of which few have the truth."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_gaussadv.effects.table.cells import GroupedRows
from torch_gaussadv.tables import Table
from torch_gaussadv.tables.samples import Failure, Needs, Roles, data_columns, read_samples
from torch_gaussadv.tables.screening import outliers
from torch_gaussadv.tables.table import abbreviate
from torch_gaussadv.training.fitting.defaults import Training

from .across import from_other_groups
from .advised import Advised, Empty, PredictedRows
from .empty import lacking_rows
from .oddities import note_wild_cells

ROW_PREDICTIONS = "the rows' predictions"
ROWS_ALONE = "the rows' predictions, in each group alone"


def refuse_as_advice(advice: Any, table: Table) -> None:
    """Predictions of single rows, given where those of the groups' means belong."""
    names = list(advice.values()) if isinstance(advice, Mapping) else [advice]
    is_named = all(isinstance(x, str) and table.has(x) and not os.path.exists(x) for x in names)
    is_vector = getattr(advice, "shape", None) in ((len(table.lines),), (len(table.lines), 1)) and len(table.lines) > 1
    if (names and is_named) or (is_vector and not isinstance(advice, pd.DataFrame)):
        raise ValueError(
            "advice has a row of predicted means for each group. Predictions of single rows are a column of the table: "
            "give predictions={'truth': 'prediction'}, or --predictions TRUTH=PREDICTION"
        )


def _pairs(table: Table, roles: Roles, predictions: Any) -> dict[str, str]:
    if not (isinstance(predictions, Mapping) and predictions):
        raise TypeError(
            "predictions must map a column of true values to that of its predictions, as {'correct': 'judge'}"
        )
    if not all(isinstance(name, str | int) for name in predictions.values()):
        raise TypeError("predictions must name columns of the table; add the predicted values to it as a column")
    truths, guesses = (table.spelled(list(map(str, names))) for names in (predictions, predictions.values()))
    if both := [name for name in truths if name in guesses]:
        raise ValueError(f"{abbreviate(both)} cannot be both predicted and a prediction")
    if taken := [name for name in (*truths, *guesses) if name in table.spelled(roles.others)]:
        raise ValueError(f"{taken[0]!r} is in the predictions, but also names groups, subjects, units or weights")
    if left_out := [name for name in truths if name in table.spelled(roles.exclude)]:
        raise ValueError(f"{abbreviate(left_out)} has predictions, but is excluded")
    if empty := [name for name in (*truths, *guesses) if table.missing[:, table.find(name)].all()]:
        raise ValueError(f"{table.path} has no value at all of {abbreviate(empty)}")
    return dict(zip(truths, guesses, strict=True))


def from_row_predictions(
    table: Table, roles: Roles, predictions: Any, scales: Any, training: Training, robust: bool
) -> Advised:
    """A group without any true value is one without rows."""
    pairs = _pairs(table, roles, predictions)
    guesses = list(dict.fromkeys(pairs.values()))
    table = replace(table, keep_missing=True)
    roles = replace(roles, drop_missing=False)
    named = table.spelled(roles.columns) or data_columns(table.with_data(list(pairs)), roles, guesses)
    columns = sorted({*named, *pairs} - {*guesses}, key=table.find)
    everything = read_samples(table, guesses, roles, Needs(), strict=True)
    has_data = table.count_gaps(columns) < len(columns)
    roles = replace(roles, columns=columns)
    advised = from_other_groups(table.select(has_data), roles, Needs(), None, scales, training, robust)
    samples = advised.samples
    if gaps := int(everything.rows.isnan().any(-1).sum()):
        table.note(f"{gaps:,} row(s) lack a prediction, and are taken to be like the other rows of their group")

    if advised.obstacle and roles.by:
        table.warn(f"{advised.obstacle}, so each is corrected by its own true values alone")
        known = {group.key for group in (*samples.groups, *(x.group for x in samples.failures))}
        unlabelled = [Failure(x, "it has predictions alone") for x in everything.groups if x.key not in known]
        samples = replace(samples, failures=[*samples.failures, *unlabelled])
    failed = {group.key for group, _ in samples.failures}
    everything = everything.without({i: "" for i, group in enumerate(everything.groups) if group.key in failed})
    found = lacking_rows(samples, everything, roles.unit)
    empty = Empty() if found is None else found[1]
    positions = {group.key: i for i, group in enumerate([*samples.groups, *empty.labels])}
    owner = np.array([positions[group.key] for group in everything.groups])[everything.owner]
    places = [samples.columns.index(name) for name in pairs]
    chosen = [guesses.index(name) for name in pairs.values()]
    note_wild_cells(everything, "Such a prediction counts as missing, and --robust also cuts back lesser outliers")
    values, own = everything.tame(np.array(chosen)), torch.full_like(samples.rows, math.nan)
    said = torch.from_numpy(samples.table.numbers(list(pairs.values())))
    own[:, places] = said.masked_fill(torch.isin(said, everything.wild_values), math.nan)
    if robust:
        # Any function of a prediction is a prediction too, so cutting the outliers biases nothing.
        tame = values.masked_fill(outliers(values, torch.from_numpy(owner)), math.nan).numpy()
        limits = torch.from_numpy(np.nanmin(tame, 0)), torch.from_numpy(np.nanmax(tame, 0))
        values, own[:, places] = values.clamp(*limits), own[:, places].clamp(*limits)
    subjects = torch.from_numpy(everything.subjects) if roles.subject else None
    rows = PredictedRows(places, own, values, everything.weights, torch.from_numpy(owner), subjects)
    predicted = own.new_full((len(positions), len(samples.columns)), math.nan)
    cells = GroupedRows.of(values, rows.weights, rows.owner, len(positions)).cells()
    predicted[:, places] = cells.mean.where(cells.count > 0, math.nan).mT
    source = ROWS_ALONE if advised.obstacle else ROW_PREDICTIONS
    advised = replace(advised, samples=samples, source=source, borrows=True, empty=empty)
    return replace(advised, predicted=predicted, predict=None, rows=rows)
