"""TolerantIGMT: the tolerant tester for the mean of an isotropic Gaussian."""

import math
from typing import Any

import torch
from scipy import stats
from torch import Tensor

from ..common.tensors import full_precision, precise
from .stream import read_rows
from .voting import Verdict, majority, require_tolerances, voting_rounds


def threshold(dim: Any, n: Any, near: Any, far: Any) -> Any:
    return dim + n * (near**2 + far**2) / 2


def mean_tester_size(dim: int, epsilon1: float, epsilon2: float, delta: float) -> tuple[int, int]:
    """The samples per round, and the rounds."""
    require_tolerances(epsilon1, epsilon2)
    n = math.ceil(16 * math.sqrt(dim) / (epsilon2**2 - epsilon1**2))
    cut = threshold(dim, n, epsilon1, epsilon2)
    error = max(stats.ncx2.sf(cut, dim, n * epsilon1**2), stats.ncx2.cdf(cut, dim, n * epsilon2**2))
    return n, voting_rounds(error, delta)


@full_precision
def tolerant_igmt(samples: Any, epsilon1: float, epsilon2: float, delta: float) -> Tensor:
    """Test rows (..., m, d) of N(μ, I). With probability 1 − δ: accept ‖μ‖₂ ≤ ε₁, and reject ≥ ε₂.

    It returns ``Verdict`` codes. Compare them with ``==``, since ``ACCEPT`` is 0.
    """
    rows = read_rows(samples)
    n, rounds = mean_tester_size(rows.shape[-1], epsilon1, epsilon2, delta)
    if rows.shape[-2] < n * rounds:
        return torch.full(rows.shape[:-2], Verdict.TOO_FEW_SAMPLES, device=rows.device)
    sums = precise(rows[..., : n * rounds, :]).unflatten(-2, (rounds, n)).sum(-2)
    return majority(sums.square().sum(-1) / n <= threshold(rows.shape[-1], n, epsilon1, epsilon2))
