"""The rows that a trained predictor saves, as ``train`` and ``demo`` report them."""

from typing import Any

import torch
from torch import nn

from torch_gaussadv.predictors import predict

from ..evaluation.conclusions import GOALS, describe_saving
from ..evaluation.curves import default_repeats
from ..evaluation.held_rows import Draws
from ..evaluation.noise import format_interval
from ..evaluation.savings import POOLED, Savings
from ..tasks.groups import Groups
from .common import print_table

_SINGULAR = 1e9
# Many groups need fewer draws each.
_MOST_DRAWS = 256
_BASELINES = {"likelihood": "Ledoit–Wolf", "mean": "the plain mean"}


@torch.no_grad()
def compare_on_groups(
    learned: nn.Module, pooled: nn.Module, test: Groups, sizes: list[int], seed: int, repeats: int | None = None
) -> Savings:
    (kept,) = (test.sizes > sizes[-1]).nonzero(as_tuple=True)
    repeats = repeats or min(default_repeats(test), max(_MOST_DRAWS // len(kept), 1))
    draws = Draws(test, kept, sizes, repeats, seed)
    predictors = {"learned advice": learned, POOLED: pooled}
    advised = {name: draws.advised(predict(predictor, test.features)) for name, predictor in predictors.items()}
    return Savings(sizes, test.units[kept], advised, draws.ledoit_wolf())


def savings_report(savings: Savings, reference: int | None = None) -> dict[str, Any]:
    target = savings.target("likelihood", reference)
    for_mean = savings.target("mean", reference)
    entries = {
        name: curves.to_json()
        | {"samples_to_match": savings.rows_needed(name, target).to_json(), "mean": savings.summary(name, for_mean)}
        for name, curves in savings.curves("likelihood").items()
    }
    return {"test_groups": len(savings.units), "reference_samples": target.reference, **entries}


def print_savings(savings: Savings, reference: int | None = None) -> None:
    curves = savings.curves("likelihood")
    columns = [*(x.error() for x in curves.values()), curves[POOLED].error(False)]
    print(f"Log-likelihood per held-out row on {len(savings.units)} groups (higher is better):\n")
    cells = ([f"{-x.value:.2f}" if x.value < _SINGULAR else "singular" for x in column] for column in columns)
    print_table(("samples", *curves, "Ledoit–Wolf"), zip(savings.sizes, *cells, strict=True))
    for score, baseline in _BASELINES.items():
        target = savings.target(score, reference)
        print(f"\nSamples that {GOALS[score]} as well as {baseline} with {target.reference}, with 95% intervals:")
        for name in curves:
            needed = savings.rows_needed(name, target).to_json()
            print(f"  {name}: {format_interval(needed, 1)}, {describe_saving(needed[0], target.reference)}")
