"""The usable rows of a table, in the groups of ``--by``. Without that flag they are one group."""

import functools
import unicodedata
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .batches import Members
from .table import Table, abbreviate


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


def require_survivors(count: int, failures: Sequence[Failure]) -> None:
    if not count:
        group, reason = failures[0]
        raise ValueError(f"no group could be estimated; {group.name}: {reason}" if group.key else reason)


@dataclass(frozen=True, eq=False)
class SampleTable:
    """Row i of the ``table`` belongs to ``groups[owner[i]]``. The ``failures`` are no longer among them."""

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
    def members(self) -> Members:
        return Members.of(self.owner, len(self.groups))

    def without(self, reasons: dict[int, str]) -> "SampleTable":
        """With the groups at those positions moved to the failures."""
        if not reasons:
            return self
        failures = [*self.failures, *(Failure(self.groups[i], reason) for i, reason in reasons.items())]
        kept = np.setdiff1d(np.arange(len(self.groups)), list(reasons))
        require_survivors(len(kept), failures)
        rows = np.isin(self.owner, kept)
        groups = [self.groups[i] for i in kept]
        owner = np.searchsorted(kept, self.owner[rows])
        return replace(self, table=self.table.select(rows), groups=groups, owner=owner, failures=failures)

    def keeping(self, rows: np.ndarray, reason: str) -> "SampleTable":
        """The rows of that mask. A group that has none of them fails for that ``reason``."""
        if rows.all():
            return self
        survivors = np.unique(self.owner[rows])
        rest = self.without(dict.fromkeys(np.setdiff1d(self.owner, survivors).tolist(), reason))
        rows = rows[np.isin(self.owner, survivors)]
        return replace(rest, table=rest.table.select(rows), owner=rest.owner[rows])


def find_groups(table: Table, by: Sequence[str]) -> tuple[list[Group], np.ndarray]:
    """The groups in the order in which they first appear, and each row's position among them."""
    if not by:
        return [Group({}, ())], np.zeros(len(table.lines), dtype=int)
    labels = pd.DataFrame({i: table.labels(name) for i, name in enumerate(by)})
    owner = labels.groupby(list(labels), sort=False).ngroup().to_numpy()
    first = np.unique(owner, return_index=True)[1]
    typed = table.select(first).cells()[:, [table.find(name) for name in by]]
    keys = labels.to_numpy()[first]
    groups = [Group(dict(zip(by, x, strict=True)), tuple(key)) for x, key in zip(typed, keys, strict=True)]
    return groups, owner


def _note_lookalikes(table: Table, groups: Sequence[Group]) -> None:
    """North and "north." are kept apart, but are more likely a slip than two groups."""
    alike = dict[tuple[str, ...], list[str]]()
    for group in groups:
        plain = tuple(" ".join(unicodedata.normalize("NFKC", x).casefold().split()).rstrip(".") for x in group.key)
        alike.setdefault(plain, []).append(group.name)
    if found := [name for names in alike.values() if len(names) > 1 for name in names]:
        table.notes.append(
            f"{table.path}: {abbreviate(found)} are spelled almost alike, but were kept as separate groups"
        )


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
        own = replace(table.select(samples.members.rows_of(group)), notes=[])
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


def _with_weight(samples: SampleTable, name: str) -> SampleTable:
    column = samples.table.find(name)
    negative = samples.table.values[:, column] < 0
    samples = samples.without(_first_places(samples, negative, name, "a weight cannot be negative"))
    return samples.keeping(samples.table.values[:, column] > 0, f"every row in {samples.table.path} has a weight of 0")


def _with_cells(samples: SampleTable) -> SampleTable:
    table = samples.table
    missing = table.missing[:, [table.find(name) for name in samples.columns]]
    empty = missing.sum(1) == len(samples.columns)
    if empty.any():
        table.notes.append(
            f"{table.path}: skipped the row(s) without any data, at {abbreviate(table.lines[empty].tolist())}"
        )
    return samples.keeping(~empty, f"no row in {table.path} has any data")


def read_samples(
    table: Table, columns: list[str], arguments: Namespace, by: Sequence[str], weights: str | None, needs: Needs
) -> SampleTable:
    """A group that cannot be used becomes a failure, and only the last one is an error."""
    weight_column = None if weights is None else table.names[table.find(weights)]
    numeric = list(dict.fromkeys([*needs.numeric, *([weight_column] if weight_column else [])]))
    required = Needs(numeric, [*needs.categorical, *by])
    samples = SampleTable(table, columns, weight_column, *find_groups(table, by), [])
    _note_lookalikes(table, samples.groups)
    samples = samples.without(_unreadable(samples, required, arguments.drop_missing))
    # This notes the rows that are dropped.
    samples.table.complete(columns, required.categorical, arguments.drop_missing, features=numeric)
    kept = ~_gaps(samples.table, columns, required)
    samples = _with_cells(samples.keeping(kept, "no row is left once those with missing values are dropped"))
    if weight_column:
        samples = _with_weight(samples, weight_column)
    for name in needs.categorical:
        labels = samples.table.labels(name)
        changed = labels != labels[samples.members.order[samples.members.starts]][samples.owner]
        problem = "this must be the same throughout a group, and --by splits the rows into groups"
        samples = samples.without(_first_places(samples, changed, name, problem))
    return samples
