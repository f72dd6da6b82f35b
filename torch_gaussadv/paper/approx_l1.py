"""ApproxL1: an upper bound on ‖μ‖₁ from an exponential search for the ℓ2 norm of each block."""

import enum
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.tensors import constant, full_precision
from .mean_tester import mean_tester_size, threshold
from .partitioning import contiguous_partitioning
from .settings import ROUNDING
from .stream import Take, read_rows, row_sum, take_from, total


class L1Status(enum.IntEnum):
    """How ApproxL1 or VectorizedApproxL1 ended."""

    OK = 0
    """The advice is within ε as it is."""
    BOUND = 1
    """λ bounds the ℓ1 error."""
    FAIL = 2
    """Some block is further off than ζ / 2."""


class L1Approximation(NamedTuple):
    """``status`` codes and λ (∞ on failure) of shape (...), and the accepted level o_j of each block, (..., w)."""

    status: Tensor
    bound: Tensor
    levels: Tensor


def search_levels(alpha: float, zeta: float) -> list[float]:
    if not 0 < 2 * alpha < zeta < math.inf:
        raise ValueError(f"the search needs 0 < 2 alpha < zeta, but alpha is {alpha} and zeta {zeta}")
    return [alpha * 2**i for i in range(math.ceil(math.log2(zeta / alpha) - ROUNDING))]


def conclude(
    accepted: Tensor, levels: Tensor, weights: Tensor | float, overlap: int, epsilon: float
) -> L1Approximation:
    """From the majority verdicts (..., levels, w): each block's first accepted level, and what they add up to."""
    found = torch.where(accepted, levels[:, None], math.inf).amin(-2)
    bound = 2 * (weights * found).sum(-1)
    status = torch.where(4 * overlap * found.square().sum(-1) <= epsilon**2, int(L1Status.OK), int(L1Status.BOUND))
    return L1Approximation(status.masked_fill(bound.isinf(), int(L1Status.FAIL)), bound, found)


def _plan(dim: int, delta: float, block_size: int, alpha: float, zeta: float) -> tuple[list[list[int]], int]:
    """Per level, the samples of a round for a full block and for the last block; and the rounds."""
    levels = search_levels(alpha, zeta)
    blocks = -(-dim // block_size)
    widths = (block_size, dim - (blocks - 1) * block_size)
    sizes = [[mean_tester_size(k, x, 2 * x, delta / (blocks * len(levels))) for k in widths] for x in levels]
    return [[n for n, _ in level] for level in sizes], max(rounds for level in sizes for _, rounds in level)


def approx_l1_samples(dim: int, delta: float, block_size: int, alpha: float, zeta: float) -> int:
    """m(k, α, δ′): the samples that ``approx_l1`` reads."""
    sizes, rounds = _plan(dim, delta, block_size, alpha, zeta)
    return sizes[0][0] * rounds


@torch.no_grad()
def approx_l1_on_stream(
    take: Take, standardize: Any, dim: int, epsilon: float, delta: float, block_size: int, alpha: float, zeta: float
) -> L1Approximation:
    """``standardize(sum, n)`` turns a sum of n rows into that of the rows about the advice, whitened."""
    present = contiguous_partitioning(dim, block_size).blocks >= 0
    sizes, rounds = _plan(dim, delta, block_size, alpha, zeta)
    stops = sorted({n for level in sizes for n in level})
    votes = []
    for _ in range(rounds):
        # Every level and block reads its own prefix of the round's rows.
        steps = [b - a for a, b in zip([0, *stops], stops, strict=False)]
        sums = torch.stack([standardize(total(take, n, row_sum), n) for n in steps], -2).cumsum(-2)
        norms = torch.nn.functional.pad(sums, (0, present.numel() - dim)).unflatten(-1, present.shape).square().sum(-1)
        last = (torch.arange(len(present), device=sums.device) == len(present) - 1).long()
        n = torch.tensor(sizes, device=sums.device)[:, last]
        index = torch.searchsorted(constant(stops, n), n).expand(*norms.shape[:-2], -1, -1)
        levels = constant(search_levels(alpha, zeta), sums)
        widths = present.sum(-1).to(sums)
        votes.append(norms.gather(-2, index) / n <= threshold(widths, n, levels[:, None], 2 * levels[:, None]))
    return conclude(2 * torch.stack(votes).sum(0) > rounds, levels, widths.sqrt(), 1, epsilon)


@full_precision
def approx_l1(
    samples: Any, epsilon: float, delta: float, block_size: int, alpha: float, zeta: float
) -> L1Approximation:
    """Run ApproxL1 on rows (..., m, d) of N(μ, I). With probability 1 − δ:

    - ``FAIL`` means ‖μ‖₂ > ζ / 2;
    - ``OK`` means ‖μ‖₂ ≤ ε;
    - unless it fails, ‖μ‖₁ ≤ λ ≤ 2 √k (⌈d/k⌉ α + 2 ‖μ‖₁).
    """
    rows = read_rows(samples)
    dim = rows.shape[-1]
    contiguous_partitioning(dim, block_size)
    take = take_from(rows, approx_l1_samples(dim, delta, block_size, alpha, zeta), "ApproxL1")
    return approx_l1_on_stream(take, lambda sums, _: sums, dim, epsilon, delta, block_size, alpha, zeta)
