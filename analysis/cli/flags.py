"""Flags that several commands share. This imports nothing heavy, so that --help is instant."""

import argparse
import os
import re
from typing import Any

from torch_gaussadv.common.private import actions_by_flag, first_positional, take_negative_numbers

KIND_NAMES = ("mean", "covariance", "joint")


def add_names(parser: Any, flag: str, help: str) -> None:
    parser.add_argument(flag, nargs="+", action="extend", default=[], metavar="NAME", help=help)


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object in place of the summary")


class ValuesBeforeTable(argparse.Action):
    """Collects a flag's values. Where the table's name follows them, it goes to its own argument."""

    def __call__(
        self, parser: argparse.ArgumentParser, namespace: argparse.Namespace, values: Any, flag: str | None = None
    ) -> None:
        values = list(values)
        table = first_positional(parser)
        least = 1 if self.nargs == "+" else 0
        if table and getattr(namespace, table.dest) is None and len(values) > least:
            last = values[-1]
            is_file = os.path.exists(last) and not os.path.isdir(last)
            # A misspelled file should be reported as one.
            if is_file or re.search(r"\.(csv|tsv|txt|xlsx|parquet|npy|h5ad|gz|zip)$", last):
                setattr(namespace, table.dest, values.pop())
                table.required = False
        setattr(namespace, self.dest, [*(getattr(namespace, self.dest) or []), *values])


def add_grouping(parser: Any, *aliases: str, required: bool = False) -> None:
    """``aliases`` are other names for --by."""
    parser.add_argument(
        "--by", *aliases, nargs="+", action=ValuesBeforeTable, default=[], required=required, metavar="COLUMN",
        help="rows that agree in these columns are a group",
    )  # fmt: skip
    parser.add_argument("--unit", metavar="COLUMN", help="groups that share a value there are held out together")
    add_names(parser, "--categorical", "features that are categories although they are written as numbers")


def add_predictions(parser: Any) -> None:
    parser.add_argument(
        "--predictions", nargs="+", action=ValuesBeforeTable, default=[], metavar="TRUTH=PREDICTION",
        help="a column of true values, which few rows need have, and the column that predicts it in every row",
    )  # fmt: skip


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="the same seed gives the same result (default 0)")


def add_running(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="cpu", help="cpu, cuda, cuda:1, mps or auto (default cpu)")
    add_seed(parser)


def add_scales(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--scales", nargs="+", action=ValuesBeforeTable, default=[], metavar="COLUMN=SCALE",
        help="none, sqrt, log, logit or a range such as 0:10, for that column; a scale alone is for all (default auto)",
    )  # fmt: skip


def keep_abbreviations(parser: argparse.ArgumentParser, meanings: dict[str, str]) -> None:
    """These were unique before newer flags came to share their first letters."""
    flags = actions_by_flag(parser)
    flags.update({short: flags[flag] for short, flag in meanings.items() if flag in flags})


def add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading tables (CSV, TSV, xlsx, Parquet, .npy, .h5ad; also in .gz or .zip)")
    add_names(group, "--columns", "the data columns (default: every column of numbers)")
    add_names(group, "--exclude", "number columns that are not data")
    group.add_argument(
        "--where", nargs="+", action=ValuesBeforeTable, default=[], metavar="COLUMN=A,B",
        help="read only the rows with one of those values in each such column",
    )  # fmt: skip
    gaps = group.add_mutually_exclusive_group()
    gaps.add_argument("--drop-missing", action="store_true", help="drop rows with empty or NA cells")
    gaps.add_argument(
        "--keep-missing", action="store_true",
        help="use the other cells of such rows (the default, except to estimate from a model, history or estimate)",
    )  # fmt: skip
    group.add_argument(
        "--missing", nargs="+", action=ValuesBeforeTable, default=[], metavar="CODE",
        help="numbers or words that stand for a missing value, such as -99.99 or ND",
    )  # fmt: skip
    take_negative_numbers(parser)
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, '.' or ','")
    group.add_argument("--encoding", help="the encoding of text files")
    group.add_argument(
        "--header", action=argparse.BooleanOptionalAction, help="whether the first row names the columns"
    )
    group.add_argument("--sheet", help="the sheet of a workbook")
    summary = group.add_mutually_exclusive_group()
    summary.add_argument("--skip-summary", action="store_true", default=None, help="skip rows such as Total or Median")
    summary.add_argument(
        "--keep-summary", action="store_false", dest="skip_summary", default=None, help="read such rows as samples"
    )
    group.add_argument("--transpose", action="store_true", help="the samples are the file's columns")
    group.add_argument(
        "--long", nargs="*", action=ValuesBeforeTable, metavar="NAME",
        help="one measurement a line: group and sample, variable, value. In any other layout, name the variable's "
        "column, the value's, and then any that tell the samples apart",
    )  # fmt: skip
    keep_abbreviations(parser, {"--m": "--model", "--l": "--loss", "--lo": "--loss", "--s": "--sheet"})
