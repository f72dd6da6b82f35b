"""Run an estimator on samples from known truths: on given numbers of them, or on as many as it asks for."""

import functools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torch_gaussadv.advice import Advice, TrustedAdvice
from torch_gaussadv.common.linalg import eye_like, is_positive_definite
from torch_gaussadv.common.seeding import normal_like, seeded
from torch_gaussadv.data.episodes import take
from torch_gaussadv.data.moments import Moments
from torch_gaussadv.estimate import Estimate
from torch_gaussadv.functional import total_variation
from torch_gaussadv.gaussians.covariance import Full
from torch_gaussadv.learning.sources import Draw

from ..fitting.estimators import EstimatorModule, paper_count, refuse_paper
from ..fitting.losses import learned_part
from ..tasks.known_truths import Tasks

# The paper's covariance algorithm reads single rows. Drawing this many numbers for them takes minutes.
_MOST_NUMBERS = 10**9
_PAPER_SIZES = 48


def _chunks(index: Tensor, tasks: Tasks, memory_mb: float) -> Sequence[Tensor]:
    """Split problems so that the working memory, about 100 float64 copies of the result, fits the budget."""
    per_problem = 8 * (60 * tasks.dim + 1000 if tasks.kind == "mean" else 100 * tasks.dim**2 + 300 * tasks.dim)
    return index.split(max(int(memory_mb * 2**20 / per_problem), 1))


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


def _source(estimator: EstimatorModule, truth: Advice, generator: torch.Generator) -> Draw:
    if not _reads_rows(estimator):
        return functools.partial(Moments.simulate, mean=truth.mean, covariance=truth.covariance, generator=generator)
    factor = Full(truth.covariance).factor
    mean = truth.mean[:, None]
    return lambda n: mean + normal_like(mean, (len(mean), n, mean.shape[-1]), generator) @ factor.mT


def _for_known_truth(kind: str, advice: TrustedAdvice, truth: Advice) -> TrustedAdvice:
    return TrustedAdvice(*learned_part(kind, advice, truth), advice.trust, uncertainty=advice.uncertainty)


def learned(
    estimator: EstimatorModule, tasks: Tasks, advice: Advice, generator: torch.Generator, memory_mb: float
) -> Iterator[tuple[Advice, Estimate]]:
    """The truths and what ``learn`` makes of them, for a part of the ``tasks`` at a time."""
    limit = paper_count(estimator, tasks.dim).most if estimator.method == "paper" else None
    for part in _chunks(torch.arange(len(tasks), device="cpu"), tasks, memory_mb):
        truth = take(tasks.truth, part)
        draw = _source(estimator, truth, generator)
        yield truth, estimator.learn(draw, _for_known_truth(tasks.kind, take(advice, part), truth), max_samples=limit)


def _empirical_errors(moments: Moments, truth: Advice) -> Tensor:
    if truth.covariance is None:
        return total_variation(Advice(moments.mean), truth).value
    covariance = moments.covariance
    usable = (moments.count > moments.dim) & is_positive_definite(covariance)
    plain = Advice(moments.mean, covariance.where(usable[:, None, None], eye_like(covariance)))
    return total_variation(plain, truth).value.where(usable, 1)


def _errors(
    estimator: EstimatorModule, tasks: Tasks, advice: Advice, index: Tensor, n: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """With the advice and without, for the tasks at ``index``. Either all of them get samples, or none does."""
    truth, advice = take(tasks.truth, index), take(advice, index)
    advised = _for_known_truth(tasks.kind, advice, truth)
    if not n.any():
        errors = total_variation(advised, truth).value
        return errors, torch.ones_like(errors)
    moments = Moments.simulate(n, *truth, generator=generator)
    free = _empirical_errors(moments, truth)
    if estimator.method == "paper":
        # Its errors come from runs of its own.
        return torch.ones_like(free), free
    return total_variation(estimator.optimize(moments, advised), truth).value, free


def _paper_errors(
    estimator: EstimatorModule, tasks: Tasks, advice: Advice, grid: Tensor, generator: torch.Generator, memory_mb: float
) -> Tensor:
    """(sizes, tasks): the error of one run for each task, and 1 at the sizes that do not suffice for it."""
    runs = [
        (total_variation(estimate, truth).value, estimate.n_samples)
        for truth, estimate in learned(estimator, tasks, advice, generator, memory_mb)
    ]
    errors, drawn = (torch.cat(column).cpu() for column in zip(*runs, strict=True))
    if drawn.max() > grid[-1]:
        refuse_paper(estimator, tasks.dim, f"the largest size is {int(grid[-1]):,}")
    return errors.double().where(drawn <= grid[:, None], 1)


def simulated_errors(
    estimator: EstimatorModule,
    tasks: Tasks,
    advice: Advice,
    sizes: list[int],
    repeats: int,
    seed: int,
    memory_mb: float,
) -> tuple[Tensor, Tensor]:
    """The total variation to the truth, (tasks, sizes), with the advice and without."""
    if estimator.method == "paper" and sizes[-1] < paper_count(estimator, tasks.dim).testing:
        refuse_paper(estimator, tasks.dim, f"the largest size is {sizes[-1]:,}")
    require_affordable(estimator, tasks.dim, repeats * len(tasks))
    grid = torch.tensor(sizes, device="cpu")
    tasks = tasks.to(advice.mean.device)
    generator = seeded(seed, advice.mean.device)
    per_size = repeats * len(tasks)
    cells = torch.arange(len(sizes) * per_size, device="cpu")
    is_drawn = grid[cells // per_size] > 0
    batches = (part for same in (~is_drawn, is_drawn) for part in _chunks(cells[same], tasks, memory_mb) if len(part))
    parts = [_errors(estimator, tasks, advice, x % len(tasks), grid[x // per_size], generator) for x in batches]
    advised, free = (
        torch.cat(column).cpu().double().view(len(sizes), repeats, len(tasks)) for column in zip(*parts, strict=True)
    )
    if estimator.method == "paper":
        runs = [_paper_errors(estimator, tasks, advice, grid, generator, memory_mb) for _ in range(repeats)]
        advised = torch.stack(runs, 1)
    return advised.mean(1).T, free.mean(1).T
