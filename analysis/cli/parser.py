"""The arguments of every subcommand. This imports nothing heavy, so that --help is instant."""

import argparse
from typing import NoReturn

from torch_gaussadv import __version__

from .flags import (
    KIND_NAMES,
    ValuesBeforeTable,
    add_grouping,
    add_json,
    add_predictions,
    add_reading,
    add_running,
    add_scales,
    keep_abbreviations,
)
from .training_flags import demo_flags, study_flags, train_flags


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gaussadv: error: {message} (see {self.prog} --help)\n")


def _estimate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("samples", metavar="SAMPLES", help="a table with one sample a row")
    add_grouping(parser)
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--history", metavar="OLD_TABLE", help="take the advice from earlier, related rows")
    source.add_argument(
        "--advice", metavar="FILE", help="take it from a table of predicted means, or from what an earlier --out wrote"
    )
    source.add_argument("--model", metavar="MODEL", help="take it from what `gaussadv train` wrote")
    add_predictions(source)
    parser.add_argument("--groups", metavar="TABLE", help="also estimate the groups named there, which have no rows")
    parser.add_argument(
        "--features", nargs="+", action=ValuesBeforeTable, default=[], metavar="NAME",
        help="columns that describe a group, for a predictor that is trained on the other groups. With --model, "
        "NAME=VALUE stands in for such a column",
    )  # fmt: skip
    parser.add_argument(
        "--history-where", nargs="+", action=ValuesBeforeTable, metavar="COLUMN=A,B",
        help="the rows of --history to use, in place of --where",
    )  # fmt: skip
    add_scales(parser)
    add_running(parser)
    parser.add_argument(
        "--subject", metavar="COLUMN", help="rows that agree in this column are of one subject, and not independent"
    )
    parser.add_argument("--weights", metavar="COLUMN", help="a row with w in this column counts as w rows")
    parser.add_argument("--robust", action="store_true", help="give no weight to rows far outside the others")
    parser.add_argument("--level", type=float, default=0.9, help="of the intervals for the means (default 0.9)")
    parser.add_argument("--out", metavar="FILE", help="write the estimate as JSON, for --advice and --estimate")
    parser.add_argument("--csv", metavar="FILE", help="write each column's mean, interval, sd and n; - prints them")
    parser.add_argument("--covariance-csv", metavar="FILE", help="write the covariance, with the columns' names")
    parser.add_argument("--correlation-csv", metavar="FILE", help="write the correlations, likewise")
    parser.add_argument("--marginal-csv", metavar="FILE", help="write the marginal means by --marginal-by")
    parser.add_argument(
        "--marginal-by", nargs="+", action=ValuesBeforeTable, default=[], metavar="COLUMN",
        help="those of --by to keep; the means are averaged over the others",
    )  # fmt: skip
    parser.add_argument(
        "--contrasts-csv", metavar="FILE", help="write each group's differences from --control, or else from the advice"
    )
    parser.add_argument("--contrasts-plot", metavar="IMAGE", help="draw which groups and columns moved")
    parser.add_argument(
        "--control", nargs="+", action=ValuesBeforeTable, default=[], metavar="COLUMN=A,B",
        help="the groups with those labels, pooled",
    )  # fmt: skip
    parser.add_argument(
        "--plot", nargs="?", const="estimate.png", metavar="IMAGE", help="draw the means with their intervals"
    )
    add_json(parser)
    parser.add_argument("--epsilon", type=float, help="ask for a certificate of this total variation, such as 0.1")
    parser.add_argument("--delta", type=float, help="ask for one that may fail with this chance (0.05 if not given)")
    add_reading(parser)
    keep_abbreviations(parser, {"--c": "--columns", "--co": "--columns", "--p": "--plot"})
    keep_abbreviations(parser, dict.fromkeys(("--hi", "--his", "--hist", "--histo", "--histor"), "--history"))


def _add_estimate_and_out(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--estimate", required=True, metavar="FILE", help="what `gaussadv estimate --out` wrote")
    parser.add_argument("--out", "--csv", metavar="FILE", help="the CSV file to write (default: standard output)")


def _use_on_rows(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("samples", metavar="TABLE", help="a table with one sample a row")
    _add_estimate_and_out(parser)
    add_reading(parser)


def _sample(parser: argparse.ArgumentParser) -> None:
    _add_estimate_and_out(parser)
    parser.add_argument("--rows", type=int, required=True, metavar="N", help="how many to draw, for each group")
    parser.add_argument("--seed", type=int, default=0, help="the same seed gives the same rows (default 0)")


def _plan(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dim", "-d", type=int, required=True, help="the dimension")
    parser.add_argument(
        "--kind", choices=KIND_NAMES, default="mean", help="what is learned; joint is both (default mean)"
    )
    parser.add_argument(
        "--error", type=float, default=0.0, help="the advice's whitened ℓ2 or Frobenius error (default 0)"
    )
    parser.add_argument("--wrong", type=int, metavar="K", help="how many coordinates share that error (default all)")
    parser.add_argument("--epsilon", type=float, default=0.1, help="the total variation to certify (default 0.1)")
    parser.add_argument("--delta", type=float, default=0.05, help="the chance that a bound may fail (default 0.05)")
    add_json(parser)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="gaussadv", description="Learn a Gaussian from fewer samples with advice that may be wrong.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_arguments, help in (
        ("estimate", _estimate, "estimate the means and covariance of each group from a few rows and advice"),
        ("score", _use_on_rows, "say how unusual each row is: add its p_value, log_prob and most_to_blame"),
        ("fill", _use_on_rows, "fill a table's empty cells from an estimate"),
        ("sample", _sample, "draw rows from an estimate"),
        ("train", train_flags, "train a predictor of advice on a table of groups"),
        ("plan", _plan, "count the samples needed with and without advice"),
        ("study", study_flags, "measure how predictor quality changes the samples needed"),
        ("demo", demo_flags, "run the whole pipeline on simulated and real data"),
        ("lightning", None, "the full Lightning Trainer, through LightningCLI configs"),
    ):
        command = commands.add_parser(name, help=help, description=help.capitalize() + ".")
        if add_arguments:
            add_arguments(command)
    return parser
