"""The three sources of advice for ``gaussadv estimate``, and matching their columns to the samples'."""

from argparse import Namespace
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_gaussadv.advice import Advice, TrustedAdvice
from torch_gaussadv.common.checks import require_covariance_dim
from torch_gaussadv.gaussians.gaussian import Gaussian
from torch_gaussadv.gaussians.low_rank import LowRank
from torch_gaussadv.problems.no_advice import fit_without_advice

from ..estimate_file import EstimateFile
from ..fitting.model import Model
from ..tables import ReadOptions, Table, read_table
from ..tables.grouping import group_features
from ..tables.seen_rows import SeenRows
from ..tables.table import abbreviate, match_name
from .common import read_options, split_names


@dataclass(frozen=True, eq=False)
class Advised:
    """The samples and the advice, in the same column order.

    The advice has ``seen`` some rows, and ``reused`` says that samples are among them.
    """

    columns: list[str]
    rows: Tensor
    advice: Advice
    seen: list[SeenRows]
    reused: bool


def _is_named(columns: list[str]) -> bool:
    return not all(name.startswith("column ") and name[7:].isdigit() for name in columns)


def _match(
    table: Table, arguments: Namespace, known: list[str], source: str, others: list[str]
) -> tuple[Table, list[str], list[int]]:
    """The complete rows, their data columns, and where each of those stands among the source's ``known`` ones."""
    chosen, excluded = split_names(arguments.columns), split_names(arguments.exclude)
    if table.named and _is_named(known):
        dropped = {name.casefold() for name in excluded}
        wanted = {table.find(name) for name in chosen or known if name.casefold() not in dropped}
        columns = [table.names[i] for i in sorted(wanted)]
        if not columns:
            raise ValueError("--exclude leaves no column")
        if not chosen:
            extra = [
                name for name in table.data_columns([*others, *filter(table.has, excluded)]) if name not in columns
            ]
            if extra and not arguments.model:
                raise ValueError(
                    f"{source} has no column {abbreviate(extra)}, which {table.path} has; leave it out with --exclude"
                )
            if extra:
                table.notes.append(f"{table.path}: left out {abbreviate(extra)}, which the model has no advice on")
        places = [match_name(name, known, source) for name in columns]
    else:
        columns = table.data_columns([*others, *filter(table.has, excluded)])
        if len(columns) != len(known) or chosen:
            raise ValueError(
                f"columns without names are matched by position, all of them: {table.path} has "
                f"{len(columns)} and {source} {len(known)}"
            )
        table.notes.append(f"the columns of {table.path} and {source} were matched by position, as one has no names")
        places = list(range(len(known)))
    require_covariance_dim(len(columns))
    if not chosen:
        table.note_counters(columns)
    return table.complete(columns, drop=arguments.drop_missing), columns, places


def _restrict(advice: Advice, places: list[int]) -> Advice:
    """A calibration holds for its columns in any order, but not for some of them."""
    errors = getattr(advice, "errors", None)
    errors = errors.reordered(places) if errors is not None and len(places) == errors.dim else None
    gaussian = Gaussian.of(advice).reordered(places).map(Tensor.double)
    form = gaussian.covariance
    covariance = form if isinstance(form, LowRank) else form.dense()
    return TrustedAdvice(gaussian.mean, covariance, getattr(advice, "trust", None), errors)


def _overlaps(table: Table, columns: list[str], known: list[str], seen: list[SeenRows]) -> bool:
    """``columns`` of the table stand for the source's ``known`` ones. Columns that are not in use count too."""
    own = dict(zip(known, columns, strict=True))
    for record in seen:
        names = [own.get(name, name) for name in record.columns]
        if all(map(table.has, names)):
            matches = record.matches(table.values[:, [table.find(name) for name in names]])
            if record.is_reuse(matches.sum(), len(matches)):
                return True
    return False


def _from_history(table: Table, arguments: Namespace) -> Advised:
    old = read_table(arguments.history, ReadOptions(**read_options(arguments)))
    known = old.data_columns(list(filter(old.has, split_names(arguments.exclude))))
    table, columns, places = _match(table, arguments, known, old.path, [])
    names = [known[i] for i in places]
    if not arguments.columns:
        old.note_counters(names)
    old = old.complete(names, drop=arguments.drop_missing)
    history, rows = torch.from_numpy(old.numbers(names)), torch.from_numpy(table.numbers(columns))
    if len(history) < 2:
        raise ValueError(f"{old.path} has a single row, and advice on a covariance needs at least 2")
    advice = fit_without_advice(history)
    seen = [SeenRows.of(history.numpy(), names)]
    table.notes += old.notes
    return Advised(columns, rows, advice, seen, _overlaps(table, columns, names, seen))


def _from_file(table: Table, arguments: Namespace) -> Advised:
    stored = EstimateFile.load(arguments.advice)
    table, columns, places = _match(table, arguments, stored.content["columns"], arguments.advice, [])
    rows = torch.from_numpy(table.numbers(columns))
    reused = len(places) == len(stored.advice.mean) and stored.has_seen(rows[:, np.argsort(places)])
    reused = reused or _overlaps(table, columns, [stored.content["columns"][i] for i in places], stored.seen)
    return Advised(columns, rows, _restrict(stored.advice, places), stored.seen, reused)


def _from_model(table: Table, arguments: Namespace) -> Advised:
    model = Model.load(arguments.model)
    kinds = model.encoder.categories
    given = dict[str, object]()
    for item in arguments.features:
        # a=1,b=2 is two features, and a=x,y is one.
        for pair in split_names([item]) if item.count("=") > 1 else [item]:
            name, equals, value = pair.partition("=")
            if not equals:
                raise ValueError(f"--features takes NAME=VALUE, not {pair!r}")
            given[list(kinds)[match_name(name, list(kinds), "the model's set of features")]] = value.strip()
    if lacking := [name for name in kinds if name not in given and not table.has(name)]:
        raise ValueError(
            f"the model needs the feature(s) {abbreviate(lacking)}: give --features NAME=VALUE, or such columns"
        )
    table, columns, places = _match(table, arguments, model.columns, arguments.model, list(filter(table.has, kinds)))
    numeric, categorical = (
        [name for name in kinds if name not in given and (kinds[name] is None) == flag] for flag in (True, False)
    )
    table = table.complete([], categorical, arguments.drop_missing, features=numeric)
    if numeric or categorical:
        given |= group_features(table, np.zeros(len(table.lines), dtype=int), numeric, categorical).iloc[0].to_dict()
    advice = model.advise(given)
    if advice.covariance is None:
        raise ValueError(f"{arguments.model} advises on the mean alone, and estimate needs a covariance too")
    seen = [] if model.seen is None else [model.seen]
    reused = _overlaps(table, columns, [model.columns[i] for i in places], seen)
    return Advised(columns, torch.from_numpy(table.numbers(columns)), _restrict(advice, places), seen, reused)


def read_advised(arguments: Namespace) -> Advised:
    if arguments.features and not arguments.model:
        raise ValueError("--features only goes with --model")
    table = read_table(arguments.samples, ReadOptions(**read_options(arguments)))
    advised = (_from_model if arguments.model else _from_file if arguments.advice else _from_history)(table, arguments)
    arguments.notes += table.notes
    return advised
