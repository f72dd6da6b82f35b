"""The three sources of advice for ``gaussadv estimate``."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_gaussadv.advice import Advice, TrustedAdvice
from torch_gaussadv.gaussians.gaussian import Gaussian
from torch_gaussadv.gaussians.low_rank import low_rank_or_matrix
from torch_gaussadv.problems.no_advice import fit_without_advice

from ..cli.common import read_options, read_where, split_names
from ..estimate_file import EstimateFile
from ..fitting.model import Model
from ..tables import ReadOptions, Table, read_table
from ..tables.grouping import group_features
from ..tables.matching import match_columns
from ..tables.samples import Needs, SampleTable, read_samples
from ..tables.seen_rows import SeenRows
from ..tables.table import abbreviate, match_name

# With fewer, a column has no spread to advise.
_LEAST_HISTORY = 2


@dataclass(frozen=True, eq=False)
class Advised:
    """The samples and their advice, in the same column order.

    Attributes:
        advise: from a group's position, or an array of them, to their advice.
        shared: whether all groups have the same advice, which then has no batch axis.
        seen: the rows that the advice was made from.
        reused: for each group, whether its rows are among those.
    """

    samples: SampleTable
    advise: Callable[[np.ndarray], Advice]
    shared: bool
    seen: list[SeenRows]
    reused: np.ndarray


def _by_columns(table: Table, arguments: Namespace) -> list[str]:
    return list(dict.fromkeys(table.names[table.find(name)] for name in split_names(arguments.by)))


def _read(
    table: Table, arguments: Namespace, known: list[str], source: str, needs: Needs, features: Sequence[str] = ()
) -> tuple[SampleTable, list[int]]:
    """The samples, and where each of their columns stands among the source's ``known`` ones."""
    by = _by_columns(table, arguments)
    named = [*by, *needs.categorical, *features, *([arguments.weights] if arguments.weights else [])]
    others = [table.names[table.find(name)] for name in named]
    columns, places = match_columns(table, arguments, known, source, others)
    if not arguments.columns:
        numbers = table.data_columns([*others, *filter(table.has, split_names(arguments.exclude))])
        extra = [name for name in numbers if name not in columns]
        if extra and not arguments.model:
            raise ValueError(
                f"{source} has no column {abbreviate(extra)}, which {table.path} has; leave it out with --exclude"
            )
        if extra:
            table.notes.append(f"{table.path}: left out {abbreviate(extra)}, which the model has no advice on")
        table.note_counters(columns)
    return read_samples(table, columns, arguments, by, arguments.weights, needs), places


def _restrict(advice: Advice, places: list[int]) -> Advice:
    """A calibration holds for its columns in any order, but not for some of them."""
    errors = getattr(advice, "errors", None)
    errors = errors.reordered(places) if errors is not None and len(places) == errors.dim else None
    gaussian = Gaussian.of(advice).reordered(places).map(Tensor.double)
    covariance = low_rank_or_matrix(gaussian.covariance)
    return TrustedAdvice(gaussian.mean, covariance, getattr(advice, "trust", None), errors)


def _reused(samples: SampleTable, known: list[str], seen: list[SeenRows]) -> np.ndarray:
    """The samples' columns stand for the source's ``known`` ones. Columns that are not in use count too."""
    table = samples.table
    own = dict(zip(known, samples.columns, strict=True))
    reused = np.zeros(len(samples.groups), dtype=bool)
    for record in seen:
        names = [own.get(name, name) for name in record.columns]
        if all(map(table.has, names)):
            matches = record.matches(table.values[:, [table.find(name) for name in names]])
            reused |= record.is_reuse(np.bincount(samples.owner, matches), samples.members.sizes)
    return reused


def _read_history(arguments: Namespace) -> Table:
    options = ReadOptions(**read_options(arguments))
    if arguments.history_where:
        return read_table(arguments.history, replace(options, where=read_where(arguments.history_where)))
    old = read_table(arguments.history, replace(options, where={}))
    # A history need not have the columns that choose among the samples.
    where = {name: values for name, values in options.where.items() if old.has(name)}
    try:
        return old.matching(where) if where else old
    except ValueError as error:
        raise ValueError(f"{error}. --history-where chooses the history's own rows") from None


def _from_history(table: Table, arguments: Namespace) -> Advised:
    old = _read_history(arguments)
    by = split_names(arguments.by)
    weights = arguments.weights if arguments.weights and old.has(arguments.weights) else None
    # What chooses the rows of either table is data in neither.
    table = replace(table, identifiers=table.identifiers | _positions(table, old))
    old = replace(old, identifiers=old.identifiers | _positions(old, table))
    known = old.data_columns(
        [*filter(old.has, [*split_names(arguments.exclude), *by]), *([weights] if weights else [])]
    )
    samples, places = _read(table, arguments, known, old.path, Needs())
    names = [known[i] for i in places]
    if not arguments.columns:
        old.note_counters(names)
    history = read_samples(old, names, arguments, [], weights, Needs())
    if len(history.rows) < _LEAST_HISTORY:
        raise ValueError(f"{old.path} has a single row, and advice on a covariance needs at least {_LEAST_HISTORY}")
    cells = history.rows.isfinite().sum(0).tolist()
    if sparse := [name for name, count in zip(names, cells, strict=True) if count < _LEAST_HISTORY]:
        raise ValueError(f"{old.path} has too few values of {abbreviate(sparse)} for advice; --exclude leaves it out")
    advice = fit_without_advice(
        history.rows, weights=history.weights, allow_missing=arguments.keep_missing, robust=arguments.robust
    )
    if arguments.weights and not weights:
        old.notes.append(f"{old.path} has no column {arguments.weights!r}, so each of its rows counts once")
    if by and all(map(old.has, by)):
        old.notes.append(
            f"all rows of {old.path} together advise every group. For advice from each group's own past, estimate "
            "that table with --by and --out, and give the result as --advice"
        )
    seen = [SeenRows.of(history.rows.numpy(), names)]
    table.notes.extend(old.notes)
    return Advised(samples, lambda _: advice, True, seen, _reused(samples, names, seen))


def _positions(table: Table, other: Table) -> set[int]:
    """Where ``table`` has the columns that identify the rows of ``other``."""
    names = (other.names[i] for i in other.identifiers)
    return {table.find(name) for name in names if table.has(name)}


def _from_grouped_file(table: Table, arguments: Namespace, stored: EstimateFile) -> Advised:
    if lacking := [name for name in stored.by if not table.has(name)]:
        raise ValueError(
            f"{stored.path} has an estimate for each {abbreviate(lacking)}, and {table.path} no such column"
        )
    samples, places = _read(table, arguments, stored.columns, arguments.advice, Needs(categorical=stored.by))
    keys = group_features(samples.table, samples.owner, [], stored.by).itertuples(index=False, name=None)
    found = np.array([stored.keys.get(key, -1) for key in keys])
    samples = samples.without(dict.fromkeys(np.flatnonzero(found < 0).tolist(), f"{stored.path} has no such group"))
    positions = torch.from_numpy(found[found >= 0])

    def advise(groups: np.ndarray) -> Advice:
        return _restrict(stored.advice.map(lambda x: x[positions[torch.from_numpy(groups)]]), places)

    return Advised(
        samples, advise, False, stored.seen, _reused(samples, [stored.columns[i] for i in places], stored.seen)
    )


def _from_file(table: Table, arguments: Namespace) -> Advised:
    stored = EstimateFile.load(arguments.advice)
    if stored.by:
        return _from_grouped_file(table, arguments, stored)
    samples, places = _read(table, arguments, stored.columns, arguments.advice, Needs())
    reused = _reused(samples, [stored.columns[i] for i in places], stored.seen)
    if len(places) == len(stored.columns):
        # All that version 1 knows of its rows.
        rows = samples.rows[:, np.argsort(places)]
        reused |= [stored.has_seen(rows[samples.members.rows_of(group)]) for group in range(len(reused))]
    advice = _restrict(stored.advice, places)
    return Advised(samples, lambda _: advice, True, stored.seen, reused)


def _given_features(items: Sequence[str], names: list[str]) -> dict[str, object]:
    given = dict[str, object]()
    for item in items:
        # a=1,b=2 is two features, and a=x,y is one.
        for pair in split_names([item]) if item.count("=") > 1 else [item]:
            name, equals, value = pair.partition("=")
            if not equals:
                raise ValueError(f"--features takes NAME=VALUE, not {pair!r}")
            given[names[match_name(name, names, "the model's set of features")]] = value.strip()
    return given


def _from_model(table: Table, arguments: Namespace) -> Advised:
    model = Model.load(arguments.model)
    kinds = model.encoder.categories
    given = _given_features(arguments.features, list(kinds))
    wanted = [name for name in kinds if name not in given]
    if lacking := [name for name in wanted if not table.has(name)]:
        raise ValueError(
            f"the model needs the feature(s) {abbreviate(lacking)}: give --features NAME=VALUE, or such columns"
        )
    needs = Needs(
        [name for name in wanted if kinds[name] is None], [name for name in wanted if kinds[name] is not None]
    )
    samples, places = _read(table, arguments, model.columns, arguments.model, needs, list(filter(table.has, kinds)))
    frame = group_features(samples.table, samples.owner, *needs) if wanted else pd.DataFrame(index=[0])
    for name, value in given.items():
        frame[name] = value
    first = model.advise(frame.iloc[0].to_dict())
    if first.covariance is None:
        raise ValueError(f"{arguments.model} advises on the mean alone, and estimate needs a covariance too")
    if getattr(first, "errors", None) is not None and len(places) < len(model.columns):
        table.notes.append(
            f"{arguments.model} is calibrated for all of its {len(model.columns)} columns together. With "
            f"{len(places)} of them its advice is used without the calibration, and intervals assume Gaussian rows"
        )
    shared = len(frame) == 1

    def advise(groups: np.ndarray) -> Advice:
        return _restrict(first if shared else model.advise(frame.iloc[groups]), places)

    seen = [] if model.seen is None else [model.seen]
    return Advised(samples, advise, shared, seen, _reused(samples, [model.columns[i] for i in places], seen))


def read_advised(arguments: Namespace) -> Advised:
    if arguments.features and not arguments.model:
        raise ValueError("--features only goes with --model")
    if arguments.history_where and not arguments.history:
        raise ValueError("--history-where only goes with --history")
    table = read_table(arguments.samples, ReadOptions(**read_options(arguments)))
    advised = (_from_model if arguments.model else _from_file if arguments.advice else _from_history)(table, arguments)
    # Reading the numbers adds to the notes.
    cells = advised.samples.rows.isfinite()
    if not cells.all():
        table.notes.append(f"{table.path}: {int((~cells).sum()):,} missing cell(s) were inferred from the others")
    arguments.notes += table.notes
    return advised
