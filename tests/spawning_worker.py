"""Started by test_distributed.py, to train in processes that Lightning spawns or forks."""

import dataclasses
import multiprocessing
import os
import signal
import sys

import torch
from helpers import small_groups
from lightning.pytorch.callbacks import Callback

from torch_gaussadv.predictors import LinearPredictor
from torch_gaussadv.training import FamilyDataModule, SyntheticFamily, cross_fit, fit


class SpoilTheLastEpoch(Callback):
    def on_validation_start(self, trainer, module):
        if trainer.current_epoch == trainer.max_epochs - 1:
            module.predictor.output.bias.data.add_(1)


class InterruptTheParent(Callback):
    def on_train_start(self, trainer, module):
        if trainer.is_global_zero:
            os.kill(os.getppid(), signal.SIGINT)
        signal.pause()


def options(strategy):
    # One step an epoch, so that the order of shuffling does not matter.
    devices = 1 if strategy == "auto" else 2
    return {"strategy": strategy, "devices": devices, "accumulate_grad_batches": 10 // devices, "max_epochs": 3}


def data():
    return FamilyDataModule(SyntheticFamily("joint", 3), n_train=40, n_validation=16, batch_size=4)


def train(strategy, out):
    predictor = LinearPredictor(6, 3).double()
    extras = {"checkpoint_dir": f"{out}/{strategy}", "progress": "training", "callbacks": [SpoilTheLastEpoch()]}
    history = fit(predictor, data(), **extras, **options(strategy))
    return {"weights": predictor.state_dict(), "history": history}


def cross_train(strategy):
    groups = small_groups()
    # Eight groups to train on fill ten whole batches.
    groups = groups.select(torch.arange(len(groups)) < 16)
    groups = dataclasses.replace(groups, units=torch.arange(16))
    result = cross_fit(groups, lambda _: LinearPredictor(2, 4).double(), n_folds=2, **options(strategy))
    return result.predictor.state_dict()


def workers_after_interrupt():
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        fit(LinearPredictor(6, 3), data(), callbacks=[InterruptTheParent()], **options("ddp_notebook"))
    except KeyboardInterrupt:
        for worker in multiprocessing.active_children():
            worker.join(60)
        return len(multiprocessing.active_children())


if __name__ == "__main__":
    out = sys.argv[1]
    results = {
        "fit": {strategy: train(strategy, out) for strategy in ("auto", "ddp_spawn", "ddp_notebook")},
        "cross_fit": {strategy: cross_train(strategy) for strategy in ("auto", "ddp_fork")},
        "workers_after_interrupt": workers_after_interrupt(),
    }
    torch.save(results, f"{out}/results.pt")
