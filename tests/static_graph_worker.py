"""Two gloo processes train a module that returns an Estimate. Started by test_distributed.py."""

import sys

import torch
from helpers import eye, normal, zeros
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from torch_gaussadv import Advice, TestAndOptimize


class Estimating(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.mean = torch.nn.Parameter(zeros(4))

    def forward(self, rows):
        return TestAndOptimize()(rows, Advice(self.mean, eye(4)))


def gradient(module, rank):
    module(normal(5, 4, seed=rank)).mean.sum().backward()
    return next(module.parameters()).grad


def work(rank, folder):
    torch.distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    shared = gradient(DistributedDataParallel(Estimating(), static_graph=True), rank)
    assert_close(shared, (gradient(Estimating(), 0) + gradient(Estimating(), 1)) / 2)
    torch.distributed.destroy_process_group()


if __name__ == "__main__":
    torch.multiprocessing.start_processes(work, (sys.argv[1],), nprocs=2, start_method="fork")
