"""From a table to groups with encoded features."""

import importlib.resources
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_gaussadv.common.files import StrPath
from torch_gaussadv.errors import GaussAdvWarning

from ..tasks.groups import Groups
from .files import read_table
from .table import ReadOptions, Table, abbreviate, match_name

MAX_CATEGORIES = 1000
MAX_TRAINING_DIM = 4096


@dataclass(frozen=True)
class FeatureEncoder:
    """Numeric features pass through, and categorical ones become one-hot.

    Attributes:
        categories: for each feature, the categories seen in training; ``None`` for a numeric one.
    """

    categories: dict[str, list[str] | None]

    @staticmethod
    def of(frame: pd.DataFrame) -> "FeatureEncoder":
        categories = {
            name: None if frame[name].dtype.kind == "f" else sorted(set(frame[name])) for name in frame.columns
        }
        for name, seen in categories.items():
            if seen is not None and len(seen) > MAX_CATEGORIES:
                raise ValueError(
                    f"the feature {name!r} has {len(seen):,} categories, past the limit of {MAX_CATEGORIES:,}"
                )
        return FeatureEncoder(categories)

    def encode(self, frame: pd.DataFrame | Mapping[str, object]) -> Tensor:
        """(rows, p) from a frame, or (p,) from a mapping. An unseen category counts as the average one."""
        if isinstance(frame, Mapping):
            return self.encode(pd.DataFrame([dict(frame)]))[0]
        parts = [np.zeros((len(frame), 0))]
        given = [str(name) for name in frame.columns]
        for name, seen in self.categories.items():
            column = frame.iloc[:, match_name(name, given, "the set of features")]
            if seen is None:
                numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float)
                if not np.isfinite(numbers).all():
                    raise ValueError(
                        f"the feature {name!r} must be a number, not {column[~np.isfinite(numbers)].iloc[0]!r}"
                    )
                parts.append(numbers[:, None])
                continue
            labels = column.map(str).to_numpy(dtype=object)
            hot = (labels[:, None] == np.array(seen, dtype=object)).astype(float)
            if unseen := sorted(set(labels[~hot.any(1)])):
                message = (
                    f"training never saw {name} = {abbreviate(unseen)}, so the advice is that of an average {name}"
                )
                warnings.warn(message, GaussAdvWarning, stacklevel=2)
            parts.append(np.where(hot.any(1, keepdims=True), hot, 1 / len(seen)))
        return torch.from_numpy(np.concatenate(parts, 1))


@dataclass(frozen=True, eq=False)
class GroupedTable:
    """``groups``, with their data ``columns``, each group's raw ``features``, and each unit's label."""

    groups: Groups
    columns: list[str]
    features: pd.DataFrame
    encoder: FeatureEncoder
    unit_names: list[str]
    notes: list[str]


def group_features(table: Table, owner: np.ndarray, numeric: Sequence[str], categorical: Sequence[str]) -> pd.DataFrame:
    """One row for each group. A number that varies within a group is averaged, and said so; a category may not vary."""
    table = table.complete([], features=numeric)
    by_group = pd.DataFrame(table.numbers(numeric), columns=list(numeric)).groupby(owner)
    frame = by_group.mean()
    if varying := [name for name in numeric if (by_group[name].nunique() > 1).any()]:
        table.notes.append(
            f"{table.path}: {abbreviate(varying)} varies within a group, so its group average is the feature"
        )
    first = np.unique(owner, return_index=True)[1]
    for name in categorical:
        labels = table.labels(name)
        if (changed := labels != labels[first][owner]).any():
            raise ValueError(
                f"{table.place(int(changed.argmax()), table.find(name))}: this must be the same throughout a group"
            )
        frame[name] = labels[first]
    return frame


def load_groups(
    path: StrPath,
    group: Sequence[str],
    features: Sequence[str],
    *,
    holdout: str | None = None,
    columns: Sequence[str] | None = None,
    exclude: Sequence[str] = (),
    categorical: Sequence[str] = (),
    options: ReadOptions | None = None,
) -> GroupedTable:
    """Read a table whose rows are samples, in groups of any size.

    Args:
        group: the columns that together name a row's group.
        features: the columns that describe a group. Text columns, and those in ``categorical``, are categories.
        holdout: groups that share a value of this column are held out together.
        columns: the data; by default every other number column outside ``exclude``.
    """
    options = options or ReadOptions()
    table = read_table(path, options)

    def spelled(names: Sequence[str]) -> list[str]:
        return list(dict.fromkeys(table.names[table.find(name)] for name in names))

    group = spelled(group)
    features = spelled([*features, *categorical])
    units = spelled([holdout] if holdout else [])
    if not group:
        raise ValueError("name at least one column that tells the groups apart")
    categorical = [name for name in features if name in spelled(categorical) or not table.numeric[table.find(name)]]
    numeric = [name for name in features if name not in categorical]
    if columns:
        columns = spelled(columns)
    else:
        columns = table.data_columns([*group, *features, *units, *exclude])
        table.note_counters(columns)
    if shared := [name for name in columns if name in features]:
        raise ValueError(
            f"{shared[0]!r} is both a feature and a data column, so the advice would have seen the samples"
        )
    if len(columns) > MAX_TRAINING_DIM:
        raise ValueError(f"{path} has {len(columns):,} data columns, past the limit of {MAX_TRAINING_DIM} for training")
    table = table.complete(columns, [*group, *categorical, *units], options.drop_missing, features=numeric)
    keys = pd.DataFrame({name: table.labels(name) for name in group})
    owner = keys.groupby(group, sort=False).ngroup().to_numpy()
    frame = group_features(table, owner, numeric, categorical)[features]
    labels = (
        group_features(table, owner, [], units)[units[0]] if units else pd.Series(np.arange(len(frame)).astype(str))
    )
    sizes = np.bincount(owner)
    if not (kept := sizes >= 2).any():
        raise ValueError(f"no group of {path} has 2 rows or more; is {abbreviate(group)} the right grouping?")
    if not kept.all():
        table.notes.append(f"{table.path}: left out {(~kept).sum()} group(s) of a single row")
    order = np.argsort(owner, kind="stable")
    rows = table.numbers(columns)[order[kept[owner[order]]]]
    frame = frame[kept]
    encoder = FeatureEncoder.of(frame)
    unit, unit_names = pd.factorize(labels[kept])
    groups = Groups(
        torch.from_numpy(rows),
        torch.from_numpy(sizes[kept]),
        encoder.encode(frame),
        torch.from_numpy(unit),
        tuple(columns),
    )
    return GroupedTable(groups, list(columns), frame, encoder, list(unit_names), table.notes)


def nyc_temperature() -> GroupedTable:
    """The shipped table: a day's 24 hourly temperatures at three New York airports, grouped by airport and month."""
    with importlib.resources.as_file(
        importlib.resources.files("torch_gaussadv.training") / "data/nyc_temperature.csv"
    ) as path:
        return load_groups(path, ["airport", "month"], ["airport", "month_sin", "month_cos"], holdout="month")
