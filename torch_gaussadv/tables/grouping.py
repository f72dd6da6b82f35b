"""A table's rows in groups as tensors, with encoded features."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.groups import Groups
from ..errors import GaussAdvWarning
from .files import read_table
from .labels import LabelIndex, as_label
from .samples import Needs, Roles, SampleTable, find_groups, read_samples
from .table import ReadOptions, abbreviate, as_names, match_name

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
            str(name): None if column.dtype.kind in "iuf" else sorted(set(map(as_label, column)))
            for name, column in frame.items()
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
            codes, labels = pd.factorize(np.array(list(map(as_label, column)), dtype=object))
            found = LabelIndex((label,) for label in seen).match([(label,) for label in labels])
            hot = (found[codes, None] == np.arange(len(seen))).astype(float)
            if unseen := sorted(labels[found < 0]):
                message = (
                    f"training never saw {name} = {abbreviate(unseen)}, so the advice is that of an average {name}"
                )
                warnings.warn(message, GaussAdvWarning, stacklevel=2)
            parts.append(np.where(hot.any(1, keepdims=True), hot, 1 / len(seen)))
        return torch.from_numpy(np.concatenate(parts, 1))


@dataclass(frozen=True, eq=False)
class GroupedTable:
    """``groups``, with their data ``columns``, each group's raw ``features``, and each unit's label.

    It is a view of the ``samples``: the rows as they were read, with each group's labels.
    """

    groups: Groups
    columns: list[str]
    features: pd.DataFrame
    encoder: FeatureEncoder
    unit_names: list[str]
    notes: list[str]
    samples: SampleTable | None = None

    @property
    def names(self) -> list[str] | None:
        return None if self.samples is None else [", ".join(group.key) for group in self.samples.groups]


def as_groups(samples: SampleTable, features: Sequence[str], needs: Needs, unit: str | None) -> GroupedTable:
    """``needs`` tells which ``features`` are categories. Without a ``unit`` column, each group is a unit."""
    frame = samples.features(needs)[list(features)]
    encoder = FeatureEncoder.of(frame)
    labels = samples.table.labels(unit)[samples.first_rows] if unit else np.arange(len(frame)).astype(str)
    units, unit_names = pd.factorize(labels)
    groups = Groups(
        samples.rows[samples.order],
        torch.from_numpy(samples.sizes),
        encoder.encode(frame),
        torch.from_numpy(units),
        tuple(samples.columns),
    )
    names = list(map(str, unit_names))
    return GroupedTable(groups, samples.columns, frame, encoder, names, samples.table.notes, samples)


def for_training(samples: SampleTable, features: Sequence[str], needs: Needs, unit: str | None) -> GroupedTable:
    """``as_groups`` of those that have a row to hold out, in the order of their first rows that are left."""
    table, by = samples.table, list(samples.groups[0].typed)
    if len(samples.columns) > MAX_TRAINING_DIM:
        raise ValueError(
            f"{table.path} has {len(samples.columns):,} data columns, past the limit of {MAX_TRAINING_DIM} for training"
        )
    groups, owner = find_groups(table, by)
    samples = replace(samples, groups=groups, owner=owner)
    single = np.flatnonzero(samples.sizes < 2).tolist()
    if len(single) == len(groups):
        raise ValueError(f"no group of {table.path} has 2 rows or more; is {abbreviate(by)} the right grouping?")
    grouped = as_groups(samples.without(dict.fromkeys(single, "it has one row")), features, needs, unit)
    if single:
        table.note(f"left out {len(single)} group(s) of a single row")
    return grouped


def load_groups(
    path: Any,
    group: Sequence[str],
    features: Sequence[str] = (),
    *,
    holdout: str | None = None,
    columns: Sequence[str] | None = None,
    exclude: Sequence[str] = (),
    categorical: Sequence[str] = (),
    options: ReadOptions | None = None,
) -> GroupedTable:
    """Read a table whose rows are samples, in groups of any size.

    Args:
        path: a file, or a pandas, polars or Arrow table.
        group: the columns that together name a row's group.
        features: the columns that describe a group. Text columns, and those in ``categorical``, are categories.
        holdout: groups that share a value of this column are held out together.
        columns: the data; by default every other number column outside ``exclude``.
    """
    options = options or ReadOptions()
    table = read_table(path, options)
    group, units = table.spelled(as_names(group)), table.spelled(as_names(holdout))
    features = table.spelled([*as_names(features), *as_names(categorical)])
    if not group:
        raise ValueError("name at least one column that tells the groups apart")
    needs = Needs.among(table, features, as_names(categorical))
    columns = table.spelled(as_names(columns))
    if not columns:
        columns = table.data_columns([*group, *features, *units, *as_names(exclude)])
        table.note_counters(columns)
    if shared := [name for name in columns if name in features]:
        raise ValueError(
            f"{shared[0]!r} is both a feature and a data column, so the advice would have seen the samples"
        )
    roles = Roles(group, unit=holdout, drop_missing=options.drop_missing)
    return for_training(read_samples(table, columns, roles, needs, strict=True), features, needs, holdout)
