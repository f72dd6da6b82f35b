"""Started as two gloo processes by test_distributed.py, which also calls it alone."""

import sys

import torch
from helpers import eye, normal, zeros
from torch.nn.parallel import DistributedDataParallel

from torch_gaussadv import Advice, Moments, TestAndOptimize
from torch_gaussadv.predictors import MLPPredictor
from torch_gaussadv.training import FamilyDataModule, SyntheticFamily, fit


def train_and_reduce(world):
    # One step an epoch, so that the order of shuffling does not matter.
    data = FamilyDataModule(SyntheticFamily("joint", 3), n_train=64, n_validation=16, batch_size=4)
    predictor = MLPPredictor(6, 3, hidden=[8]).double()
    options = {"devices": 2, "strategy": "ddp"} if world == 2 else {}
    history = fit(predictor, data, loss="end_to_end", max_epochs=4, accumulate_grad_batches=16 // world, **options)

    rows, rank = normal(2, 23, 3), torch.distributed.get_rank() if world == 2 else 0
    moments = (
        Moments.from_samples(rows.split([9, 14], 1)[rank]).all_reduce() if world == 2 else Moments.from_samples(rows)
    )
    return {
        "weights": predictor.state_dict(),
        "history": history,
        "scatter": moments.fold_scatter,
        "mean": moments.fold_mean,
    }


class Estimating(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.mean = torch.nn.Parameter(zeros(4))

    def forward(self, rows):
        return TestAndOptimize()(rows, Advice(self.mean, eye(4)))


def gradient(module, rank):
    module(normal(5, 4, seed=rank)).mean.sum().backward()
    return next(module.parameters()).grad


if __name__ == "__main__":
    trained = train_and_reduce(2)
    rank = torch.distributed.get_rank()
    shared = gradient(DistributedDataParallel(Estimating(), static_graph=True), rank)
    torch.save({"trained": trained, "gradient": shared}, f"{sys.argv[1]}/{rank}.pt")
    # The test waits for the first process alone.
    torch.distributed.barrier()
