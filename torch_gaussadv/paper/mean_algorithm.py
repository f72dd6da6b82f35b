"""TestAndOptimizeMean as published."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..common.codes import Outcome
from ..data.rows import Rows
from ..estimate import Estimate
from ..gaussians.distances import tv_of_shift
from ..gaussians.gaussian import Gaussian
from ..learning.schedule import ROUNDING_SHARE, advice_free_samples
from ..problems.mean import MeanProblem
from ..problems.problem import AdviceBounds
from ..projections.l1_ball import project_l1_ball
from .approx_l1 import L1Status, approx_l1_on_stream, approx_l1_samples
from .settings import SampleCount, Settings
from .stream import Take, prefix_totals, row_sum


def lasso_samples(radius: Tensor | float, dim: int, epsilon: float, delta: float) -> Tensor | float:
    """2 r² ln(2d/δ) / ε⁴: with these, the LASSO within ℓ1 radius r is within ε with probability 1 − δ."""
    return 2 * radius**2 * math.log(2 * dim / delta) / epsilon**4


def optimize_mean(mean: Tensor, radius: Tensor | float) -> Tensor:
    """argmin Σ ‖yᵢ − β‖² over ‖β‖₁ ≤ r, which depends on the samples only through their ``mean`` (..., d)."""
    return project_l1_ball(mean, radius)


def _empirical_samples(dim: int, epsilon: float, delta: float) -> int:
    return advice_free_samples("mean", dim, epsilon * (1 - ROUNDING_SHARE), delta)


def mean_samples(dim: int, epsilon: float, delta: float, settings: Settings | None = None) -> SampleCount:
    """The samples that the paper's TestAndOptimizeMean draws."""
    testing = approx_l1_samples(dim, delta / 2, *(settings or Settings()).for_mean(dim, epsilon))
    lasso = math.ceil(lasso_samples(epsilon * math.sqrt(dim), dim, epsilon, delta / 2))
    return SampleCount(testing, testing + max(lasso, _empirical_samples(dim, epsilon, delta / 2)))


def second_stage_mean(radius: Tensor, status: Tensor, dim: int, epsilon: float, delta: float) -> tuple[Tensor, Tensor]:
    """The ``Outcome`` that ApproxL1's answer leads to, and the further samples that it takes."""
    refine = (status == L1Status.BOUND) & (radius < epsilon * math.sqrt(dim))
    lasso = torch.as_tensor(lasso_samples(radius.where(refine, 0), dim, epsilon, delta / 2), device=radius.device)
    counts = lasso.ceil().long().where(refine, _empirical_samples(dim, epsilon, delta / 2))
    outcome = torch.where(refine, int(Outcome.REFINED), int(Outcome.DISCARDED))
    accepted = status == L1Status.OK
    return outcome.masked_fill(accepted, int(Outcome.ACCEPTED)), counts.masked_fill(accepted, 0)


def run_mean(problem: MeanProblem, settings: Settings, take: Take, first: Rows) -> Estimate:
    """Half of δ goes to ApproxL1 and half to the step after it. The ``first`` row shows the batch and dtype."""
    epsilon, delta = problem.options.epsilon, problem.options.delta
    dim = problem.advice.mean.shape[-1]

    def standardize(sums: Tensor, n: Tensor | int) -> Tensor:
        return problem.known.whiten_vector(sums - n * problem.advice.mean)

    status, radius, levels = approx_l1_on_stream(
        take, standardize, dim, epsilon, delta / 2, *settings.for_mean(dim, epsilon)
    )
    outcome, counts = second_stage_mean(radius, status, dim, epsilon, delta)
    mean = problem.advice.mean.expand(*counts.shape, dim)
    if counts.any():
        used = counts.where(counts > 0, counts.max())
        offset = standardize(prefix_totals(take, used, row_sum, 1), used[..., None]) / used[..., None]
        ball = radius.where(outcome == Outcome.REFINED, math.inf).masked_fill(outcome == Outcome.ACCEPTED, 0)
        mean = mean + problem.known.restore_vector(optimize_mean(offset, ball))
    result = Gaussian(mean, problem.known).rounded(first.dtype)
    # The other two branches leave more of ε over than the empirical one.
    bound = (epsilon * (1 - ROUNDING_SHARE) + problem.rounding_cost(mean, result)).clamp_min(epsilon)
    advice_bound = problem.report(first, tv_of_shift(2 * levels.norm(dim=-1)), 1)
    estimate = problem.assemble(
        first, result, bound, AdviceBounds(advice_bound, problem.report(first, radius)), outcome
    )
    return replace(
        estimate, n_samples=counts.expand_as(estimate.rank) + mean_samples(dim, epsilon, delta, settings).testing
    )
