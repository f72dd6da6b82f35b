"""One job of a study: advice at each level of one sweep, and the samples that it needs."""

import copy
import functools
from collections.abc import Iterator
from typing import Any

import lightning
import torch
from torch import nn

from torch_gaussadv.advice import Advice
from torch_gaussadv.common.seeding import seeded
from torch_gaussadv.learning.schedule import advice_free_samples
from torch_gaussadv.predictors import ConstantPredictor, MLPPredictor, predict

from ..evaluation.curves import default_sizes, evaluate
from ..evaluation.simulation import learned
from ..fitting.data import FamilyDataModule
from ..fitting.estimators import EstimatorModule
from ..fitting.losses import advice_errors
from ..fitting.trainer import fit
from ..tasks.corruption import CORRUPTIONS, corrupt
from ..tasks.known_truths import Tasks
from .config import StudyConfig
from .subject import BUILT_IN, Subject

_WIDTH = 64
# Predictors are trained for sample counts this many times below the advice-free one.
_SAVINGS = (30, 10, 3)
_SEED_STRIDE = 1000


class _Snapshots(lightning.Callback):
    """Copies of the predictor after the given numbers of epochs."""

    def __init__(self, epochs: list[float]) -> None:
        self.epochs = epochs
        self.taken = dict[float, nn.Module]()

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if (done := 0 if trainer.sanity_checking else trainer.current_epoch + 1) in self.epochs:
            self.taken[done] = copy.deepcopy(module.predictor)


def train_on_family(
    config: StudyConfig,
    kind: str,
    seed: int,
    n_train: int,
    width: int = _WIDTH,
    subject: Subject = BUILT_IN,
    **options: Any,
) -> nn.Module:
    """The subject's predictor, or an MLP of that width (constant for 0), trained for the sizes where advice matters."""
    free = advice_free_samples(kind, config.dim(kind), config.epsilon, config.delta)
    support = [max(free // share, 2) for share in _SAVINGS]
    data = FamilyDataModule(
        subject.family or config.make_family(kind, seed), n_train=n_train, n_support=support, seed=seed
    )
    shape = (data.train.features.shape[-1], config.dim(kind))
    head = None if kind == "mean" else "full"
    if subject.make_predictor is not None:
        predictor = subject.new_predictor(seed)
    elif width:
        predictor = MLPPredictor(*shape, covariance=head, hidden=[width], seed=seed)
    else:
        predictor = ConstantPredictor(*shape, covariance=head)
    # Useless predictors are among the levels, and the study reports their error.
    options = {"max_epochs": config.epochs, "warn": False} | options
    fit(predictor, data, loss=config.loss, patience=options["max_epochs"], device=config.device, **options)
    return predictor


def _advice_by_level(
    config: StudyConfig, estimator: EstimatorModule, sweep: str, seed: int, subject: Subject
) -> Iterator[tuple[Tasks, Advice | nn.Module]]:
    kind = estimator.kind
    family = subject.family or config.make_family(kind, seed)
    # Nothing can be trained through the paper's method, so it gets the blend's predictors.
    through = None if estimator.method == "paper" else estimator
    train = functools.partial(train_on_family, config, kind, seed, subject=subject, estimator=through)
    levels = config.levels[sweep]
    tasks = family.sample(config.n_tasks, seed)
    if sweep in CORRUPTIONS:
        yield from ((tasks, corrupt(tasks, sweep, level, seed)) for level in levels)
    elif sweep == "train_size":
        yield from ((tasks, train(int(level))) for level in levels)
    elif sweep == "capacity":
        yield from ((tasks, train(config.n_train, int(level))) for level in levels)
    elif sweep == "shift":
        predictor = train(config.n_train)
        yield from ((family.sample(config.n_tasks, seed, level), predictor) for level in levels)
    else:
        snapshots = _Snapshots(levels)
        train(config.n_train, max_epochs=max(int(levels[-1]), 1), callbacks=[snapshots])
        yield from ((tasks, snapshots.taken[level]) for level in levels)


@torch.no_grad()
def measure(
    config: StudyConfig, tasks: Tasks, advice: Advice | nn.Module, seed: int, estimator: EstimatorModule | None = None
) -> dict[str, list]:
    """For each task: the advice's error, the error curves, and the samples that ``learn`` draws."""
    estimator = estimator or config.estimators(tasks.kind)[0]
    if isinstance(advice, nn.Module):
        advice = predict(advice.eval(), tasks.features)
    advice = (advice if isinstance(advice, Advice) else Advice(*advice)).to(config.device)
    tasks = tasks.to(config.device)
    sizes = [0, 1, *default_sizes(tasks, config.epsilon, estimator)]
    curves = evaluate(advice, tasks, sizes, estimator=estimator, seed=seed, memory_mb=config.memory_mb)
    runs = learned(estimator, tasks, advice, seeded(seed + 1, config.device), config.memory_mb)
    drawn = [count for _, estimate in runs for count in estimate.n_samples.tolist()]
    errors = advice_errors(tasks.kind, advice, tasks.truth)
    return {
        "l1_error": errors.abs().sum(-1).tolist(),
        "l2_error": errors.norm(dim=-1).tolist(),
        "certified": drawn,
        "sizes": curves.sizes.long().tolist(),
        "advised": curves.advised.tolist(),
        "advice_free": curves.advice_free.tolist(),
    }


def run_job(
    config: StudyConfig, estimator: EstimatorModule, sweep: str, repeat: int, subject: Subject = BUILT_IN
) -> list[dict[str, list]]:
    """The measurements at each level. They depend on the arguments alone, not on which jobs ran before."""
    seed = _SEED_STRIDE * config.seed + repeat
    levels = _advice_by_level(config, estimator, sweep, seed, subject)
    return [measure(config, tasks, advice, seed, estimator) for tasks, advice in levels]
