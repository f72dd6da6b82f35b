"""What the covariance algorithm learns first: the range of the truth, and the span of its eigenvalues."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.checks import require_probability
from ..common.linalg import diagonal, eigenvalues, eye_like, leading_basis
from ..common.tensors import exact, full_precision, precise, result_dtype
from ..testers.covariance_bounds import spectral_floor
from ..testers.subspace import find_subspace
from .stream import read_rows


class Preconditioning(NamedTuple):
    """With probability 1 − δ, Σ ⪰ ``floor`` · I and no variance of Σ exceeds ``ceiling``. Both have shape (...)."""

    floor: Tensor
    ceiling: Tensor


def pilot_samples(dim: int, delta: float) -> int:
    """Enough for a floor within about 40% of the least eigenvalue; next to the tester's needs it is nothing."""
    return math.ceil(100 * (dim + 2 * math.log(2 / delta)))


@full_precision
@torch.no_grad()
def precondition(samples: Any, delta: float) -> Preconditioning:
    """The corrected preconditioning, from rows (..., n, d) of N(0, Σ): scalars, which leave the advice intact."""
    require_probability(delta, "delta")
    rows = precise(read_rows(samples))
    n, dim = rows.shape[-2:]
    if n == 0:
        raise ValueError("there are no samples (n = 0)")
    sample = rows.mT @ rows / n
    floor = spectral_floor(eigenvalues(sample)[..., 0].clamp_min(0), sample.new_full((), n), dim, delta / 2)
    # Laurent and Massart's lower tail of χ², for each of the d variances.
    shortfall = max(1 - 2 * math.sqrt(math.log(2 * dim / delta) / n), 0)
    return Preconditioning(floor, diagonal(sample).amax(-1) / shortfall)


@full_precision
@torch.no_grad()
def reduce_to_subspace(samples: Any) -> tuple[Tensor, Tensor]:
    """The rank (...) of Σ and the orthogonal projector (..., d, d) onto its range, from n > d rows of N(0, Σ)."""
    rows = read_rows(samples)
    n, dim = rows.shape[-2:]
    if n <= dim:
        raise ValueError(
            f"finding the subspace needs more samples than coordinates, but the shape is {tuple(rows.shape)}"
        )
    rank, span = find_range(rows, torch.zeros_like(rows[..., 0, :]), result_dtype(rows))
    return rank, projector_onto(span, rank)


def find_range(rows: Tensor, mean: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """``find_subspace`` for zero-mean rows that were stored in ``dtype`` around ``mean``."""
    scatter = exact(rows).mT @ exact(rows)
    rank, span = find_subspace(scatter, exact(mean), scatter.new_full(scatter.shape[:-2], rows.shape[-2]), dtype)
    return rank.to(rows.device), (eye_like(scatter) if span is None else span).to(dtype).to(rows.device)


def projector_onto(span: Tensor, rank: Tensor) -> Tensor:
    """The orthogonal projector onto the first ``rank`` columns of ``span``."""
    basis = leading_basis(span, rank)
    return basis @ basis.mT
