"""The paper's lower bounds, and the hard instances behind them.

The paper proves the rates up to unknown constants. The functions take those as 1: trust the shape, not the value.
"""

import math

import torch
from torch import Tensor

from .common.checks import require_probability
from .common.tensors import portable, working_dtype

# Taken off before rounding up, so that a whole number that came out a hair too large stays itself.
_ROUNDING = 1e-9


def _check(dim: int, l1_error: float, epsilon: float) -> None:
    require_probability(epsilon, "epsilon")
    if dim < 1 or not l1_error >= 0:
        raise ValueError(f"dim must be at least 1 and l1_error at least 0, not {dim} and {l1_error}")


def mean_lower_bound(dim: int, l1_error: float, epsilon: float = 0.1) -> float:
    """min(d, Δ²/ε²) / (ε² ln(1/ε)) samples, for advice within Δ of the mean in ℓ1. The constant is unknown."""
    _check(dim, l1_error, epsilon)
    return min(dim, (l1_error / epsilon) ** 2) / (epsilon**2 * math.log(1 / epsilon))


def covariance_lower_bound(dim: int, l1_error: float, epsilon: float = 0.1) -> float:
    """min(d², Δ²/ε²) / (ε² ln(1/ε)) samples, for a whitened covariance within Δ of I. The constant is unknown."""
    _check(dim, l1_error, epsilon)
    return mean_lower_bound(dim**2, l1_error, epsilon)


def sign_codes(
    n_instances: int, dim: int, l1_error: float, epsilon: float = 0.1, *, generator: torch.Generator | None = None
) -> Tensor:
    """Hard means (n_instances, d) for the advice 0: ±Δ/k on the first k = min(d, ⌈Δ²/ε²⌉) coordinates.

    The signs are random. Two such words differ in a quarter of their places or more except with probability e^(−k/8).
    """
    _check(dim, l1_error, epsilon)
    device = torch.device("cpu") if generator is None else generator.device
    dtype = working_dtype(device)
    support = max(min(dim, math.ceil((l1_error / epsilon) ** 2 - _ROUNDING)), 1)
    signs = 2 * torch.randint(2, (n_instances, support), generator=generator, dtype=dtype, device=device) - 1
    return torch.nn.functional.pad(signs * l1_error / support, (0, dim - support))


def block_rotations(
    n_instances: int, dim: int, l1_error: float, epsilon: float = 0.1, *, generator: torch.Generator | None = None
) -> Tensor:
    """Hard covariances (n_instances, d, d) for the advice I, within Δ of it in ℓ1.

    Each diagonal block of size p is I + μ U Uᵀ, for a random p × p/10 matrix U with orthonormal columns and
    μ = (Δ/d) √(10/p). p is the multiple of 10 that divides d and is nearest to 10 Δ² / (ε² d).
    """
    _check(dim, l1_error, epsilon)
    if dim % 10:
        raise ValueError(f"block rotations need a dimension that is a multiple of 10, not {dim}")
    device = torch.device("cpu") if generator is None else generator.device
    dtype = working_dtype(device)
    ideal = 10 * (l1_error / epsilon) ** 2 / dim
    size = min((p for p in range(10, dim + 1, 10) if dim % p == 0), key=lambda p: abs(p - min(ideal, dim)))
    shape = (n_instances, dim // size, size, size // 10)
    columns = portable(torch.linalg.qr, torch.randn(shape, generator=generator, dtype=dtype, device=device)).Q
    blocks = l1_error / dim * math.sqrt(10 / size) * columns @ columns.mT
    offset = torch.diag_embed(blocks.permute(0, 2, 3, 1)).permute(0, 3, 1, 4, 2).reshape(n_instances, dim, dim)
    return offset + torch.eye(dim, dtype=dtype, device=device)
