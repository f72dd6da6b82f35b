"""The rows that a trained predictor saves, as ``train`` prints them."""

from torch_gaussadv.training.evaluation.comparison import Comparison
from torch_gaussadv.training.evaluation.savings import POOLED

from .common import print_table

LEARNED = "learned advice"


def print_savings(comparison: Comparison) -> None:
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
