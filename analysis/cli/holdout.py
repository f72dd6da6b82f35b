"""--unit, --holdout and the table, for the commands that test on groups."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from torch_gaussadv.tables import GroupedTable, read_table
from torch_gaussadv.tables.grouping import for_training
from torch_gaussadv.tables.samples import Needs, Roles, SampleTable, data_columns, read_samples, without_empty_rows
from torch_gaussadv.tables.table import abbreviate
from torch_gaussadv.training.evaluation.holdout import Holdout

from .values import read_options, read_pairs, split_names


def read_holdout(arguments: Namespace) -> Holdout:
    """From --unit and --holdout. --holdout COLUMN is the same as --unit COLUMN."""
    unit, text = arguments.unit, arguments.holdout
    if not text:
        return Holdout(unit, text=unit)
    try:
        share = float(text)
    except ValueError:
        column, _, values = text.partition("=")
        if unit and column.strip().casefold() != unit.strip().casefold():
            raise ValueError(
                f"with --unit {unit}, --holdout must be a share between 0 and 1 or {unit}=A,B, not {text}"
            ) from None
        return Holdout(column, None, split_names([values]), text)
    if not 0 < share < 1:
        raise ValueError(f"--holdout must be a share between 0 and 1, COLUMN or COLUMN=A,B, not {text}")
    return Holdout(unit, share, (), f"{text} of {unit}" if unit else text)


def read_rows(
    arguments: Namespace, path: str, holdout: Holdout, columns: Sequence[str] = ()
) -> tuple[SampleTable, list[str], Needs]:
    """The samples and their features. ``columns`` are the data unless --columns names them."""
    by, chosen, exclude, features, categorical = (
        split_names(getattr(arguments, key)) for key in ("by", "columns", "exclude", "features", "categorical")
    )
    if not by:
        raise ValueError("a table needs --by, the columns that name a row's group")
    options = replace(read_options(arguments), keep_missing=not arguments.drop_missing)
    pairs = read_pairs(getattr(arguments, "predictions", []))
    table = read_table(path, options).with_data([*pairs, *pairs.values()])
    roles = Roles(by, chosen or columns, exclude, unit=holdout.column, drop_missing=options.drop_missing)
    features = table.spelled([*features, *categorical])
    needs = Needs.among(table, features, categorical)
    samples = read_samples(table, data_columns(table, roles, features), roles, needs, strict=True)
    by_group = pd.DataFrame(samples.rows.numpy()).groupby(samples.owner)
    if samples.sizes.max() > 1 and not (by_group.max() > by_group.min()).any(axis=None):
        raise ValueError(f"no column of {path} varies within a group; is {abbreviate(by)} the right grouping?")
    return samples, features, needs


def read_grouped(arguments: Namespace, path: str, holdout: Holdout, columns: Sequence[str] = ()) -> GroupedTable:
    samples, features, needs = read_rows(arguments, path, holdout, columns)
    return for_training(without_empty_rows(samples), features, needs, holdout.column)
