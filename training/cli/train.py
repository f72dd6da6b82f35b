"""gaussadv train"""

import dataclasses
import json
import textwrap
from argparse import Namespace
from typing import Any

import torch
from torch import Tensor, nn

from torch_gaussadv.common.seeding import seeded
from torch_gaussadv.predictors import build_predictor
from torch_gaussadv.predictors.networks import takes_seed

from ..evaluation.curves import Curves, default_sizes, evaluate
from ..fitting.cross_fitting import cross_fit
from ..fitting.losses import DEFAULT_LOSS
from ..fitting.model import Model
from ..fitting.trainer import read_device
from ..tables import FeatureEncoder, GroupedTable, ReadOptions, load_groups
from ..tables.seen_rows import SeenRows
from ..tables.table import abbreviate
from ..tasks.groups import Groups
from .common import print_table, read_options, require_writable, split_names

_LINE_WIDTH = 100


def _parse_holdout(text: str) -> tuple[str | None, float, list[str]]:
    """The column, the share, and the values."""
    column, _, values = text.partition("=")
    try:
        share = float(text)
    except ValueError:
        return column, 0.25, split_names([values])
    if not 0 < share < 1:
        raise ValueError(f"--holdout must be a share between 0 and 1, COLUMN or COLUMN=A,B, not {text}")
    return None, share, []


def _held_out(table: GroupedTable, share: float, values: list[str], seed: int) -> Tensor:
    names = table.unit_names
    if unknown := [value for value in values if value not in names]:
        raise ValueError(f"--holdout names {unknown[0]!r}, but the column's values are {abbreviate(names)}")
    chosen = torch.randperm(len(names), generator=seeded(seed))[: max(round(share * len(names)), 1)]
    if values:
        chosen = torch.tensor([names.index(value) for value in set(values)])
    if len(names) - len(chosen) < 2:
        raise ValueError(
            "training needs at least 2 groups or hold-out values besides the held-out ones, and "
            f"there are {len(names)} in all"
        )
    return torch.isin(table.groups.units, chosen)


def compare_on_groups(learned: nn.Module, pooled: nn.Module, test: Groups, seed: int) -> dict[str, Curves]:
    return {"learned advice": evaluate(learned, test, seed=seed), "pooled advice": evaluate(pooled, test, seed=seed)}


def savings_report(curves: dict[str, Curves]) -> dict[str, Any]:
    first = next(iter(curves.values()))
    reference = int(first.sizes[-1])
    entries = {
        name: x.to_json() | {"samples_to_match": x.samples_to_match(reference).to_json()} for name, x in curves.items()
    }
    return {"test_groups": len(first.clusters), "reference_samples": reference, **entries}


def print_savings(curves: dict[str, Curves]) -> None:
    first = next(iter(curves.values()))
    columns = [*(x.error() for x in curves.values()), first.error(False)]
    sizes = first.sizes.long().tolist()
    print(f"Log-likelihood per held-out row on {len(first.clusters)} groups (higher is better):\n")
    cells = ([f"{-x.value:.2f}" if x.value < 1e9 else "singular" for x in column] for column in columns)
    print_table(("samples", *curves, "Ledoit–Wolf"), zip(sizes, *cells, strict=True))
    print(f"\nSamples that match Ledoit–Wolf with {sizes[-1]}, with 95% intervals:")
    for name, x in curves.items():
        match = x.samples_to_match(sizes[-1])
        saved = f"{1 - match.value / sizes[-1]:.0%} saved"
        if match.value >= sizes[-1]:
            saved = "none saved"
        elif match.value == sizes[0]:
            saved = f"at least {saved}"
        print(f"  {name}: {match}, {saved}")


def run(arguments: Namespace) -> None:
    require_writable(arguments.out, arguments.table)
    device, (column, share, values) = read_device(arguments.device), _parse_holdout(arguments.holdout)
    names: dict[str, Any] = {
        key: split_names(getattr(arguments, key)) for key in ("group", "features", "columns", "exclude", "categorical")
    }
    table = load_groups(arguments.table, holdout=column, options=ReadOptions(**read_options(arguments)), **names)
    arguments.notes += table.notes
    held = _held_out(table, share, values, arguments.seed)
    # The encoder, like the predictor, must not have seen the test groups.
    encoder = FeatureEncoder.of(table.features[~held.numpy()])
    groups = dataclasses.replace(table.groups, features=encoder.encode(table.features))
    train = groups.select(~held)
    test = groups.select(held)
    sizes = default_sizes(train)
    common: dict[str, Any] = {
        "n_support": [n for n in (5, 10, 20, 40) if n in sizes] or sizes,
        "seed": arguments.seed,
        "device": device,
    }

    def learn(groups: Groups) -> nn.Module:
        shape = {"n_features": groups.features.shape[-1], "dim": len(table.columns), "covariance": arguments.covariance}

        def make(seed: int) -> nn.Module:
            # In float64, so that columns with a large offset and a small spread keep their digits.
            predictor = build_predictor(
                arguments.predictor, **shape, **({"seed": seed} if takes_seed(arguments.predictor) else {})
            )
            return predictor if device.type == "mps" else predictor.double()

        options = {"loss": arguments.loss or DEFAULT_LOSS, "max_epochs": arguments.epochs, "progress": "training"}
        return cross_fit(groups, make, **common, **options).predictor

    predictor = learn(train)
    curves = compare_on_groups(predictor, cross_fit(train, None, **common).predictor, test, arguments.seed)
    report = {"columns": table.columns, "train_groups": len(train), **savings_report(curves)}
    if arguments.refit:
        predictor = learn(table.groups)
        encoder = table.encoder
    seen = SeenRows.of((groups if arguments.refit else train).rows.numpy(), table.columns)
    Model(predictor, table.columns, encoder, report, seen).save(arguments.out)
    if arguments.json:
        print(json.dumps(report))
        return
    unit = f", holding out {column} = {', '.join(table.unit_names[i] for i in test.units.unique())}" if column else ""
    print(f"Trained on {len(train)} groups of {len(table.columns)} columns{unit}.")
    print(textwrap.fill(f"Columns: {', '.join(table.columns)}", _LINE_WIDTH, subsequent_indent="  "), end="\n\n")
    print_savings(curves)
    refitted = ", trained again on all groups" if arguments.refit else ""
    print(f"\nWrote {arguments.out}{refitted}.")
