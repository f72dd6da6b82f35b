"""Notes on rows that the model would misread in silence: wild cells, odd weights, copies and clusters."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from torch_gaussadv.tables.samples import SampleTable

_NAMED_CELLS = 5
# A typical group's average weight. Whole numbers may well count rows, and so may be larger.
_USUAL_WEIGHTS, _MOST_USUAL_COUNT = (2 / 3, 1.5), 10
# So many rows must show a pattern of copies, and so many times more than rounding explains.
_LEAST_COPIED, _OVER_CHANCE = 8, 5
# Copies and clusters matter once they multiply the variance of a mean by this.
_LEAST_DESIGN_EFFECT = 1.5
# The tests' levels: for clusters, for those in a column that is named as subjects are, and for runs in a time series.
_LEVEL, _NAMED_LEVEL, _JUMP_LEVEL = 0.001, 0.05, 0.01
# Clusters are sought in so many columns, and as runs of up to so many rows.
_TESTED_COLUMNS, _LONGEST_RUN = 16, 30
# A pattern must hold for this share of the rows.
_NEARLY_ALL = 0.9
# A factor such as sex or treatment has fewer levels. In a single group, also fewer than it has rows for each.
_LEAST_SUBJECTS = 5
_SUBJECT_NAME = re.compile(
    "subj|patient|participant|person|individual|donor|animal|mouse|user|rater|pupil|student|household|cluster|"
    r"(^|[\W_])id$",
    re.IGNORECASE,
)
_NARROW = "They count as independent, so intervals may be too narrow"


def note_wild_cells(samples: SampleTable, consequence: str) -> None:
    rows, columns = samples.wild.nonzero()
    if not len(rows):
        return
    table = samples.table
    named = [
        f"{table.place(row, table.find(samples.columns[j]))} holds {value:.7g}"
        for row, j, value in zip(rows[:_NAMED_CELLS], columns, samples.wild_values, strict=False)
    ]
    more = f", and so do {len(rows) - len(named):,} more cell(s)" if len(rows) > len(named) else ""
    table.notes.append(f"{'; '.join(named)}: that lies far beyond the rest of its column{more}. {consequence}")


def _on_weights(samples: SampleTable) -> Iterator[str]:
    if samples.weights is None:
        return
    weights = samples.weights.numpy()
    totals, repeated = np.bincount(samples.owner, weights), samples.sizes >= min(samples.sizes.max(), 2)
    least, most = _USUAL_WEIGHTS
    most = _MOST_USUAL_COUNT if (weights == weights.round()).all() else most
    if not least <= (average := np.median((totals / samples.sizes)[repeated])) <= most:
        size = np.median(samples.sizes[repeated])
        intervals = f"the intervals are far too {'wide' if average < 1 else 'narrow'}"
        harm = intervals if samples.subject_column is None else "the spreads are wrong"
        yield (
            f"weights count rows, so by {samples.weight_column!r} a typical group's {size:,.0f} row(s) count as "
            f"{size * average:,.6g}. If they are shares or survey weights, {harm}: multiply each group's by their sum "
            "over the sum of their squares"
        )


def _on_copies(samples: SampleTable) -> Iterator[str]:
    """Rounded rows repeat by chance, but then in other groups too, and not all a multiple of one number of times."""
    keys = np.zeros(len(samples.owner), dtype=np.uint64)
    for piece in samples.pieces():
        keys = pd.util.hash_array(keys) + pd.util.hash_pandas_object(pd.DataFrame(piece.numpy()), False).to_numpy()
    rows = pd.DataFrame({"group": samples.owner, "key": keys}).value_counts(sort=False).reset_index()
    counts = rows["count"].to_numpy()
    if counts @ counts < _LEAST_DESIGN_EFFECT * counts.sum():
        return
    is_regular = np.gcd.reduce(counts) > 1 and len(counts) - len(samples.groups) >= _LEAST_COPIED
    own = ((counts > 1) & ~rows.key.duplicated(keep=False)).sum()
    distinct = np.bincount(rows.group)
    is_common = own >= max(_LEAST_COPIED, (1 - _NEARLY_ALL) * len(counts))
    if is_regular or (is_common and own > _OVER_CHANCE * (distinct @ (distinct - 1)) * _tie_chance(samples)):
        yield (
            f"{len(keys) - len(counts):,} of {len(keys):,} rows are copies of another in their group. {_NARROW}: drop "
            "them, or name the column that tells whose row each is with --subject"
        )


def _tested(samples: SampleTable) -> pd.DataFrame:
    """Some of the columns, group by group."""
    columns = np.unique(np.linspace(0, len(samples.columns) - 1, _TESTED_COLUMNS).astype(int))
    return pd.DataFrame(
        samples.tame(columns).numpy()[samples.order], samples.owner[samples.order], np.array(samples.columns)[columns]
    )


def _tie_chance(samples: SampleTable) -> float:
    """That two Gaussian rows of one group agree in the column that is rounded least."""
    rows = _tested(samples)
    steps = pd.DataFrame(np.diff(np.sort(rows, axis=0), axis=0), columns=rows.columns).pipe(lambda x: x[x > 0].min())
    return float((steps / rows.groupby(level=0).std().median()).min() / (2 * np.sqrt(np.pi)))


def _are_alike(ranks: pd.DataFrame, labels: np.ndarray, level: float = _LEVEL) -> pd.Series:
    """For each column, the F test of rows that share a label within their group. F is about the design effect."""
    by_label = ranks.groupby([ranks.index, labels])
    counts = by_label.count()
    between, within = (counts > 0).sum() - (ranks.groupby(level=0).count() > 0).sum(), (counts - 1).clip(0).sum()
    explained = (counts * by_label.mean() ** 2).sum()
    ratio = explained / between / (((ranks**2).sum() - explained).clip(0) / within)
    return (ratio > _LEAST_DESIGN_EFFECT) & (stats.f.sf(ratio, between, within) < level / ranks.shape[1])


def _subject_columns(samples: SampleTable) -> Iterator[tuple[str, np.ndarray]]:
    """Those that are named so, and those besides the data whose labels each stay within one group."""
    table, taken = samples.table, {*samples.columns, samples.weight_column}
    least = _LEAST_SUBJECTS if len(samples.groups) > 1 else max(_LEAST_SUBJECTS, len(samples.owner) ** 0.5)
    for i, name in enumerate(table.names[: table.first_data or None]):
        is_named = bool(_SUBJECT_NAME.search(name))
        if name in samples.groups[0].typed or (name in taken and not is_named):
            continue
        values = table.text[i] if i in table.text else table.values[:, i]
        if table.numeric[i] and (table.values[:, i] % 1 > 0).any():
            continue
        labels = pd.factorize(values, use_na_sentinel=False)[0]
        groups = pd.Series(samples.owner).groupby(labels).nunique()
        if is_named or (len(groups) >= least and (groups == 1).mean() >= _NEARLY_ALL):
            yield name, labels[samples.order]


def _runs(ranks: pd.DataFrame, sizes: np.ndarray) -> Iterator[tuple[float, int]]:
    """The p-values and lengths of runs of rows that are alike. Unlike a time series, they jump at each end."""
    place, steps = ranks.groupby(level=0).cumcount().to_numpy(), ranks.groupby(level=0).diff()
    # A sorted column has runs of its own.
    squares = (steps**2).loc[:, steps.sum().abs() < _NEARLY_ALL * steps.abs().sum()]
    for length in range(_LONGEST_RUN, 1, -1):
        if sizes[(sizes % length == 0) & (sizes > length)].sum() >= _NEARLY_ALL * len(ranks) and squares.shape[1]:
            across, inside = squares[place % length == 0], squares[place % length > 0]
            ratio = across.mean() / inside.mean()
            chance = stats.f.sf(ratio, across.count(), inside.count())
            jumps = (ratio > _LEAST_DESIGN_EFFECT) & (chance < _JUMP_LEVEL / squares.shape[1])
            if jumps.any() and (jumps & _are_alike(ranks[squares.columns], place // length)).any():
                yield np.nanmin(chance), length


def _on_clusters(samples: SampleTable) -> Iterator[str]:
    # Ranks within the groups, about 0, so that neither the tails nor the groups' spreads matter.
    by_group = _tested(samples).groupby(level=0)
    ranks = by_group.rank() / (by_group.transform("count") + 1) - 0.5
    for name, labels in _subject_columns(samples):
        level = _NAMED_LEVEL if _SUBJECT_NAME.search(name) else _LEVEL
        if _are_alike(ranks.drop(columns=name, errors="ignore"), labels, level).any():
            yield f"rows with the same {name!r} are alike. {_NARROW}: if it names subjects, give it as --subject"
            return
    if runs := list(_runs(ranks, samples.sizes)):
        yield (
            f"the rows of a group come in runs of {min(runs)[1]} that are alike. {_NARROW}: if a run is one subject, "
            "name the column that says so with --subject"
        )


def oddities(samples: SampleTable) -> list[str]:
    notes = list(_on_weights(samples))
    # Once the subjects are named, the intervals rest on their number, whatever their rows are.
    if samples.subject_column is None:
        notes += list(_on_copies(samples)) or _on_clusters(samples)
    return [f"{samples.table.path}: {note}" for note in notes]
