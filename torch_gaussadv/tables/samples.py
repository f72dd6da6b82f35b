"""The usable rows of a table, in their groups. A group that cannot be used is set aside, with the reason."""

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from ..data.pooling import sum_by
from .batches import pad
from .labels import loosely
from .numbers import DURATION
from .screening import wild_cells
from .table import MAX_COLUMNS, Table, abbreviate, column_pieces

_TIME = re.compile(rf"\d{{4}}-\d\d-\d\d.*|{DURATION}")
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
    subject: str | None = None

    @property
    def others(self) -> list[str]:
        """The columns that have a part, and so are no data."""
        return [*self.by, *filter(None, (self.weights, self.unit, self.subject))]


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


def _merged(values: pd.Series) -> list[str]:
    """The spellings in the index whose value another spelling has too."""
    values = values[~values.index.duplicated()].dropna()
    return list(values.index[values.duplicated(keep=False)])


def _note_doubtful_feature(table: Table, name: str) -> None:
    """Codes that are read as numbers may merge, and times that are read as categories lose their order."""
    if (column := table.find(name)) not in table.text:
        return
    values = pd.Series(table.values[:, column], table.text[column])[~table.missing[:, column]]
    if not table.numeric[column]:
        if len(values) and all(map(_TIME.fullmatch, values.index.unique())):
            table.note(f"the times in the feature {name!r} were read as categories; for a trend, give them as numbers")
    elif merged := _merged(values):
        table.note(f"the feature {name!r} was read as numbers, which merges {abbreviate(merged)}; see --categorical")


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
        for name in features:
            if name not in named:
                _note_doubtful_feature(table, name)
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
    subject_column: str | None = None

    @functools.cached_property
    def rows(self) -> Tensor:
        """All of them at once, (N, d). What works column by column reads the ``pieces``."""
        return self.read(slice(None))

    def read(self, columns: slice | np.ndarray) -> Tensor:
        """The rows in the data columns at those positions."""
        return torch.from_numpy(self.table.values[:, self._places[columns]])

    def pieces(self) -> Iterator[Tensor]:
        """The rows, a few columns at a time."""
        return map(self.read, column_pieces(len(self.owner), len(self.columns)))

    @functools.cached_property
    def wild(self) -> sparse.csc_array:
        """A mask (N, d) of the ``wild_cells``."""
        return sparse.hstack([sparse.csc_array(wild_cells(x, self.owner, self.order)) for x in self.pieces()], "csc")

    @property
    def wild_values(self) -> Tensor:
        """Theirs, in the order of ``wild.nonzero()``."""
        rows, columns = self.wild.nonzero()
        values = self.table.values[rows][:, self._places]
        return torch.from_numpy(values[np.arange(len(rows)), columns])

    def tame(self, columns: slice | np.ndarray) -> Tensor:
        """As ``read``, with a gap in place of each wild cell."""
        rows = self.read(columns)
        rows[self.wild[:, columns].nonzero()] = torch.nan
        return rows

    def by_group(self, function: Callable[[Tensor, slice], Tensor]) -> Tensor:
        """The ``tame`` rows (N, d) in their ``order``, after ``function`` of a few columns and their positions."""
        rows = torch.empty(len(self.owner), len(self.columns), dtype=torch.float64, device="cpu")
        for piece in column_pieces(*rows.shape):
            rows[:, piece] = function(self.tame(piece)[self.order], piece)
        return rows

    def without_data(self) -> "SampleTable":
        return replace(self, columns=[])

    @functools.cached_property
    def _places(self) -> np.ndarray:
        return np.array(list(map(self.table.find, self.columns)), dtype=int)

    @functools.cached_property
    def weights(self) -> Tensor | None:
        if self.weight_column is None:
            return None
        return torch.from_numpy(self.table.numbers([self.weight_column])[:, 0])

    @functools.cached_property
    def subjects(self) -> np.ndarray:
        """Each row's subject, numbered by the sorted labels. A row without one is a subject of its own."""
        if self.subject_column is None:
            return np.arange(len(self.owner))
        codes = pd.factorize(self.table.labels(self.subject_column), sort=True)[0]
        lacking = _unlabelled(self.table, self.subject_column)
        return np.unique(np.where(lacking, -lacking.cumsum(), codes), return_inverse=True)[1]

    @functools.cached_property
    def independent(self) -> "SampleTable":
        """With one row of each subject in each group, drawn among those that have the fewest gaps."""
        if self.subject_column is None:
            return self
        order = np.argsort(self.table.count_gaps(self.columns) + np.random.default_rng(0).random(len(self.owner)))
        visits = self.owner * len(self.owner) + self.subjects
        kept = np.sort(order[np.unique(visits[order], return_index=True)[1]])
        return replace(self, table=self.table.select(kept), owner=self.owner[kept], subject_column=None)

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

    @functools.cached_property
    def _sums(self) -> Tensor:
        """(3, G, d): each group's number of values, their weight, and their weighted sum."""
        sums = torch.empty(3, len(self.groups), len(self.columns), dtype=torch.float64, device="cpu")
        weights, owner = 1 if self.weights is None else self.weights[:, None], torch.from_numpy(self.owner)
        for piece in column_pieces(len(owner), len(self.columns)):
            rows = self.read(piece)
            seen = (~rows.isnan()).double()
            parts = seen, seen * weights, rows.nan_to_num(0) * weights
            sums[..., piece] = torch.stack([sum_by(x, owner, len(self.groups)) for x in parts])
        return sums

    @property
    def cells(self) -> Tensor:
        """How many values each group has in each column, (G, d)."""
        return self._sums[0].long()

    @property
    def counts(self) -> Tensor:
        """The weight of those values."""
        return self._sums[1].clone()

    @property
    def means(self) -> Tensor:
        """The plain, weighted mean of each group's cells, (G, d)."""
        return self._sums[2] / self._sums[1]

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

    def padded(
        self, groups: np.ndarray, factors: Tensor | None = None, tame: bool = False
    ) -> tuple[Tensor, Tensor | None]:
        """The rows (len(groups), n, d), and their weights times any ``factors`` (N,), unless all are 1.

        Those of the padding are 0. ``tame``: a wild cell is a gap.
        """
        positions, real = pad(self.order, self.sizes, groups)
        weights = math.prod((x[positions] for x in (self.weights, factors) if x is not None), start=real.double())
        rows = self.rows[positions]
        if tame and self.wild.nnz:
            rows.view(-1, len(self.columns))[self.wild[positions.flatten().numpy()].nonzero()] = torch.nan
        return rows, None if self.weights is None and (weights == 1).all() else weights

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
    pairs = zip(table.select(first).cells(by), labels.to_numpy()[first], strict=True)
    return [Group(dict(zip(by, map(str, typed), strict=True)), tuple(key)) for typed, key in pairs], owner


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


def _describes_groups(rows: np.ndarray, samples: SampleTable) -> np.ndarray:
    """Which columns differ between the groups, and repeat within them but never vary."""
    values, starts = rows.T.take(samples.order, 1), samples.sizes.cumsum() - samples.sizes
    least, most = (extreme.reduceat(values, starts, 1) for extreme in (np.fmin, np.fmax))
    repeats = (np.add.reduceat(~np.isnan(values), starts, 1, dtype=int) > 1).any(1)
    return repeats & ~(most > least).any(1) & (np.fmax.reduce(most, 1) > np.fmin.reduce(least, 1))


def data_columns(table: Table, roles: Roles, features: Sequence[str]) -> list[str]:
    """The named columns, or else those of numbers that have no other part and do not merely describe their group."""
    others = table.spelled([*roles.others, *features])
    if roles.columns:
        columns = [name for name in table.spelled(roles.columns) if name not in table.spelled(roles.exclude)]
        if shared := [name for name in columns if name in others]:
            raise ValueError(
                f"{shared[0]!r} is among the data columns, but also names groups, subjects, features or weights"
            )
        if not columns:
            raise ValueError("--exclude leaves no column")
        return columns
    columns = table.data_columns([*others, *roles.exclude])
    if len(columns) > MAX_COLUMNS:
        raise ValueError(
            f"{table.path} has {len(columns):,} data columns, past the limit of {MAX_COLUMNS:,}; choose some with "
            "--columns"
        )
    labelled = _labelled_rows(table, roles.by, say=lambda _: None)
    samples = SampleTable(labelled, columns, None, *find_groups(labelled, roles.by), [])
    fixed = np.concatenate([_describes_groups(rows.numpy(), samples) for rows in samples.pieces()])
    if fixed.any() and not fixed.all():
        table.note(f"left out {abbreviate(np.array(columns)[fixed].tolist())} (the same throughout each group)")
        columns = np.array(columns)[~fixed].tolist()
    table.note_counters(columns)
    return columns


def _note_lookalikes(table: Table, groups: Sequence[Group]) -> None:
    """North and "north.", or 01 and 1, are kept apart, but may be one group. 1 and 1.0 in a text file may be two."""
    alike = dict[tuple[str, ...], list[str]]()
    for group in groups:
        labels = map(loosely, group.key)
        plain = tuple(" ".join(unicodedata.normalize("NFKC", x).casefold().split()).rstrip(".") for x in labels)
        alike.setdefault(plain, []).append(group.name)
    if found := [name for names in alike.values() if len(names) > 1 for name in names]:
        table.note(f"{abbreviate(found)} are spelled almost alike, but were kept as separate groups")
    for name in groups[0].typed if table.delimiter else ():
        if merged := _merged(pd.Series(table.labels(name), table.cells([name])[:, 0])):
            table.note(f"in {name!r}, equal values are one label however they are spelled: {abbreviate(merged)}")


def _unreadable(samples: SampleTable, needs: Needs, drop: bool) -> dict[int, str]:
    """The groups with a stray word, or a gap that may not be dropped, each with the reader's own message."""
    table = samples.table
    numbers = [*samples.columns, *needs.numeric]
    bad = table.count_strays(numbers) > 0
    if not drop:
        bad |= table.is_incomplete(samples.columns, needs.categorical, needs.numeric)
    reasons = {}
    for group in np.unique(samples.owner[bad]).tolist():
        own = replace(table.select(samples.rows_by_group[group]), notes=[])
        try:
            own.complete(samples.columns, needs.categorical, drop, features=needs.numeric).check_numbers(numbers)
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


def _subject_column(table: Table, roles: Roles) -> str | None:
    if roles.subject is None:
        return None
    name = table.names[table.find(roles.subject)]
    if name in table.spelled(replace(roles, subject=None).others):
        raise ValueError(
            f"{name!r} names the subjects, so it cannot also name groups, units or weights. A group's mean is that "
            "over its subjects; for each subject's own mean, leave out --subject"
        )
    if (lacking := _unlabelled(table, name)).any():
        lines = abbreviate(table.lines[lacking].tolist())
        table.note(f"{lacking.sum():,} row(s) have no {name!r}, so each is a subject of its own, at {lines}")
    return name


def without_empty_rows(samples: SampleTable) -> SampleTable:
    table = samples.table
    empty = table.count_gaps(samples.columns) == len(samples.columns)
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
    samples = SampleTable(table, columns, weight_column, groups, owner, [], _subject_column(table, roles))
    _note_lookalikes(table, samples.groups)
    if not strict:
        samples = samples.without(_unreadable(samples, required, roles.drop_missing))
    # This notes the rows that are dropped, and refuses a gap that may not be.
    samples.table.complete(columns, described, roles.drop_missing, features=numeric)
    kept = ~samples.table.is_incomplete(columns, described, numeric)
    samples = samples.keeping(kept, "no row is left once those with missing values are dropped")
    if not strict:
        samples = without_empty_rows(samples)
    if weight_column:
        samples = _with_weight(samples, weight_column)
    for name in described:
        samples = set_aside(samples, _not_constant(samples, name))
    samples.table.check_numbers(columns)
    is_huge = functools.reduce(torch.logical_or, ((x.abs() > _LARGEST_VALUE).any(-1) for x in samples.pieces()))
    huge = samples.owner[is_huge.numpy()]
    return set_aside(samples, dict.fromkeys(huge.tolist(), "its values are too large to compute with"))
