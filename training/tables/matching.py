"""Match a table's columns to those of advice or of an estimate."""

from argparse import Namespace
from collections.abc import Sequence

from torch_gaussadv.common.checks import require_covariance_dim

from ..cli.common import split_names
from .table import Table, abbreviate, match_name


def _is_named(columns: list[str]) -> bool:
    return not all(name.startswith("column ") and name[7:].isdigit() for name in columns)


def _by_name(table: Table, arguments: Namespace, known: list[str], others: Sequence[str]) -> list[str]:
    chosen = split_names(arguments.columns)
    dropped = {name.casefold() for name in (*split_names(arguments.exclude), *others)}
    if shared := [name for name in chosen if name.casefold() in map(str.casefold, others)]:
        raise ValueError(f"{shared[0]!r} is in --columns, but also names groups, features or weights")
    wanted = {table.find(name) for name in chosen or known if name.casefold() not in dropped}
    if not chosen:
        wanted -= table.identifiers
    if not wanted:
        raise ValueError("--exclude leaves no column")
    return [table.names[i] for i in sorted(wanted)]


def match_columns(
    table: Table, arguments: Namespace, known: list[str], source: str, others: Sequence[str]
) -> tuple[list[str], list[int]]:
    """The table's data columns outside ``others``, and where each stands among the source's ``known`` ones."""
    if table.named and _is_named(known):
        columns = _by_name(table, arguments, known, others)
        places = [match_name(name, known, source) for name in columns]
    else:
        columns = table.data_columns([*others, *filter(table.has, split_names(arguments.exclude))])
        if len(columns) != len(known) or arguments.columns:
            raise ValueError(
                f"columns without names are matched by position, all of them: {table.path} has "
                f"{len(columns)} and {source} {len(known)}; its own are {abbreviate(columns)}"
            )
        table.notes.append(f"the columns of {table.path} and {source} were matched by position, as one has no names")
        places = list(range(len(known)))
    require_covariance_dim(len(columns))
    return columns, places
