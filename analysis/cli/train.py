"""gaussadv train"""

import dataclasses
import json
import textwrap
from argparse import Namespace
from typing import Any

from torch import Tensor

from torch_gaussadv.common.devices import read_device
from torch_gaussadv.data.groups import Groups
from torch_gaussadv.data.scales import Scales
from torch_gaussadv.gaussians.low_rank import WIDEST_DENSE
from torch_gaussadv.tables import FeatureEncoder, GroupedTable
from torch_gaussadv.tables.table import abbreviate
from torch_gaussadv.training.evaluation.comparison import Comparison, NothingToTest, compare
from torch_gaussadv.training.evaluation.holdout import held_out
from torch_gaussadv.training.evaluation.noise import NOT_COMPARED
from torch_gaussadv.training.evaluation.savings import POOLED, sizes_to_try
from torch_gaussadv.training.fitting.defaults import Training
from torch_gaussadv.training.fitting.model import Model

from ..text import print_table
from .holdout import read_grouped, read_holdout
from .output import require_writable
from .status import status
from .values import read_scales

LEARNED = "learned advice"
_LINE_WIDTH = 100


def _test(
    model: Model, table: GroupedTable, held: Tensor, arguments: Namespace
) -> tuple[Comparison | None, dict[str, Any]]:
    """A model that cannot be tested is still worth writing."""
    options = {"reference": arguments.reference, "seed": arguments.seed, "device": arguments.device}
    try:
        with status("testing"):
            comparison = compare(table, {LEARNED: model}, test=held, progress=True, **options)
    except NothingToTest as error:
        return None, {"test_groups": 0, "conclusions": [f"The advice {NOT_COMPARED}, as {error}."]}
    return comparison, comparison.report()


def _print_savings(comparison: Comparison) -> None:
    reference = comparison.target.reference
    curves = {name: x.without_wild(reference) for name, x in comparison.savings.curves("likelihood").items()}
    pooled = curves[POOLED]
    columns = [[f"{-x.value:.2f}" for x in source.error()] for source in curves.values()]
    free = [
        "singular" if flag else f"{-x.value:.2f}" for x, flag in zip(pooled.error(False), pooled.singular, strict=True)
    ]
    print(f"Log-likelihood per held-out row on {len(pooled.clusters)} groups (higher is better):\n")
    print_table(("rows", *curves, "no advice"), zip(comparison.savings.sizes, *columns, free, strict=True))
    print(f"\nThe rows needed and saved, with 95% intervals.\n{comparison}")


def run(arguments: Namespace) -> None:
    require_writable(arguments.out, arguments.table)
    device = read_device(arguments.device)
    holdout = read_holdout(arguments)
    column = holdout.column
    with status(f"reading {arguments.table}"):
        table = read_grouped(arguments, arguments.table, holdout)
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
    training = Training(
        arguments.predictor, arguments.covariance, arguments.loss, arguments.epochs, arguments.seed, device
    )

    def learn(groups: Groups, encoder: FeatureEncoder) -> Model:
        with status("training and calibrating"):
            return Model.of_groups(groups, encoder, training, read_scales(arguments.scales))

    model = learn(train, encoder)
    comparison, findings = _test(model, table, held, arguments)
    report = {"columns": table.columns, "train_groups": len(train), **findings}
    if arguments.refit:
        model = learn(table.groups, table.encoder)
    dataclasses.replace(model, report=report).save(arguments.out)
    if arguments.json:
        print(json.dumps(report))
        return
    unit = f", holding out {column} = {', '.join(table.unit_names[i] for i in test.units.unique())}" if column else ""
    print(f"Trained on {len(train)} groups of {len(table.columns)} columns{unit}.")
    scales = (model.scales or Scales.none(len(table.columns))).names
    columns = [name if x == "none" else f"{name} ({x})" for name, x in zip(table.columns, scales, strict=True)]
    listed = abbreviate(columns) if groups.is_wide else ", ".join(columns)
    print(textwrap.fill(f"Columns: {listed}", _LINE_WIDTH, subsequent_indent="  "), end="\n\n")
    if comparison is None:
        print(*report["conclusions"])
    else:
        _print_savings(comparison)
    refitted = ", trained again on all groups" if arguments.refit else ""
    print(f"\nWrote {arguments.out}{refitted}.")
