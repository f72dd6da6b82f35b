"""TestAndOptimizeCovariance as published. docs/proofs.md derives the sample counts that the paper leaves open."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..common.codes import Outcome
from ..common.linalg import eye_like
from ..common.seeding import seeded
from ..common.tensors import precise
from ..data.rows import Rows
from ..estimate import Estimate
from ..gaussians.covariance import Full
from ..gaussians.gaussian import Gaussian
from ..learning.schedule import least_count
from ..problems.covariance.problem import CovarianceProblem
from ..problems.problem import AdviceBounds
from ..problems.results import unaccept
from ..projections.sdp import project_covariance
from ..testers.between import rounding_cost
from ..testers.covariance_bounds import empirical_kl_bound
from ..testers.mean_bounds import noise_radius
from .approx_l1 import L1Status
from .preconditioning import find_range, pilot_samples, precondition, projector_onto
from .settings import SampleCount, Settings
from .stream import Take, prefix_totals, read_rows
from .vectorized_approx_l1 import vectorized_approx_l1_on_stream, vectorized_approx_l1_samples

# The proof of early termination needs ε ≤ ½, and a smaller ε is always safe.
LARGEST_EPSILON = 0.5
# Where floor² / ceiling is worse than this at the largest radius, the SDP gives way to the empirical estimate.
# That fixes the most that a run can draw before it starts.
_WORST_CONDITIONING = 0.25


def sdp_samples(radius: Any, floor: Any, ceiling: Any, dim: int, epsilon: float, delta: float) -> Any:
    """Zero-mean samples with which the SDP is within KL ε² with probability 1 − δ; of order r² ln(d/δ) / ε⁴."""
    deviation = 2 * floor**2 * epsilon**2 / (radius * ceiling)
    return math.log(2 * dim**2 / delta) * (((1 + 2 * deviation) ** 0.5 + 1) / deviation) ** 2


def optimize_covariance(sample: Tensor, radius: Any, floor: Any, solver: str = "native") -> Tensor:
    """argmin Σ ‖A − yᵢ yᵢᵀ‖_F² under the paper's constraints, which depends only on the ``sample`` covariance.

    That is a matrix (..., d, d), and not the rows.
    """
    return project_covariance(sample, radius, floor, solver)


@functools.lru_cache(maxsize=64)
def _fixed_counts(dim: int, epsilon: float, delta: float) -> tuple[int, int, int]:
    """Zero-mean samples for the mean's share of the KL, for the empirical covariance, and at most for the SDP."""

    def enough(n: int) -> bool:
        count = torch.tensor(n, dtype=torch.float64, device="cpu")
        return n >= dim and bool(empirical_kl_bound(count, count, dim, delta / 4) <= epsilon**2)

    for_mean = math.ceil((1 + epsilon) * noise_radius(dim, delta / 4) ** 2 / (2 * epsilon**2))
    most = sdp_samples(epsilon * dim, 1, 1 / _WORST_CONDITIONING, dim, epsilon, delta / 4)
    return for_mean, least_count(enough), math.ceil(most)


def covariance_samples(
    dim: int, epsilon: float, delta: float, settings: Settings | None = None, assume_centered: bool = False
) -> SampleCount:
    """The rows that the paper's TestAndOptimizeCovariance draws.

    Unless the mean is known to be zero, each zero-mean sample costs two rows.
    """
    epsilon = min(epsilon, LARGEST_EPSILON)
    rows = 1 if assume_centered else 2
    search = (settings or Settings()).for_covariance(dim, epsilon)
    testing = pilot_samples(dim, delta / 4) + vectorized_approx_l1_samples(dim, delta / 4, *search)
    return SampleCount(rows * testing, rows * (testing + max(_fixed_counts(dim, epsilon, delta))))


def second_stage_covariance(
    radius: Tensor, status: Tensor, floor: Any, ceiling: Any, dim: int, epsilon: float, delta: float
) -> tuple[Tensor, Tensor]:
    """The ``Outcome`` that VectorizedApproxL1's answer leads to, and the further zero-mean samples that it takes."""
    for_mean, empirical, most = _fixed_counts(dim, epsilon, delta)
    sdp = sdp_samples(radius, floor, ceiling, dim, epsilon, delta / 4).ceil()
    refine = (status == L1Status.BOUND) & (radius < epsilon * dim) & (sdp <= most)
    outcome = torch.where(refine, int(Outcome.REFINED), int(Outcome.DISCARDED))
    counts = sdp.where(refine, empirical).long().masked_fill(status == L1Status.OK, 0).clamp_min(for_mean)
    return outcome.masked_fill(status == L1Status.OK, int(Outcome.ACCEPTED)), counts


def _pair_up(take: Take, n: int, centered: bool) -> Iterator[tuple[Tensor, Tensor]]:
    """Chunks of n zero-mean samples in all, each with the mean of the rows behind it."""
    left = None
    for chunk in take(n if centered else 2 * n):
        rows = precise(read_rows(chunk))
        if centered:
            yield rows, torch.zeros_like(rows)
            continue
        rows = rows if left is None else torch.cat([left, rows], -2)
        even = rows.shape[-2] // 2 * 2
        first, second = rows[..., 0:even:2, :], rows[..., 1:even:2, :]
        left = rows[..., even:, :]
        yield (first - second) / math.sqrt(2), (first + second) / 2


def run_covariance(problem: CovarianceProblem, settings: Settings, take: Take, first: Rows) -> Estimate:
    """A quarter of δ each goes to the preconditioning, the search, the covariance and the mean."""
    options = problem.options
    advised = problem.advice.dense_form
    epsilon = min(options.epsilon, LARGEST_EPSILON)
    delta = options.delta
    dim = advised.shape[-1]
    pairs = functools.partial(_pair_up, take, centered=options.assume_centered)

    pilot, centres = (
        torch.cat(parts, -2).detach() for parts in zip(*pairs(pilot_samples(dim, delta / 4)), strict=True)
    )
    # The rank is judged before whitening, where the size of the rows' rounding errors is known.
    rank, span = find_range(pilot, centres.mean(-2), first.dtype)
    pilot = advised.whiten(pilot).detach()
    projector = projector_onto(advised.whiten(precise(span).mT).detach().mT, rank)
    singular = bool((rank < dim).any())
    generator = seeded(0, pilot.device)

    def fill(rows: Tensor) -> Tensor:
        # Unit noise where the truth has none makes a problem of full rank in the same coordinates, whatever each
        # problem's rank is. Projecting the answer back cannot increase its total variation.
        if not singular:
            return rows
        noise = torch.randn(rows.shape, generator=generator, dtype=rows.dtype, device=rows.device)
        return rows + noise @ (eye_like(projector) - projector)

    def whitened(n: int) -> Iterator[Tensor]:
        return (fill(advised.whiten(rows)) for rows, _ in pairs(n))

    def summarize(pair: tuple[Tensor, Tensor]) -> Tensor:
        rows = fill(advised.whiten(pair[0]))
        return torch.cat([rows.mT @ rows, pair[1].sum(-2, keepdim=True).expand(*rows.shape[:-2], 1, dim)], -2)

    floor, ceiling = precondition(fill(pilot), delta / 4)
    floor = floor.clamp_max(1)
    status, radius, _ = vectorized_approx_l1_on_stream(
        whitened, dim, epsilon, delta / 4, *settings.for_covariance(dim, epsilon)
    )
    outcome, counts = second_stage_covariance(radius, status, floor, ceiling, dim, epsilon, delta)
    averages = prefix_totals(pairs, counts, summarize, 2) / counts[..., None, None]
    exact_mean = averages[..., -1, :]
    sample = averages[..., :-1, :]

    refined, accepted = outcome == Outcome.REFINED, outcome == Outcome.ACCEPTED
    if refined.any():
        solved = optimize_covariance(sample[refined], radius[refined], floor[refined], options.solver)
        sample = sample.masked_scatter(refined[..., None, None], solved)
    sample = sample.where(~accepted[..., None, None], eye_like(sample))
    covariance = advised.restore_scatter(projector @ sample @ projector if singular else sample)
    fitted = Gaussian(exact_mean, Full(covariance))
    result = fitted.rounded(first.dtype)
    # The mean's count has a factor 1 + ε to spare, which leaves room for rounding the result.
    rounding = rounding_cost(fitted, result).to(radius)
    bound = (epsilon * math.sqrt((2 + epsilon) / (2 + 2 * epsilon)) + rounding).clamp_min(epsilon).where(rank == dim, 1)
    certified = (rank == dim) & ~advised.repaired & (options.kind == "covariance")
    testing = covariance_samples(dim, epsilon, delta, settings, options.assume_centered).testing
    advice_bounds = AdviceBounds(
        problem.report(first, bound.where(accepted & certified, 1), 1),
        problem.report(first, radius.where(certified, math.inf)),
    )
    estimate = problem.assemble(first, result, bound, advice_bounds, unaccept(outcome, ~certified))
    n_samples, batch = testing + counts * (1 if options.assume_centered else 2), estimate.rank.shape
    return replace(estimate, n_samples=n_samples.expand(batch), rank=rank.expand(batch), _span=span)
