"""--holdout and the table, for the commands that test on groups."""

from argparse import Namespace
from collections.abc import Sequence

from torch_gaussadv.tables import GroupedTable, ReadOptions
from torch_gaussadv.tables.grouping import load_measurements
from torch_gaussadv.tables.samples import Roles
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
    roles = Roles(group, chosen or columns, exclude, unit=holdout.column)
    return load_measurements(path, roles, features, categorical, ReadOptions(**read_options(arguments)))
