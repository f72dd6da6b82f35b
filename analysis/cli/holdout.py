"""--holdout and the table, for the commands that test on groups."""

from argparse import Namespace
from collections.abc import Sequence

from torch_gaussadv.tables import GroupedTable, ReadOptions, read_table
from torch_gaussadv.tables.grouping import for_training
from torch_gaussadv.tables.samples import Needs, Roles, data_columns, read_samples
from torch_gaussadv.tables.table import abbreviate
from torch_gaussadv.training.evaluation.holdout import Holdout

from .common import read_options, split_names


def parse_holdout(text: str) -> Holdout:
    column, _, values = text.partition("=")
    try:
        share = float(text)
    except ValueError:
        return Holdout(column, None, split_names([values]), text)
    if not 0 < share < 1:
        raise ValueError(f"--holdout must be a share between 0 and 1, COLUMN or COLUMN=A,B, not {text}")
    return Holdout(None, share, (), text)


def read_grouped(arguments: Namespace, path: str, holdout: Holdout, columns: Sequence[str] = ()) -> GroupedTable:
    """``columns`` are the data unless --columns names them."""
    group, chosen, exclude, features, categorical = (
        split_names(getattr(arguments, key)) for key in ("group", "columns", "exclude", "features", "categorical")
    )
    options = ReadOptions(**read_options(arguments))
    table = read_table(path, options)
    roles = Roles(group, chosen or columns, exclude, unit=holdout.column, drop_missing=options.drop_missing)
    features = table.spelled([*features, *categorical])
    needs = Needs.among(table, features, categorical)
    samples = read_samples(table, data_columns(table, roles, features), roles, needs, strict=True)
    grouped = for_training(samples, features, needs, roles.unit)
    if not grouped.groups.squares.any():
        raise ValueError(f"no column of {path} varies within a group; is {abbreviate(group)} the right grouping?")
    return grouped
