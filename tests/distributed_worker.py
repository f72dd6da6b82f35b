"""Started once alone and once as two gloo processes by test_distributed.py."""

import sys

import torch
from helpers import normal

from torch_gaussadv import Moments
from torch_gaussadv.predictors import MLPPredictor
from torch_gaussadv.training import FamilyDataModule, SyntheticFamily, fit

if __name__ == "__main__":
    out, world = sys.argv[1], int(sys.argv[2])
    # One step an epoch, so that the order of shuffling does not matter.
    data = FamilyDataModule(SyntheticFamily("joint", 3), n_train=64, n_validation=16, batch_size=4)
    predictor = MLPPredictor(6, 3, hidden=[8]).double()
    options = {"devices": 2, "strategy": "ddp"} if world == 2 else {}
    history = fit(predictor, data, loss="end_to_end", max_epochs=4, accumulate_grad_batches=16 // world, **options)

    rows, rank = normal(2, 23, 3), torch.distributed.get_rank() if world == 2 else 0
    moments = (
        Moments.from_samples(rows.split([9, 14], 1)[rank]).all_reduce() if world == 2 else Moments.from_samples(rows)
    )
    result = {
        "weights": predictor.state_dict(),
        "history": history,
        "scatter": moments.fold_scatter,
        "mean": moments.fold_mean,
    }
    torch.save(result, f"{out}/{world}-{rank}.pt")
