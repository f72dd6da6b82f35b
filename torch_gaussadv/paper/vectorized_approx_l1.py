"""VectorizedApproxL1: an upper bound on ‖vec(Σ − I)‖₁ from the Frobenius norm of overlapping principal blocks."""

from typing import Any

import torch

from ..common.tensors import constant, full_precision
from .approx_l1 import L1Approximation, conclude, search_levels
from .covariance_tester import covariance_tester_size, power_sums, tn_from_sums
from .partitioning import Partitioning, random_partitioning
from .stream import Take, read_rows, running_totals, take_from


def _plan(scheme: Partitioning, delta: float, alpha: float, zeta: float) -> tuple[list[int], int]:
    """The samples of a round at each level, and the rounds."""
    levels = search_levels(alpha, zeta)
    blocks, size = scheme.blocks.shape
    sizes = [covariance_tester_size(size, x, 2 * x, delta / (blocks * len(levels))) for x in levels]
    return [n for n, _ in sizes], max(rounds for _, rounds in sizes)


def vectorized_approx_l1_samples(dim: int, delta: float, block_size: int, alpha: float, zeta: float) -> int:
    """m′(k, α, δ′): the zero-mean samples that ``vectorized_approx_l1`` reads."""
    sizes, rounds = _plan(random_partitioning(dim, block_size), delta, alpha, zeta)
    return max(sizes) * rounds


@torch.no_grad()
def vectorized_approx_l1_on_stream(
    take: Take, dim: int, epsilon: float, delta: float, block_size: int, alpha: float, zeta: float
) -> L1Approximation:
    scheme = random_partitioning(dim, block_size)
    sizes, rounds = _plan(scheme, delta, alpha, zeta)
    stops, votes = sorted(set(sizes)), []
    for _ in range(rounds):
        statistics = {}
        for n, sums in zip(stops, running_totals(take, stops, power_sums), strict=True):
            index = scheme.blocks.to(sums.device)
            second, fourth = sums[..., index[:, :, None], index[:, None, :]].unbind(-4)
            statistics[n] = tn_from_sums(second, fourth, n)
        levels = constant(search_levels(alpha, zeta), sums)
        votes.append(torch.stack([statistics[n] for n in sizes], -2) <= (levels**2 + (2 * levels) ** 2)[:, None] / 2)
    # A k × k block has k² entries, so its ℓ1 norm is at most k, not √k, times its Frobenius norm.
    return conclude(2 * torch.stack(votes).sum(0) > rounds, levels, block_size, scheme.parameters()[-1], epsilon)


@full_precision
def vectorized_approx_l1(
    samples: Any, epsilon: float, delta: float, block_size: int, alpha: float, zeta: float
) -> L1Approximation:
    """Run VectorizedApproxL1 on rows (..., m, d) of N(0, Σ). With probability 1 − δ:

    - ``FAIL`` means ‖Σ − I‖_F > ζ / 2;
    - ``OK``, the paper's early termination, means ‖Σ − I‖_F ≤ ε;
    - unless it fails, ‖vec(Σ − I)‖₁ ≤ λ ≤ 2 k (w α + 2 b ‖vec(Σ − I)‖₁), for w blocks with a cell in at most b.
    """
    rows = read_rows(samples)
    dim = rows.shape[-1]
    take = take_from(rows, vectorized_approx_l1_samples(dim, delta, block_size, alpha, zeta), "VectorizedApproxL1")
    return vectorized_approx_l1_on_stream(take, dim, epsilon, delta, block_size, alpha, zeta)
