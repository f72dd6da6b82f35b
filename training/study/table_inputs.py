"""Read the table, the advice files and the models of a study on a table."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from torch_gaussadv.advice import Advice

from ..evaluation.sources import GroupAdvice, from_model
from ..fitting.model import Model
from ..tables import GroupedTable, ReadOptions, Table, load_groups, read_table
from ..tables.grouping import group_features
from ..tables.table import abbreviate, match_name


@dataclass(frozen=True, eq=False)
class StudyTable:
    """The ``grouped`` rows, each group's ``keys`` in the ``group`` columns, and the ``cells`` with their ``owner``."""

    grouped: GroupedTable
    group: list[str]
    keys: list[tuple[str, ...]]
    cells: Table
    owner: np.ndarray

    @property
    def names(self) -> list[str]:
        return [", ".join(key) for key in self.keys]


def _keys(table: Table, group: Sequence[str]) -> list[tuple[str, ...]]:
    return list(zip(*(table.labels(name) for name in group), strict=True))


def _owners(table: Table, group: Sequence[str]) -> np.ndarray:
    return pd.factorize(pd.Series(_keys(table, group)))[0]


def _data_columns(table: Table, group: Sequence[str], others: Sequence[str]) -> list[str]:
    """The number columns that vary within groups. Any other describes its group, and is no measurement."""
    columns = table.data_columns([*group, *others])
    by_group = pd.DataFrame(table.values[:, [table.find(name) for name in columns]]).groupby(_owners(table, group))
    varies = (by_group.max() > by_group.min()).any().tolist()
    if not any(varies):
        raise ValueError(f"no column of {table.path} varies within a group; is {abbreviate(group)} the right grouping?")
    if fixed := [name for name, flag in zip(columns, varies, strict=True) if not flag]:
        table.notes.append(f"{table.path}: left out {abbreviate(fixed)} (the same throughout each group)")
    columns = [name for name, flag in zip(columns, varies, strict=True) if flag]
    table.note_counters(columns)
    return columns


def read_study_table(
    path: str,
    options: ReadOptions,
    models: Sequence[Model],
    notes: list[str],
    *,
    group: list[str],
    holdout: str | None = None,
    features: Sequence[str] = (),
    categorical: Sequence[str] = (),
    columns: Sequence[str] = (),
    exclude: Sequence[str] = (),
) -> StudyTable:
    """As ``load_groups``. Without ``columns``, they are the first model's, or those that vary within groups."""
    table = read_table(path, options)
    units = [holdout] if holdout else []
    if not columns and models:
        columns = models[0].columns
    columns = columns or _data_columns(table, group, [*features, *categorical, *units, *exclude])
    grouped = load_groups(
        path, group, features, holdout=holdout, columns=columns, categorical=categorical, options=options
    )
    notes += [*table.notes, *grouped.notes]
    # The same rows and order of groups as in load_groups, which does not keep their keys.
    kinds = grouped.encoder.categories
    labels = [*group, *units, *(name for name, seen in kinds.items() if seen is not None)]
    numeric = [name for name, seen in kinds.items() if seen is None]
    table = table.complete(grouped.columns, labels, options.drop_missing, features=numeric)
    owner = _owners(table, group)
    table = table.select(np.bincount(owner)[owner] >= 2)
    return StudyTable(grouped, group, list(dict.fromkeys(_keys(table, group))), table, _owners(table, group))


def read_advice_file(path: str, study: StudyTable, notes: list[str]) -> GroupAdvice:
    """A row for each group, with its predicted mean. Groups and columns are matched by name."""
    table = read_table(path, ReadOptions(keep_missing=True))
    columns = study.grouped.columns
    if lacking := [name for name in columns if not table.has(name)]:
        raise ValueError(
            f"{path} has no advice on the column(s) {abbreviate(lacking)}; add them, or leave them out with --exclude"
        )
    lines: dict[tuple[str, ...], int] = {}
    for line, key in enumerate(_keys(table, study.group)):
        if lines.setdefault(key, line) != line:
            raise ValueError(f"{path}, line {table.lines[line]}: the group {', '.join(key)!r} has advice already")
    known = set(study.keys)
    if unknown := [", ".join(key) for key in lines if key not in known]:
        if len(unknown) == len(lines):
            raise ValueError(
                f"{path} names none of the table's groups: it has {abbreviate(unknown, 2)}, and the table "
                f"{abbreviate(study.names, 2)}"
            )
        notes.append(f"{path}: left out {abbreviate(unknown)}, of which the table has no group")
    places = torch.tensor([lines.get(key, -1) for key in study.keys], device="cpu")
    mean = torch.from_numpy(table.numbers(columns))[places]
    notes += table.notes
    usable = (places >= 0) & ~mean.isnan().any(-1)
    return GroupAdvice(Advice(mean.where(usable[:, None], 0)), usable, reason="lacks advice for")


def read_model_source(name: str, model: Model, study: StudyTable) -> GroupAdvice:
    """The model's features come from the table's columns of those names."""
    columns = study.grouped.columns
    if len(columns) != len(model.columns):
        raise ValueError(f"the model {name!r} is for the columns {abbreviate(model.columns)}, and must get them all")
    order = [match_name(column, model.columns, f"the model {name!r}") for column in columns]
    kinds = model.encoder.categories
    if lacking := [feature for feature in kinds if not study.cells.has(feature)]:
        raise ValueError(f"the model {name!r} needs the feature(s) {abbreviate(lacking)}, which the table lacks")
    numeric = [feature for feature, seen in kinds.items() if seen is None]
    frame = group_features(study.cells, study.owner, numeric, [x for x in kinds if x not in numeric])
    groups = dataclasses.replace(study.grouped.groups, columns=tuple(model.columns[i] for i in order))
    return from_model(name, groups, model, model.encoder.encode(frame))
