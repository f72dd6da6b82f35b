"""Match a table's columns to those of advice or of an estimate, and its groups to their predictions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..common.checks import require_covariance_dim
from .labels import Key, LabelIndex
from .samples import Roles, SampleTable
from .table import Table, abbreviate, match_name

_FOR_ROWS = "Predictions for single rows go in predictions= (--predictions TRUTH=PREDICTION in the shell)"


def _is_named(columns: list[str]) -> bool:
    return not all(name.startswith("column ") and name[7:].isdigit() for name in columns)


def _by_name(table: Table, roles: Roles, known: list[str], others: Sequence[str]) -> list[str]:
    chosen = roles.columns
    dropped = {name.casefold() for name in (*roles.exclude, *others)}
    if shared := [name for name in chosen if name.casefold() in map(str.casefold, others)]:
        raise ValueError(f"{shared[0]!r} is in --columns, but also names groups, features or weights")
    wanted = {table.find(name) for name in chosen or known if name.casefold() not in dropped}
    if not chosen:
        wanted -= table.identifiers
    if not wanted:
        raise ValueError("--exclude leaves no column")
    return [table.names[i] for i in sorted(wanted)]


def match_columns(
    table: Table, roles: Roles, known: list[str], source: str, others: Sequence[str]
) -> tuple[list[str], list[int]]:
    """The table's data columns outside ``others``, and where each stands among the source's ``known`` ones."""
    if table.named and _is_named(known):
        columns = _by_name(table, roles, known, others)
        places = [match_name(name, known, source) for name in columns]
    else:
        columns = table.data_columns([*others, *filter(table.has, roles.exclude)])
        if len(columns) != len(known) or roles.columns:
            raise ValueError(
                f"columns without names are matched by position, all of them: {table.path} has "
                f"{len(columns)} and {source} {len(known)}; its own are {abbreviate(columns)}"
            )
        table.notes.append(f"the columns of {table.path} and {source} were matched by position, as one has no names")
        places = list(range(len(known)))
    require_covariance_dim(len(columns))
    return columns, places


def _keys_of_rows(table: Table, by: Sequence[str]) -> list[Key]:
    if not by and len(table.lines) > 1:
        raise ValueError(
            f"{table.path} has {len(table.lines):,} rows, and one group has one row of predicted means. Name the "
            f"groups, or give earlier samples as the history. {_FOR_ROWS}"
        )
    keys: list[Key] = list(zip(*map(table.labels, by), strict=True)) if by else [()]
    if (again := pd.Series(keys).duplicated()).any():
        row = int(again.argmax())
        place = f"{table.path}, {table.line_word} {table.lines[row]}"
        raise ValueError(f"{place}: the group {', '.join(keys[row])!r} has advice already. {_FOR_ROWS}")
    return keys


def predicted_means(table: Table, samples: SampleTable) -> Tensor:
    """From a ``table`` with a row for each group, those of the ``samples``, (G, d). NaN where there is none."""
    columns, keys = samples.columns, [group.key for group in samples.groups]
    if lacking := [name for name in columns if not table.has(name)]:
        raise ValueError(
            f"{table.path} has no advice on the column(s) {abbreviate(lacking)}; add them, or leave them out with "
            "--exclude" + f". {_FOR_ROWS}" * (len(table.lines) > len(keys))
        )
    advised = _keys_of_rows(table, list(samples.groups[0].typed))
    places = torch.from_numpy(LabelIndex(advised).match(keys))
    if unknown := [", ".join(advised[i]) for i in np.setdiff1d(np.arange(len(advised)), places)]:
        if len(unknown) == len(advised):
            raise ValueError(
                f"{table.path} names none of the table's groups: it has {abbreviate(unknown, 2)}, and the table "
                f"{abbreviate([', '.join(key) for key in keys], 2)}"
            )
        table.note(f"left out {abbreviate(unknown)}, of which the table has no group")
    means = torch.from_numpy(table.numbers(columns))[places]
    samples.table.notes.extend(table.notes)
    return means.where(places[:, None] >= 0, torch.nan)
