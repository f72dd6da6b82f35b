"""What gaussadv train does."""

import dataclasses
import json
import textwrap
from argparse import Namespace
from typing import Any

from torch import Tensor, nn

from torch_gaussadv.predictors.heads import WIDEST_DENSE

from ..evaluation.comparison import Comparison, NothingToTest, compare
from ..evaluation.holdout import held_out
from ..evaluation.noise import NOT_COMPARED
from ..evaluation.savings import sizes_to_try
from ..fitting.cross_fitting import cross_fit
from ..fitting.defaults import predictor_maker, support_sizes
from ..fitting.losses import DEFAULT_LOSS
from ..fitting.model import Model
from ..fitting.trainer import read_device
from ..tables import FeatureEncoder, GroupedTable, ReadOptions, load_groups
from ..tables.seen_rows import SeenRows
from ..tables.table import abbreviate
from ..tasks.groups import Groups
from .common import read_options, require_writable, split_names
from .holdout import parse_holdout
from .savings import LEARNED, print_savings
from .status import status

_LINE_WIDTH = 100
# Each fold adds its rank to the advice, and with it time to every later step.
_WIDE_FOLDS = 2


def _test(
    model: Model, table: GroupedTable, held: Tensor, arguments: Namespace
) -> tuple[Comparison | None, dict[str, Any]]:
    """A model that cannot be tested is still worth writing."""
    names = [f"no. {i + 1} of the table" for i in range(len(held))]
    options = {"reference": arguments.reference, "group_names": names, "seed": arguments.seed}
    try:
        with status("testing"):
            comparison = compare(table, {LEARNED: model}, test=held, progress=True, **options)
    except NothingToTest as error:
        return None, {"test_groups": 0, "conclusions": [f"The advice {NOT_COMPARED}, as {error}."]}
    return comparison, comparison.report()


def run(arguments: Namespace) -> None:
    require_writable(arguments.out, arguments.table)
    device = read_device(arguments.device)
    holdout = parse_holdout(arguments.holdout)
    column = holdout.column
    names: dict[str, Any] = {
        key: split_names(getattr(arguments, key)) for key in ("group", "features", "columns", "exclude", "categorical")
    }
    with status(f"reading {arguments.table}"):
        table = load_groups(arguments.table, holdout=column, options=ReadOptions(**read_options(arguments)), **names)
    arguments.notes += table.notes
    if arguments.covariance == "full" and table.groups.is_wide:
        raise ValueError(
            f"--covariance full serves up to {WIDEST_DENSE} columns, and {arguments.table} has "
            f"{len(table.columns):,}; leave the flag out, or give low_rank"
        )
    held = held_out(table, holdout, arguments.seed)
    # The encoder, like the predictor, must not have seen the test groups.
    encoder = FeatureEncoder.of(table.features[~held.numpy()])
    groups = dataclasses.replace(table.groups, features=encoder.encode(table.features))
    train = groups.select(~held)
    test = groups.select(held)
    # A reference that cannot be met is refused before the training.
    sizes_to_try(test, arguments.reference)
    common: dict[str, Any] = {"n_support": support_sizes(train), "seed": arguments.seed, "device": device}

    if groups.is_wide:
        common["n_folds"] = _WIDE_FOLDS

    def learn(groups: Groups) -> nn.Module:
        make = predictor_maker(groups, arguments.predictor, arguments.covariance, device)
        options = {"loss": arguments.loss or DEFAULT_LOSS, "max_epochs": arguments.epochs, "progress": "training"}
        with status("training and calibrating"):
            return cross_fit(groups, make, **common, **options).predictor

    model = Model(learn(train), table.columns, encoder, seen=SeenRows.of(train.rows.numpy(), table.columns))
    comparison, findings = _test(model, table, held, arguments)
    report = {"columns": table.columns, "train_groups": len(train), **findings}
    if arguments.refit:
        seen = SeenRows.of(groups.rows.numpy(), table.columns)
        model = Model(learn(table.groups), table.columns, table.encoder, seen=seen)
    dataclasses.replace(model, report=report).save(arguments.out)
    if arguments.json:
        print(json.dumps(report))
        return
    unit = f", holding out {column} = {', '.join(table.unit_names[i] for i in test.units.unique())}" if column else ""
    print(f"Trained on {len(train)} groups of {len(table.columns)} columns{unit}.")
    listed = abbreviate(table.columns) if groups.is_wide else ", ".join(table.columns)
    print(textwrap.fill(f"Columns: {listed}", _LINE_WIDTH, subsequent_indent="  "), end="\n\n")
    if comparison is None:
        print(*report["conclusions"])
    else:
        print_savings(comparison)
    refitted = ", trained again on all groups" if arguments.refit else ""
    print(f"\nWrote {arguments.out}{refitted}.")
