"""The arguments of every subcommand. This imports nothing heavy, so that --help is instant."""

import argparse
import os
import re
from typing import Any, NoReturn

from torch_gaussadv import __version__

_KINDS = ("mean", "covariance", "joint")
_LOSSES = ("l1", "likelihood", "end_to_end")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gaussadv: error: {message} (see {self.prog} --help)\n")


def _names(parser: Any, flag: str, help: str, **options: Any) -> None:
    parser.add_argument(flag, nargs="+", action="extend", default=[], metavar="NAME", help=help, **options)


def _guarantee(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--epsilon", type=float, default=0.1, help="the total variation to certify (default 0.1)")
    parser.add_argument("--delta", type=float, default=0.05, help="the chance that a bound may fail (default 0.05)")


def _json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object in place of the summary")


def _running(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="cpu", help="cpu, cuda, cuda:1, mps or auto (default cpu)")
    parser.add_argument("--seed", type=int, default=0, help="the same seed gives the same result (default 0)")


class _ValuesBeforeTable(argparse.Action):
    """Collects a flag's values. Where the table's name follows them, it goes to its own argument."""

    def __call__(
        self, parser: argparse.ArgumentParser, namespace: argparse.Namespace, values: Any, flag: str | None = None
    ) -> None:
        values = list(values)
        table = next(action for action in parser._actions if not action.option_strings)
        least = 1 if self.nargs == "+" else 0
        if getattr(namespace, table.dest) is None and len(values) > least:
            last = values[-1]
            is_file = os.path.exists(last) and not os.path.isdir(last)
            # A misspelled file should be reported as one.
            if is_file or re.search(r"\.(csv|tsv|txt|xlsx|parquet|npy|gz|zip)$", last):
                setattr(namespace, table.dest, values.pop())
                table.required = False
        setattr(namespace, self.dest, [*(getattr(namespace, self.dest) or []), *values])


def _keep_abbreviations(parser: argparse.ArgumentParser) -> None:
    """These were unique before --missing, --long and --skip-summary came to share their first letters."""
    flags = parser._option_string_actions
    for short, flag in (("--m", "--model"), ("--l", "--loss"), ("--lo", "--loss"), ("--s", "--sheet")):
        if flag in flags:
            flags[short] = flags[flag]


def _reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading tables (CSV, TSV, xlsx, Parquet, .npy; also in .gz or .zip)")
    _names(group, "--columns", "the data columns (default: every column of numbers)")
    _names(group, "--exclude", "number columns that are not data")
    group.add_argument("--drop-missing", action="store_true", help="drop rows with empty or NA cells")
    group.add_argument(
        "--missing", nargs="+", action=_ValuesBeforeTable, default=[], metavar="CODE",
        help="numbers or words that stand for a missing value, such as -99.99 or ND",
    )  # fmt: skip
    # Before Python 3.14, argparse takes -1e30 and -99,9 for flags.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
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
        "--long", nargs="*", action=_ValuesBeforeTable, metavar="NAME",
        help="one measurement a line: group and sample, variable, value. In any other layout, name the variable's "
        "column, the value's, and then any that tell the samples apart",
    )  # fmt: skip
    _keep_abbreviations(parser)


def _estimate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("samples", metavar="SAMPLES", help="a table with one sample a row")
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--history", metavar="OLD_TABLE", help="take the advice from earlier, related rows")
    source.add_argument("--advice", metavar="FILE", help="take it from what an earlier --out wrote")
    source.add_argument("--model", metavar="MODEL", help="take it from what `gaussadv train` wrote")
    parser.add_argument(
        "--features", nargs="+", action="extend", default=[], metavar="NAME=VALUE",
        help="the group's features for --model (default: the columns of those names in SAMPLES)",
    )  # fmt: skip
    parser.add_argument("--out", metavar="FILE", help="write the estimate as JSON, to serve as advice later")
    parser.add_argument(
        "--plot", nargs="?", const="estimate.png", metavar="IMAGE", help="draw advice, data and estimate"
    )
    _json(parser)
    _guarantee(parser)
    _reading(parser)


def _train(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", metavar="TABLE", help="a table with one sample a row, from many groups")
    _names(parser, "--group", "the columns that name a row's group", required=True)
    _names(parser, "--features", "the columns that describe a group: numbers or categories", required=True)
    _names(parser, "--categorical", "features that are categories although they are written as numbers")
    parser.add_argument(
        "--holdout", default="0.25", metavar="WHAT",
        help="the test groups: a share such as 0.25 (default), COLUMN for a quarter of its values, or COLUMN=A,B",
    )  # fmt: skip
    parser.add_argument("--out", required=True, metavar="MODEL", help="the model file to write")
    parser.add_argument("--predictor", choices=("constant", "linear", "mlp"), default="mlp", help="(default mlp)")
    parser.add_argument("--covariance", choices=("diagonal", "low_rank", "full"), default="full", help="(default full)")
    parser.add_argument("--loss", choices=_LOSSES, help="(default l1)")
    parser.add_argument("--epochs", type=int, default=40, help="at most this many (default 40)")
    parser.add_argument("--refit", action="store_true", help="after the report, train the saved model on all groups")
    _json(parser)
    _running(parser)
    _reading(parser)


def _plan(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dim", "-d", type=int, required=True, help="the dimension")
    parser.add_argument("--kind", choices=_KINDS, default="mean", help="what is learned; joint is both (default mean)")
    parser.add_argument(
        "--error", type=float, default=0.0, help="the advice's whitened ℓ2 or Frobenius error (default 0)"
    )
    parser.add_argument("--wrong", type=int, metavar="K", help="how many coordinates share that error (default all)")
    _guarantee(parser)
    _json(parser)


def _study(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder of results; run again to resume")
    parser.add_argument(
        "--config", metavar="YAML", help="a file of the settings below, with _ for -; flags override it"
    )
    parser.add_argument("--processes", type=int, default=1, help="share the jobs among this many on each machine")
    parser.add_argument("--nodes", type=int, default=1, help="the number of machines (see docs/devices.md)")
    group = parser.add_argument_group("settings", argument_default=argparse.SUPPRESS)
    group.add_argument("--kinds", nargs="+", choices=_KINDS, help="(default all)")
    group.add_argument(
        "--sweeps", nargs="+", metavar="SWEEP",
        help="of train_size, checkpoint, capacity, shift, sparse, dense, low_rank, adversarial (default all)",
    )  # fmt: skip
    group.add_argument("--levels", nargs="+", metavar="SWEEP=A,B", help="the levels of a sweep")
    group.add_argument("--family", choices=("synthetic", "hard"), help="hard: the paper's lower-bound instances")
    group.add_argument("--loss", choices=_LOSSES, help="(default l1)")
    for name, kind, help in (
        ("mean-dim", int, "d for the mean (200)"),
        ("covariance-dim", int, "d for the covariance and for both (20)"),
        ("epsilon", float, "the target total variation (0.1)"),
        ("delta", float, "the chance that a certificate may fail (0.05)"),
        ("n-tasks", int, "held-out tasks for each seed (24)"),
        ("n-seeds", int, "repeats with a new family and predictor (3)"),
        ("n-train", int, "training tasks (512)"),
        ("epochs", int, "of training (20)"),
        ("seed", int, "the same seed gives the same result (0)"),
        ("device", str, "cpu, cuda, mps or auto (cpu)"),
        ("memory-mb", int, "batches are split to stay near this (512)"),
    ):
        group.add_argument(f"--{name}", type=kind, metavar="X", help=help)


def _demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for the plots and results.json")
    parser.add_argument("--quick", action="store_true", help="a few seconds of everything, to see that it runs")
    _running(parser)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="gaussadv", description="Learn a Gaussian from fewer samples with advice that may be wrong.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_arguments, help in (
        ("estimate", _estimate, "estimate mean and covariance from a few rows and advice"),
        ("train", _train, "train a predictor of advice on a table of groups"),
        ("plan", _plan, "count the samples needed with and without advice"),
        ("study", _study, "measure how predictor quality changes the samples needed"),
        ("demo", _demo, "run the whole pipeline on synthetic and real data"),
        ("lightning", None, "the full Lightning Trainer, through LightningCLI configs"),
    ):
        command = commands.add_parser(name, help=help, description=help.capitalize() + ".")
        if add_arguments:
            add_arguments(command)
    return parser
