"""The three training losses at equal compute: python benchmarks/losses.py --beijing PATH

There are 8 seeds, ± one standard error. The end-to-end loss gets 20 epochs, and the others as many as the same CPU time
buys. The family has d = 100 and 512 training tasks, in each of which 3% of the means jump unpredictably. On the tables
the figure is the log-likelihood per held-out row at n = 10 of one uncalibrated MLP, and below it the paired difference.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial

import torch
from common import print_table
from real_data import add_table_arguments, real_tables
from torch import nn

from torch_gaussadv.predictors import MLPPredictor
from torch_gaussadv.training import FamilyDataModule, Groups, SyntheticFamily, TaskDataModule, evaluate, fit
from torch_gaussadv.training.fitting.losses import LOSSES

END_TO_END_EPOCHS = 20
Setup = Callable[[int], tuple[nn.Module, TaskDataModule, Callable[[nn.Module], float]]]


def epoch_seconds(setup: Setup, loss: str) -> float:
    """CPU time of one epoch with its validation, from the difference of two runs."""
    times = []
    for epochs in (1, 1, 9):
        predictor, data, _ = setup(0)
        start = time.process_time()
        fit(predictor, data, loss=loss, max_epochs=epochs)
        times.append(time.process_time() - start)
    return (times[2] - times[1]) / 8


def compare(setup: Setup, seeds: int, digits: int) -> Iterator[tuple[object, ...]]:
    """Each loss gets the epochs that the end-to-end loss's time buys, and keeps its best epoch on validation."""
    cost = {loss: epoch_seconds(setup, loss) for loss in LOSSES}
    reference = None
    for loss in LOSSES:
        epochs = round(END_TO_END_EPOCHS * cost["end_to_end"] / cost[loss])
        scores = []
        start = time.process_time()
        trained = [setup(seed) for seed in range(seeds)]
        for predictor, data, _ in trained:
            fit(predictor, data, loss=loss, max_epochs=epochs, patience=epochs)
        spent = (time.process_time() - start) / seeds
        scores = torch.tensor([score(predictor) for predictor, _, score in trained])
        reference = scores if reference is None else reference
        summaries = (f"{x.mean():.{digits}f} ± {x.std() / seeds**0.5:.{digits}f}" for x in (scores, scores - reference))
        yield loss, epochs, f"{spent:.1f}", *summaries


def jump_setup(seed: int) -> tuple[nn.Module, TaskDataModule, Callable[[nn.Module], float]]:
    family = SyntheticFamily("mean", 100, jump_share=0.03, jump_size=1.0, seed=seed)
    test = family.sample(512, seed)
    data = FamilyDataModule(family, n_train=512, seed=seed)
    return MLPPredictor(6, 100, covariance=None, seed=seed), data, lambda p: evaluate(p, test).samples_needed(0.1).value


def table_setup(
    groups: Groups, folds: list[torch.Tensor], seed: int
) -> tuple[nn.Module, TaskDataModule, Callable[[nn.Module], float]]:
    """Each seed takes the next fold as its test set, and the one after as validation."""
    test = folds[seed % len(folds)]
    validation = folds[(seed + 1) % len(folds)]
    data = TaskDataModule(groups.select(~test & ~validation), groups.select(validation), seed=seed)
    predictor = MLPPredictor(groups.features.shape[-1], groups.rows.shape[-1], seed=seed)
    return predictor, data, lambda p: -evaluate(p, groups.select(test), [10]).error()[0].value


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_table_arguments(parser)
    parser.add_argument("--seeds", type=int, default=8)
    arguments = parser.parse_args()
    header = ("loss", "epochs", "CPU seconds a fit", "result", "less the likelihood loss's")
    print_table("Jump family: samples for total variation 0.1", header, compare(jump_setup, arguments.seeds, 0))
    for title, table, masks in real_tables(arguments):
        rows = compare(partial(table_setup, table, masks), arguments.seeds, 2)
        print_table(f"{title}: held-out log-likelihood per row at n = 10", header, rows)
