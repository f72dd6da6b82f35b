"""The flags of the commands that train."""

import argparse
from typing import Any

from .flags import (
    KIND_NAMES,
    add_grouping,
    add_json,
    add_names,
    add_predictions,
    add_reading,
    add_running,
    add_scales,
    keep_abbreviations,
)

_LOSSES = ("l1", "likelihood", "end_to_end", "marginal")
_LEVELS = (
    "training tasks for train_size, epochs for checkpoint, the network's width for capacity, the features' shift in "
    "standard deviations for shift, and for the others the ℓ2 size of errors that are added to exact advice"
)


def _add_testing(parser: Any, default: str) -> None:
    parser.add_argument(
        "--holdout", metavar="WHAT",
        help=f"the units to test on: a share of them, or COLUMN=A,B, which also names the --unit (default: {default})",
    )  # fmt: skip
    parser.add_argument(
        "--reference", type=int, metavar="N",
        help="count the rows that match N rows without advice (default: 10, or fewer for small groups)",
    )  # fmt: skip


def _table_flags(parser: argparse.ArgumentParser) -> None:
    # A default of the argument's own would overwrite a table that follows a flag's values.
    parser.set_defaults(table_argument=None)
    parser.add_argument(
        "table_argument", nargs="?", default=argparse.SUPPRESS, metavar="TABLE", help="the same as --table"
    )
    group = parser.add_argument_group("on your own table")
    group.add_argument("--table", help="a table with one sample a row, from many groups")
    add_grouping(group, "--group")
    files: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "FILE"}
    group.add_argument("--advice", help="tables of the group columns and a predicted mean for each column", **files)
    add_predictions(group)
    group.add_argument(
        "--question", choices=("all-groups", "new-group"),
        help="count the rows that all groups need at once, or that one new group needs (default: both, where the other "
        "flags allow)",
    )  # fmt: skip
    group.add_argument(
        "--draws", type=int, metavar="N", help="of the rows of all groups (default: 16, down to 3 for large tables)"
    )
    group.add_argument("--model", help="what `gaussadv train` wrote", **files)
    add_names(group, "--features", "also train predictors on these columns, at several training sizes")
    _add_testing(group, "every unit in turn")
    group.add_argument(
        "--score", choices=("likelihood", "mean"),
        help="lead with the likelihood of new rows, or the mean's error (default: the first, if it can be compared)",
    )  # fmt: skip


def train_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", metavar="TABLE", help="a table with one sample a row, from many groups")
    add_grouping(parser, "--group", required=True)
    add_names(
        parser, "--features", "the columns that describe a group (default: advise what the groups have in common)"
    )
    _add_testing(parser, "0.25")
    parser.add_argument("--out", required=True, metavar="MODEL", help="the model file to write")
    parser.add_argument("--predictor", choices=("constant", "linear", "mlp"), default="mlp", help="(default mlp)")
    parser.add_argument(
        "--covariance",
        choices=("diagonal", "low_rank", "full"),
        help="(default full up to 256 columns, and low_rank beyond)",
    )
    parser.add_argument("--loss", choices=_LOSSES, help="(default l1)")
    parser.add_argument("--epochs", type=int, default=40, help="at most this many (default 40)")
    parser.add_argument("--refit", action="store_true", help="after the report, train the saved model on all groups")
    add_scales(parser)
    add_json(parser)
    add_running(parser)
    add_reading(parser)
    keep_abbreviations(parser, dict.fromkeys(("--r", "--re", "--ref"), "--refit"))


def study_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder of results; run again to resume")
    parser.add_argument(
        "--config", metavar="YAML", help="a file of the settings below, with _ for -; flags override it"
    )
    parser.add_argument("--processes", type=int, default=1, help="share the jobs among this many on each machine")
    parser.add_argument("--nodes", type=int, default=1, help="the number of machines (see docs/devices.md)")
    _table_flags(parser)
    group = parser.add_argument_group(
        "settings of the synthetic study; --method, --solver, --epochs, --loss, --seed and --memory-mb also go with "
        "--table",
        argument_default=argparse.SUPPRESS,
    )
    group.add_argument(
        "--method", dest="methods", nargs="+", action="extend", choices=("blend", "lasso", "sdp", "paper"),
        help="a curve for each: lasso is for the mean, sdp for the covariance, and either runs both on a joint problem "
        "or a table (default blend; `methods` in YAML)",
    )  # fmt: skip
    group.add_argument("--solver", choices=("native", "cvxpylayers"), help="of the SDP (default native)")
    group.add_argument("--kinds", nargs="+", choices=KIND_NAMES, help="(default all)")
    group.add_argument(
        "--sweeps", nargs="+", metavar="SWEEP",
        help="of train_size, checkpoint, capacity, shift, sparse, dense, low_rank, adversarial (default all)",
    )  # fmt: skip
    group.add_argument("--levels", nargs="+", metavar="SWEEP=A,B", help=_LEVELS)
    group.add_argument("--family", choices=("synthetic", "hard"), help="hard: the paper's lower-bound instances")
    group.add_argument("--loss", choices=_LOSSES, help="(default l1)")
    for name, parse, help in (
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
        group.add_argument(f"--{name}", type=parse, metavar="X", help=help)
    add_reading(parser)
    keep_abbreviations(parser, {"--f": "--family", "--k": "--kinds", "--p": "--processes", "--pr": "--processes"})
    keep_abbreviations(parser, {"--dr": "--drop-missing"})


def demo_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for the plots and results.json")
    parser.add_argument("--quick", action="store_true", help="a few seconds of everything, to see that it runs")
    add_running(parser)
