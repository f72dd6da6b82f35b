"""The usable rows of a table, in their groups. A group that cannot be used is set aside, with the reason."""

import functools
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.pooling import sum_by
from .batches import pad
from .table import Table, abbreviate

# Its square, summed over any table, is still a float64.
_LARGEST_VALUE = 1e140
# More failures than this share one line.
_MOST_FAILURES = 50
_TWO_LETTER_CODE = re.compile("[A-Z]{2}")


@dataclass(frozen=True)
class Roles:
    """The parts that a table's columns play, as ``estimate_groups`` takes them. No ``by`` makes one group."""

    by: Sequence[str] = ()
    columns: Sequence[str] = ()
    exclude: Sequence[str] = ()
    weights: str | None = None
    unit: str | None = None
    drop_missing: bool = False

    @property
    def others(self) -> list[str]:
        """The columns that have a part, and so are no data."""
        return [*self.by, *filter(None, (self.weights, self.unit))]


class Group(NamedTuple):
    """Its labels by column as they were ``typed``, and its ``key``, in which 3 and 3.0 are the same."""

    typed: dict[str, str]
    key: tuple[str, ...]

    @property
    def name(self) -> str:
        return " ".join(f"{column}={label}" for column, label in self.typed.items())


class Failure(NamedTuple):
    group: Group
    reason: str


class Needs(NamedTuple):
    """The columns that describe a group, and so may have no gap."""

    numeric: Sequence[str] = ()
    categorical: Sequence[str] = ()

    @staticmethod
    def of(categories: dict[str, list[str] | None]) -> "Needs":
        """From the features of a ``FeatureEncoder``."""
        numeric = [name for name, seen in categories.items() if seen is None]
        return Needs(numeric, [name for name in categories if name not in numeric])

    @staticmethod
    def among(table: Table, features: Sequence[str], categorical: Sequence[str]) -> "Needs":
        """Text columns are categories too."""
        features, named = table.spelled([*features, *categorical]), table.spelled(categorical)
        numeric = [name for name in features if table.numeric[table.find(name)] and name not in named]
        return Needs(numeric, [name for name in features if name not in numeric])


@dataclass(frozen=True, eq=False)
class SampleTable:
    """A table's rows in groups, as ``read_samples`` gives them. ``as_groups`` views them as tensors.

    Row i of the ``table`` belongs to ``groups[owner[i]]``. The ``failures`` are no longer among them.
    """

    table: Table
    columns: list[str]
    weight_column: str | None
    groups: list[Group]
    owner: np.ndarray
    failures: list[Failure]

    @functools.cached_property
    def rows(self) -> Tensor:
        return torch.from_numpy(self.table.numbers(self.columns))

    @functools.cached_property
    def weights(self) -> Tensor | None:
        if self.weight_column is None:
            return None
        return torch.from_numpy(self.table.numbers([self.weight_column])[:, 0])

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.owner, minlength=len(self.groups))

    @functools.cached_property
    def order(self) -> np.ndarray:
        """The rows' positions, group by group, and within each as in the table."""
        return np.argsort(self.owner, kind="stable")

    @functools.cached_property
    def rows_by_group(self) -> list[np.ndarray]:
        """The ``order``, cut into the groups."""
        return np.split(self.order, self.sizes.cumsum()[:-1])

    @property
    def first_rows(self) -> np.ndarray:
        """The position of each group's first row."""
        return self.order[self.sizes.cumsum() - self.sizes]

    @property
    def means(self) -> Tensor:
        """The plain, weighted mean of each group's cells, (G, d)."""
        weights = ~self.rows.isnan() * (1.0 if self.weights is None else self.weights[:, None])
        owner, n_groups = torch.from_numpy(self.owner), len(self.groups)
        return sum_by(self.rows.nan_to_num(0) * weights, owner, n_groups) / sum_by(weights, owner, n_groups)

    def features(self, needs: Needs) -> pd.DataFrame:
        """One row for each group. A number that varies within a group is averaged, and said so; a category may not."""
        numeric, categorical = map(list, needs)
        table = _with_shared_features(self.table, self.owner, [*numeric, *categorical]).complete([], features=numeric)
        by_group = pd.DataFrame(table.numbers(numeric), columns=numeric).groupby(self.owner)
        frame = by_group.mean()
        if varying := [name for name in numeric if (by_group[name].nunique() > 1).any()]:
            table.note(f"{abbreviate(varying)} varies within a group, so its group average is the feature")
        for name in categorical:
            if reasons := _not_constant(replace(self, table=table), name):
                raise ValueError(next(iter(reasons.values())))
            frame[name] = table.labels(name)[self.first_rows]
        return frame

    def padded(self, groups: np.ndarray) -> tuple[Tensor, Tensor | None]:
        """The rows (len(groups), n, d), and their weights unless all are 1. Those of the padding are 0."""
        positions, real = pad(self.order, self.sizes, groups)
        if self.weights is not None:
            return self.rows[positions], self.weights[positions] * real
        return self.rows[positions], None if real.all() else real.double()

    def _select(self, rows: np.ndarray, reasons: dict[int, str]) -> "SampleTable":
        """The rows of that mask. ``reasons`` has one for each group that is left with none."""
        failures = [*self.failures, *(Failure(self.groups[i], reason) for i, reason in reasons.items())]
        if not rows.any():
            group, reason = failures[0]
            raise ValueError(f"no group could be estimated; {group.name}: {reason}" if group.key else reason)
        kept, owner = np.unique(self.owner[rows], return_inverse=True)
        groups = [self.groups[i] for i in kept]
        return replace(self, table=self.table.select(rows), groups=groups, owner=owner, failures=failures)

    def without(self, reasons: dict[int, str]) -> "SampleTable":
        """With the groups at those positions moved to the failures."""
        return self._select(~np.isin(self.owner, list(reasons)), reasons) if reasons else self

    def keeping(self, rows: np.ndarray, reason: str) -> "SampleTable":
        """The rows of that mask. A group that has none of them fails for that ``reason``."""
        if rows.all():
            return self
        return self._select(rows, dict.fromkeys(np.setdiff1d(self.owner, self.owner[rows]).tolist(), reason))

    def warn_of_failures(self, consequence: str) -> None:
        for group, reason in self.failures[:_MOST_FAILURES]:
            self.table.warn(f"{consequence} {group.name}: {reason}")
        if rest := [group.name for group, _ in self.failures[_MOST_FAILURES:]]:
            self.table.warn(f"{consequence} {abbreviate(rest, len(rest))} either")


def find_groups(table: Table, by: Sequence[str]) -> tuple[list[Group], np.ndarray]:
    """The groups in the order in which they first appear, and each row's position among them."""
    if not by:
        return [Group({}, ())], np.zeros(len(table.lines), dtype=int)
    labels = pd.DataFrame({i: table.labels(name) for i, name in enumerate(by)})
    owner = labels.groupby(list(labels), sort=False).ngroup().to_numpy(copy=True)
    first = np.unique(owner, return_index=True)[1]
    typed = table.select(first).cells(by)
    keys = labels.to_numpy()[first]
    groups = [Group(dict(zip(by, x, strict=True)), tuple(key)) for x, key in zip(typed, keys, strict=True)]
    return groups, owner


def _unlabelled(table: Table, name: str) -> np.ndarray:
    absent, labels = table.absent(name), table.labels(name)
    # Beside EU or DE, NA is North America or Namibia.
    others = set(labels[~absent])
    return absent & (labels != "NA") if others and all(map(_TWO_LETTER_CODE.fullmatch, others)) else absent


def _labelled_rows(table: Table, by: Sequence[str], say: Callable[[str], None]) -> Table:
    """Without the rows that have no group. ``say`` is told of those."""
    by_column = {name: rows for name in by if (rows := _unlabelled(table, name)).any()}
    if not by_column:
        return table
    unlabelled = np.any(list(by_column.values()), axis=0)
    if unlabelled.all():
        raise ValueError(f"no row of {table.path} has a value in {abbreviate(by)}")
    marks = {label for name, rows in by_column.items() for label in table.labels(name)[rows]}
    say(
        f"{table.path}: left out {unlabelled.sum():,} row(s) without a group, which have {abbreviate(sorted(marks))} "
        f"in {abbreviate(list(by_column))}, at {abbreviate(table.lines[unlabelled].tolist())}"
    )
    return table.select(~unlabelled)


def _with_shared_features(table: Table, owner: np.ndarray, features: Sequence[str]) -> Table:
    """A row that lacks a feature takes it from the first row of its group that has it."""
    positions = pd.Series(np.arange(len(owner)))
    for name in features:
        if (absent := table.absent(name)).any():
            first = positions.mask(absent).groupby(owner).transform("first")
            table = table.with_copies(name, positions.mask(absent & first.notna(), first).to_numpy(dtype=int))
    return table


def data_columns(table: Table, roles: Roles, features: Sequence[str]) -> list[str]:
    """The named columns, or else those of numbers that have no other part and do not merely describe their group."""
    others = table.spelled([*roles.others, *features])
    if roles.columns:
        columns = [name for name in table.spelled(roles.columns) if name not in table.spelled(roles.exclude)]
        if shared := [name for name in columns if name in others]:
            raise ValueError(f"{shared[0]!r} is among the data columns, but also names groups, features or weights")
        if not columns:
            raise ValueError("--exclude leaves no column")
        return columns
    columns = table.data_columns([*others, *roles.exclude])
    labelled = _labelled_rows(table, roles.by, say=lambda _: None)
    values = pd.DataFrame(labelled.values[:, [table.find(name) for name in columns]], columns=columns)
    by_group = values.groupby(find_groups(labelled, roles.by)[1])
    repeats, varies_within = (by_group.count() > 1).any(), (by_group.max() > by_group.min()).any()
    fixed = repeats & ~varies_within & (values.max() > values.min())
    if fixed.any() and not fixed.all():
        table.note(f"left out {abbreviate(list(fixed.index[fixed]))} (the same throughout each group)")
        columns = list(fixed.index[~fixed])
    table.note_counters(columns)
    return columns


def _note_lookalikes(table: Table, groups: Sequence[Group]) -> None:
    """North and "north." are kept apart, but are more likely a typing error than two groups."""
    alike = dict[tuple[str, ...], list[str]]()
    for group in groups:
        plain = tuple(" ".join(unicodedata.normalize("NFKC", x).casefold().split()).rstrip(".") for x in group.key)
        alike.setdefault(plain, []).append(group.name)
    if found := [name for names in alike.values() if len(names) > 1 for name in names]:
        table.note(f"{abbreviate(found)} are spelled almost alike, but were kept as separate groups")


def _gaps(table: Table, data: Sequence[str], needs: Needs) -> np.ndarray:
    """The rows that lack a cell which they must have."""
    required = [*([] if table.keep_missing else data), *needs.numeric]
    gaps = table.missing[:, [table.find(name) for name in required]].sum(1) > 0
    for name in needs.categorical:
        gaps |= table.labels(name) == ""
    return gaps


def _unreadable(samples: SampleTable, needs: Needs, drop: bool) -> dict[int, str]:
    """The groups with a stray word, or a gap that may not be dropped, each with the reader's own message."""
    table = samples.table
    numbers = [*samples.columns, *needs.numeric]
    places = [table.find(name) for name in numbers]
    bad = (~np.isfinite(table.values[:, places]) & ~table.missing[:, places]).any(1)
    if not drop:
        bad |= _gaps(table, samples.columns, needs)
    reasons = {}
    for group in np.unique(samples.owner[bad]).tolist():
        own = replace(table.select(samples.rows_by_group[group]), notes=[])
        try:
            own.complete(samples.columns, needs.categorical, drop, features=needs.numeric).numbers(numbers)
        except ValueError as error:
            reasons[group] = str(error)
    return reasons


def _first_places(samples: SampleTable, bad: np.ndarray, name: str, problem: str) -> dict[int, str]:
    """For each group with ``bad`` rows, the first one's cell in that column and its ``problem``."""
    rows = np.flatnonzero(bad)
    groups, first = np.unique(samples.owner[rows], return_index=True)
    column = samples.table.find(name)
    return {
        int(g): f"{samples.table.place(row, column)}: {problem}" for g, row in zip(groups, rows[first], strict=True)
    }


def _not_constant(samples: SampleTable, name: str) -> dict[int, str]:
    """The groups in which that column has more than one label."""
    labels = samples.table.labels(name)
    changed = labels != labels[samples.first_rows][samples.owner]
    problem = "this must be the same throughout a group, and --by splits the rows into groups"
    return _first_places(samples, changed, name, problem)


def _with_weight(samples: SampleTable, name: str) -> SampleTable:
    column = samples.table.find(name)
    negative = samples.table.values[:, column] < 0
    samples = samples.without(_first_places(samples, negative, name, "a weight cannot be negative"))
    return samples.keeping(samples.table.values[:, column] > 0, f"every row in {samples.table.path} has a weight of 0")


def without_empty_rows(samples: SampleTable) -> SampleTable:
    table = samples.table
    missing = table.missing[:, [table.find(name) for name in samples.columns]]
    empty = missing.sum(1) == len(samples.columns)
    if empty.any():
        table.note(f"skipped the row(s) without any data, at {abbreviate(table.lines[empty].tolist())}")
    return samples.keeping(~empty, f"no row in {table.path} has any data")


def read_samples(table: Table, columns: list[str], roles: Roles, needs: Needs, *, strict: bool = False) -> SampleTable:
    """A group that cannot be used becomes a failure, and only the last one is an error.

    If ``strict``, a faulty cell is an error, and rows without any data are kept.
    """

    def set_aside(samples: SampleTable, reasons: dict[int, str]) -> SampleTable:
        if strict and reasons:
            group, reason = next(iter(reasons.items()))
            raise ValueError(f"{samples.groups[group].name}: {reason}")
        return samples.without(reasons)

    by = table.spelled(roles.by)
    weight_column = None if roles.weights is None else table.names[table.find(roles.weights)]
    described = [*needs.categorical, *([roles.unit] if roles.unit else [])]
    numeric = list(dict.fromkeys([*needs.numeric, *([weight_column] if weight_column else [])]))
    required = Needs(numeric, described)
    table = _labelled_rows(table, by, table.notes.append if strict else table.warn)
    groups, owner = find_groups(table, by)
    table = _with_shared_features(table, owner, [*needs.numeric, *described])
    samples = SampleTable(table, columns, weight_column, groups, owner, [])
    _note_lookalikes(table, samples.groups)
    if not strict:
        samples = samples.without(_unreadable(samples, required, roles.drop_missing))
    # This notes the rows that are dropped, and refuses a gap that may not be.
    samples.table.complete(columns, described, roles.drop_missing, features=numeric)
    kept = ~_gaps(samples.table, columns, required)
    samples = samples.keeping(kept, "no row is left once those with missing values are dropped")
    if not strict:
        samples = without_empty_rows(samples)
    if weight_column:
        samples = _with_weight(samples, weight_column)
    for name in described:
        samples = set_aside(samples, _not_constant(samples, name))
    huge = samples.owner[(samples.rows.abs() > _LARGEST_VALUE).any(-1).numpy()]
    return set_aside(samples, dict.fromkeys(huge.tolist(), "its values are too large to compute with"))
