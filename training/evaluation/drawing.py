"""Estimators that draw their own samples from known truths: ``learn``, and with it ``method="paper"``."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_gaussadv.advice import Advice
from torch_gaussadv.common.seeding import normal_like
from torch_gaussadv.estimate import Estimate
from torch_gaussadv.gaussians.covariance import Full
from torch_gaussadv.learning.sources import Draw
from torch_gaussadv.moments import Moments

from ..fitting.estimators import EstimatorModule, paper_count, refuse_paper
from ..fitting.losses import learned_part
from ..tasks.episodes import take
from ..tasks.known_truths import Tasks

# The paper's covariance algorithm reads single rows. Drawing this many numbers for them takes about a minute.
_MOST_NUMBERS = 10**9
_PAPER_SIZES = 48


def chunks(index: Tensor, dim: int, full: bool, memory_mb: float) -> Iterator[Tensor]:
    """Split problems so that the working memory, about 100 float64 copies of the result, fits the budget."""
    per_problem = 8 * (100 * dim**2 + 300 * dim if full else 60 * dim + 1000)
    yield from index.split(max(int(memory_mb * 2**20 / per_problem), 1))


def _reads_rows(estimator: EstimatorModule) -> bool:
    return estimator.method == "paper" and estimator.kind != "mean"


def require_affordable(estimator: EstimatorModule, dim: int, n_runs: int) -> None:
    if _reads_rows(estimator) and n_runs * paper_count(estimator, dim).most * dim > _MOST_NUMBERS:
        obstacle = f"it reads single rows, and {n_runs:,} run(s) are past the limit of {_MOST_NUMBERS:,} numbers"
        refuse_paper(estimator, dim, f"{obstacle}; take fewer tasks or columns, or a larger epsilon")


def paper_sizes(estimator: EstimatorModule, dim: int) -> list[int]:
    """The counts at which a run may end, and the last one before."""
    least, most = paper_count(estimator, dim)
    return [least - 1, *(round(least * (most / least) ** (k / _PAPER_SIZES)) for k in range(_PAPER_SIZES + 1))]


def _row_source(truth: Advice, generator: torch.Generator) -> Draw:
    factor = Full(truth.covariance).factor
    mean = truth.mean[:, None]
    return lambda n: mean + normal_like(mean, (len(mean), n, mean.shape[-1]), generator) @ factor.mT


def learned(
    estimator: EstimatorModule, tasks: Tasks, advice: Advice, generator: torch.Generator, memory_mb: float
) -> Iterator[tuple[Advice, Estimate]]:
    """The truths and what ``learn`` makes of them, for a part of the ``tasks`` at a time."""
    limit = paper_count(estimator, tasks.dim).most if estimator.method == "paper" else None
    for part in chunks(torch.arange(len(tasks), device="cpu"), tasks.dim, tasks.kind != "mean", memory_mb):
        truth = take(tasks.truth, part)
        draw: Draw = functools.partial(
            Moments.simulate, mean=truth.mean, covariance=truth.covariance, generator=generator
        )
        if _reads_rows(estimator):
            draw = _row_source(truth, generator)
        yield truth, estimator.learn(draw, learned_part(tasks.kind, take(advice, part), truth), max_samples=limit)
