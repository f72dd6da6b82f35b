"""Advice from outside the table: from a history of rows, a stored estimate or a model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from torch_gaussadv.advice import Advice
from torch_gaussadv.common.tensors import chunk_size
from torch_gaussadv.data.episodes import take, take_columns
from torch_gaussadv.data.scales import Scales
from torch_gaussadv.gaussians.gaussian import Gaussian
from torch_gaussadv.gaussians.low_rank import WIDEST_DENSE
from torch_gaussadv.problems.no_advice import fit_without_advice
from torch_gaussadv.tables import Table
from torch_gaussadv.tables.grouping import as_groups
from torch_gaussadv.tables.matching import match_columns
from torch_gaussadv.tables.samples import Needs, Roles, SampleTable, find_groups, read_samples
from torch_gaussadv.tables.scale_choice import AUTO, choose_scales, observed_bounds, widened
from torch_gaussadv.tables.seen_rows import SeenRows
from torch_gaussadv.tables.table import abbreviate, match_name
from torch_gaussadv.training.fitting.model import Model

from .across import LEAST_GROUPS
from .advised import Advised, Advisor
from .estimate_file import EstimateFile
from .oddities import note_wild_cells

# With fewer, a column has no spread to advise.
_LEAST_HISTORY = 2
# From this many units with repeated values in every column, a table can learn how its advice errs.
_UNITS_TO_BORROW = 20

# From the positions of some groups to their advice.
_Advise = Callable[[np.ndarray], Advice]


def _read(
    table: Table, roles: Roles, known: list[str], source: str, needs: Needs, features: Sequence[str] | None = None
) -> tuple[SampleTable, list[int]]:
    """The samples, and where each of their columns stands among the source's ``known`` ones.

    A model, which gives its ``features``, leaves other number columns out. For any other source they are an error.
    """
    others = table.spelled([*roles.others, *needs.categorical, *(features or ())])
    columns, places = match_columns(table, roles, known, source, others)
    if not roles.columns:
        numbers = table.data_columns([*others, *filter(table.has, roles.exclude)])
        extra = [name for name in numbers if name not in columns]
        if extra and features is None:
            raise ValueError(
                f"{source} has no column {abbreviate(extra)}, which {table.path} has; leave it out with --exclude"
            )
        if extra:
            table.note(f"left out {abbreviate(extra)}, which the model has no advice on")
        table.note_counters(columns)
    return read_samples(table, columns, roles, needs), places


def _reused(samples: SampleTable, known: list[str], seen: list[SeenRows]) -> np.ndarray:
    """``Advised.reused``. The samples' columns stand for the source's ``known`` ones, and unused columns count too."""
    table = samples.table
    own = dict(zip(known, samples.columns, strict=True))
    reused = np.zeros(len(samples.groups), dtype=bool)
    for record in seen:
        names = [own.get(name, name) for name in record.columns]
        if all(map(table.has, names)):
            matches = record.matches(table.values[:, [table.find(name) for name in names]])
            reused |= record.is_reuse(np.bincount(samples.owner, matches), samples.sizes)
    return np.flatnonzero(reused)


def _advised(
    samples: SampleTable,
    scales: Scales,
    advisor: Callable[[SampleTable], _Advise],
    source: str,
    seen: list[SeenRows],
    reused: np.ndarray,
    unit: str | None,
) -> Advised:
    """With enough units, the table itself shows how the advised means err. Rows that they were made from cannot."""
    dim = len(samples.columns)

    def predict(described: SampleTable) -> Tensor:
        advise, size = advisor(described), chunk_size(scales.low.device, dim * min(dim, WIDEST_DENSE))
        pieces = (x.numpy() for x in torch.arange(len(described.groups), device="cpu").split(size))
        gaussians = ((len(x), Gaussian.of(advise(x))) for x in pieces)
        return torch.cat([scales.moments(x.mean, x.covariance.variance)[0].expand(n, dim) for n, x in gaussians])

    groups = as_groups(samples.independent.without_data(), [], Needs(), unit).groups
    units = min(groups.repeated_units, int((samples.independent.cells > 1).sum(0).min()))
    # Only the table's model can use advice on the means of subjects.
    least = _UNITS_TO_BORROW if samples.subject_column is None else LEAST_GROUPS
    advisors = [Advisor(np.arange(len(groups)), advisor(samples), independent=True)]
    advised = Advised(samples, scales, lambda _: advisors, source, seen, reused, predicted=predict(samples))
    return replace(advised, borrows=not len(reused) and units >= least, predict=predict)


def _scales_of_source(
    samples: SampleTable, own: Scales | None, places: list[int], requested: Any, source: str
) -> Scales:
    """The source's own. Without maps, they call for its advice in the table's units."""
    if requested in (None, "none"):
        return Scales.none(len(places))
    if requested != AUTO:
        raise ValueError(f"{source} brings its own scales. Name them where it is made, or use none at all")
    if own is not None and (scales := widened(own.select(places), samples.rows)) is not None:
        return scales
    if own is not None:
        samples.table.notes.append(
            f"{samples.table.path} has values outside the range of the scales of {source}, so no scales are used"
        )
    return observed_bounds(samples.rows)


def _positions(table: Table, other: Table) -> set[int]:
    """Where ``table`` has the columns that identify the rows of ``other``."""
    names = (other.names[i] for i in other.identifiers)
    return {table.find(name) for name in names if table.has(name)}


def from_history(table: Table, roles: Roles, old: Table, requested: Any, robust: bool) -> Advised:
    weights = roles.weights if roles.weights and old.has(roles.weights) else None
    # What chooses the rows of either table is data in neither.
    table = replace(table, identifiers=table.identifiers | _positions(table, old))
    old = replace(old, identifiers=old.identifiers | _positions(old, table))
    known = old.with_data(list(filter(old.has, roles.columns))).data_columns(
        [*filter(old.has, [*roles.exclude, *roles.others])]
    )
    samples, places = _read(table, roles, known, old.path, Needs())
    names = [known[i] for i in places]
    if not roles.columns:
        old.note_counters(names)
    history = read_samples(old, names, Roles(weights=weights, drop_missing=roles.drop_missing), Needs())
    if len(history.rows) < _LEAST_HISTORY:
        raise ValueError(f"{old.path} has a single row, and advice on a covariance needs at least {_LEAST_HISTORY}")
    cells = history.rows.isfinite().sum(0).tolist()
    if scarce := [name for name, count in zip(names, cells, strict=True) if count < _LEAST_HISTORY]:
        raise ValueError(f"{old.path} has too few values of {abbreviate(scarce)} for advice; --exclude leaves it out")
    has_groups = bool(roles.by) and all(map(old.has, roles.by))
    earlier = find_groups(history.table, roles.by if has_groups else [])[1] + len(samples.groups)
    owner = torch.from_numpy(np.concatenate([samples.owner, earlier]))
    rows, wild = torch.cat([samples.rows, history.rows]), sparse.vstack([samples.wild, history.wild], "csc")
    scales = choose_scales(rows, owner, samples.columns, requested, wild)
    scales = widened(scales, samples.rows) or choose_scales(rows, owner, samples.columns, requested)
    note_wild_cells(history, "Such a cell has no part in the advice, and --robust also ignores lesser outliers")
    tame = scales.apply(history.tame(slice(None)))
    advice = fit_without_advice(tame, weights=history.weights, allow_missing=True, robust=robust)
    if roles.weights and not weights:
        old.notes.append(f"{old.path} has no column {roles.weights!r}, so each of its rows counts once")
    if has_groups:
        old.notes.append(
            f"all rows of {old.path} together advise every group. For advice from each group's own past, estimate "
            "that table by group, and give the result as advice"
        )
    seen = [SeenRows.of(history.rows.numpy(), names)]
    table.notes.extend(old.notes)
    reused = _reused(samples, names, seen)
    return _advised(samples, scales, lambda _: lambda _: advice, "the history", seen, reused, roles.unit)


def from_estimate(table: Table, roles: Roles, stored: EstimateFile, requested: Any) -> Advised:
    """Where the file has groups, each advises the one with the same labels."""
    source = str(stored.path)
    if lacking := [name for name in stored.by if not table.has(name)]:
        raise ValueError(f"{source} has an estimate for each {abbreviate(lacking)}, and {table.path} no such column")
    samples, places = _read(table, roles, stored.columns, source, Needs(categorical=stored.by))

    def positions(described: SampleTable) -> np.ndarray:
        if not stored.by:
            return np.zeros(len(described.groups), dtype=int)
        keys = described.features(Needs(categorical=stored.by)).itertuples(index=False, name=None)
        return np.array([stored.keys.get(key, -1) for key in keys])

    unknown = np.flatnonzero(positions(samples) < 0).tolist()
    samples = samples.without(dict.fromkeys(unknown, f"{source} has no such group"))
    scales = _scales_of_source(samples, stored.scales, places, requested, source)
    advice = stored.advice_on_scales if scales.mapped.any() else stored.advice
    reused = _reused(samples, [stored.columns[i] for i in places], stored.seen)
    if not stored.by and len(places) == len(stored.columns):
        # All that version 1 knows of its rows.
        rows = samples.rows[:, np.argsort(places)]
        reused = np.union1d(reused, np.flatnonzero([stored.has_seen(rows[own]) for own in samples.rows_by_group]))

    def advisor(described: SampleTable) -> _Advise:
        found = torch.from_numpy(positions(described))
        if (found < 0).any():
            raise ValueError(f"{source} has no advice for {described.groups[int(found.argmin())].name}")
        return lambda groups: take_columns(take(advice, found[groups]), places)

    return _advised(samples, scales, advisor, "the earlier estimate", stored.seen, reused, roles.unit)


def from_model(table: Table, roles: Roles, model: Model, fixed: Mapping[str, object], requested: Any) -> Advised:
    """The model's features are the ``fixed`` ones, and the table's columns of the other names."""
    categories = model.encoder.categories
    given = {
        list(categories)[match_name(name, list(categories), "the model's set of features")]: x
        for name, x in fixed.items()
    }
    wanted = {name: seen for name, seen in categories.items() if name not in given}
    if lacking := [name for name in wanted if not table.has(name)]:
        raise ValueError(
            f"the model needs the feature(s) {abbreviate(lacking)}: give --features NAME=VALUE, or such columns"
        )
    needs = Needs.of(wanted)
    samples, places = _read(table, roles, model.columns, "the model", needs, list(filter(table.has, categories)))
    scales = _scales_of_source(samples, model.scales, places, requested, "the model")
    model = model.on_scales if scales.mapped.any() else model

    def advisor(described: SampleTable) -> _Advise:
        frame = (described.features(needs) if wanted else pd.DataFrame(index=[0])).assign(**given)

        def advise(groups: np.ndarray) -> Advice:
            features = frame.iloc[0].to_dict() if len(frame) == 1 else frame.iloc[groups]
            return take_columns(model.advise(features), places).to(torch.float64)

        return advise

    first = model.advise({**(samples.features(needs).iloc[0].to_dict() if wanted else {}), **given})
    if first.covariance is None:
        raise ValueError("the model advises on the mean alone, and an estimate needs a covariance too")
    if getattr(first, "errors", None) is not None and len(places) < len(model.columns):
        table.notes.append(
            f"the model is calibrated for all of its {len(model.columns)} columns together. With {len(places)} of "
            "them its advice is used without the calibration, and intervals assume Gaussian rows"
        )
    seen = [] if model.seen is None else [model.seen]
    reused = _reused(samples, [model.columns[i] for i in places], seen)
    return _advised(samples, scales, advisor, "the model", seen, reused, roles.unit)
