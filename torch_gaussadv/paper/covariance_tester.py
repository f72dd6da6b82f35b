"""TolerantZMGCT: the tolerant tester for the covariance of a zero-mean Gaussian, and its statistic T_n."""

import math
from typing import Any

import torch
from torch import Tensor

from ..common.linalg import diagonal
from ..common.tensors import full_precision, precise, result_dtype
from .stream import read_rows
from .voting import Verdict, majority, require_tolerances, voting_rounds


def power_sums(rows: Any) -> Tensor:
    """(..., 2, d, d): the sums of x_i x_j and of x_i² x_j². They add over chunks, and give T_n on any block."""
    rows = precise(read_rows(rows))
    squares = rows.square()
    return torch.stack([rows.mT @ rows, squares.mT @ squares], -3)


def tn_from_sums(second: Tensor, fourth: Tensor, n: int) -> Tensor:
    pairs = (second.square() - fourth).sum((-2, -1)) / (n * (n - 1))
    return pairs - 2 * diagonal(second).sum(-1) / n + second.shape[-1]


@full_precision
def statistic_tn(samples: Any) -> Tensor:
    """T_n of rows (..., n, d), the unbiased estimate of ‖Σ − I‖_F², in O(n d²) time."""
    rows = read_rows(samples)
    if rows.shape[-2] < 2:
        raise ValueError(f"T_n needs at least 2 samples, but the shape is {tuple(rows.shape)}")
    second, fourth = power_sums(rows).unbind(-3)
    return tn_from_sums(second, fourth, rows.shape[-2]).to(result_dtype(rows))


def covariance_tester_size(dim: int, epsilon1: float, epsilon2: float, delta: float) -> tuple[int, int]:
    """The samples per round, and the rounds."""
    require_tolerances(epsilon1, epsilon2)
    gap = epsilon2**2 - epsilon1**2
    n = math.ceil(3200 * dim * max(1 / epsilon1**2, (epsilon1**2 / gap) ** 2, 2 * (epsilon2 / gap) ** 2))
    n = max(n, 2)
    # Cantelli's inequality with a bound on the variance of T_n. The worst case is ‖Σ − I‖_F = ε₂.
    variance = 8 * (math.sqrt(dim) + epsilon2) ** 4 / (n * (n - 1)) + 8 * ((1 + epsilon2) * epsilon2) ** 2 / n
    return n, voting_rounds(variance / (variance + (gap / 2) ** 2), delta)


@full_precision
def tolerant_zmgct(samples: Any, epsilon1: float, epsilon2: float, delta: float) -> Tensor:
    """Test rows (..., m, d) of N(0, Σ). With probability 1 − δ: accept ‖Σ − I‖_F ≤ ε₁, and reject ≥ ε₂.

    It returns ``Verdict`` codes. Compare them with ``==``, since ``ACCEPT`` is 0.
    """
    rows = read_rows(samples)
    n, rounds = covariance_tester_size(rows.shape[-1], epsilon1, epsilon2, delta)
    if rows.shape[-2] < n * rounds:
        return torch.full(rows.shape[:-2], Verdict.TOO_FEW_SAMPLES, device=rows.device)
    return majority(
        statistic_tn(rows[..., : n * rounds, :].unflatten(-2, (rounds, n))) <= (epsilon1**2 + epsilon2**2) / 2
    )
