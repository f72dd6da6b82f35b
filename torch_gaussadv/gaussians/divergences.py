"""KL divergence and total variation between Gaussians."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Independent, MultivariateNormal, Normal

from ..common.checks import require, require_finite
from ..common.linalg import eigh, eye_like, log_determinant, matvec
from ..common.tensors import as_tensor, full_precision, result_dtype, wide
from ..estimate import Estimate
from .distances import pinsker, tv_of_shift


class TotalVariation(NamedTuple):
    """Per problem: the ``value``, its ``standard_error`` (0 where ``exact``), and a proven ``upper_bound``."""

    value: Tensor
    standard_error: Tensor
    upper_bound: Tensor
    exact: Tensor


def _parameters(gaussian: Any, name: str) -> tuple[Tensor, Tensor, bool]:
    """The mean, then the covariance or its diagonal, and whether it is the diagonal."""
    if isinstance(gaussian, Estimate):
        gaussian = gaussian.distribution()
    if isinstance(gaussian, Independent) and isinstance(gaussian.base_dist, Normal):
        return gaussian.mean, gaussian.variance, True
    if isinstance(gaussian, MultivariateNormal):
        return gaussian.mean, gaussian.covariance_matrix, False
    if not (isinstance(gaussian, tuple) and len(gaussian) == 2):
        raise TypeError(f"{name} must be an Estimate, a Gaussian distribution or a pair (mean, covariance)")
    mean = as_tensor(gaussian[0], f"the mean of {name}")
    require_finite(mean, f"the mean of {name}")
    if gaussian[1] is None:
        return mean, torch.ones_like(mean), True
    covariance = as_tensor(gaussian[1], f"the covariance of {name}", mean.device)
    if covariance.shape[-2:] != mean.shape[-1:] * 2:
        raise ValueError(
            f"{name} has a mean of shape {tuple(mean.shape)} and a covariance of {tuple(covariance.shape)}"
        )
    return mean, covariance, False


def _relative(p: Any, q: Any) -> tuple[Tensor, Tensor, bool, torch.dtype]:
    """p where q is N(0, I): its mean, and its Cholesky factor or, if both are diagonal, its variances."""
    (p_mean, p_spread, p_diagonal), (q_mean, q_spread, q_diagonal) = _parameters(p, "p"), _parameters(q, "q")
    if p_mean.shape[-1] != q_mean.shape[-1]:
        raise ValueError(f"p and q differ in dimension: their means have shapes {p_mean.shape} and {q_mean.shape}")
    dtype, shift = torch.promote_types(result_dtype(p_mean), result_dtype(q_mean)), wide(p_mean) - wide(q_mean)
    if p_diagonal and q_diagonal:
        return shift / wide(q_spread).sqrt(), wide(p_spread) / wide(q_spread), True, dtype
    factors = []
    for name, spread, is_diagonal in (("p", p_spread, p_diagonal), ("q", q_spread, q_diagonal)):
        factor, info = torch.linalg.cholesky_ex(wide(torch.diag_embed(spread) if is_diagonal else spread))
        require(info == 0, f"the covariance of {name} is not positive definite{{}}")
        factors.append(factor)
    inverse = torch.linalg.solve_triangular(factors[1], eye_like(factors[1]), upper=False)
    return matvec(inverse, shift), inverse @ factors[0], False, dtype


@full_precision
def kl_divergence(p: Any, q: Any) -> Tensor:
    """KL(p ‖ q), differentiable.

    Each is an ``Estimate``, a Gaussian of ``torch.distributions``, or a pair (mean, covariance) such as ``Advice``,
    where a covariance of ``None`` is the identity.
    """
    shift, spread, is_diagonal, dtype = _relative(p, q)
    if is_diagonal:
        total = (spread - 1 - spread.log()).sum(-1)
    else:
        total = spread.square().sum((-2, -1)) - shift.shape[-1] - log_determinant(spread)
    return ((total + shift.square().sum(-1)) / 2).clamp_min(0).to(dtype)


def _one_dimension(shift: Tensor, ratio: Tensor) -> Tensor:
    """TV(N(shift, ratio), N(0, 1)) from the two points where the densities cross."""
    a, c = ratio - 1, -(shift.square() + ratio * ratio.log())
    far = -(shift + (shift.square() - a * c).sqrt().copysign(shift))
    crossings = torch.stack([far / a, c / far])
    gaps = torch.special.ndtr((crossings - shift) / ratio.sqrt()) - torch.special.ndtr(crossings)
    return (gaps[0] - gaps[1]).abs()


def _proportional(ratio: Tensor, dim: int) -> Tensor:
    """TV(N(0, ratio · I), N(0, I)) from the sphere on which the densities cross."""
    half, crossing = torch.full_like(ratio, dim / 2), dim * ratio * ratio.log() / (ratio - 1) / 2
    return (torch.special.gammainc(half, crossing) - torch.special.gammainc(half, crossing / ratio)).abs()


def _monte_carlo(shift: Tensor, ratio: Tensor, n_draws: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """TV is the mean of tanh(|ln p/q| / 2) under (p + q) / 2. The problems of a batch share their draws."""
    z = torch.randn(shift.shape[-1], n_draws, generator=generator, dtype=shift.dtype, device=shift.device)
    logs = ratio.log().sum(-1, keepdim=True)
    under_p = (ratio - 1) @ z.square() + 2 * (shift * ratio.sqrt()) @ z + shift.square().sum(-1, keepdim=True) - logs
    under_q = (
        (1 - 1 / ratio) @ z.square() + 2 * (shift / ratio) @ z - (shift.square() / ratio).sum(-1, keepdim=True) - logs
    )
    draws = ((under_p.abs() / 4).tanh() + (under_q.abs() / 4).tanh()) / 2
    return draws.mean(-1), draws.std(-1) / math.sqrt(n_draws)


@full_precision
@torch.no_grad()
def total_variation(p: Any, q: Any, *, n_draws: int = 4096, generator: torch.Generator | None = None) -> TotalVariation:
    """The total variation between two Gaussians, given as for ``kl_divergence``. It carries no gradient.

    Exact for equal covariances, for proportional ones with equal means, and for d = 1; otherwise a Monte Carlo
    estimate, from a fixed seed unless a ``generator`` is given. The bound is the lesser of Pinsker's and Hellinger's.
    """
    if n_draws < 2:
        raise ValueError(f"n_draws must be at least 2, not {n_draws}")
    shift, ratio, is_diagonal, dtype = _relative(p, q)
    if not is_diagonal:
        ratio, vectors = eigh(ratio @ ratio.mT)
        shift, ratio = matvec(vectors.mT, shift), ratio.clamp_min(torch.finfo(ratio.dtype).tiny ** 0.25)
    shift, ratio = torch.broadcast_tensors(shift, ratio)
    dim, tolerance = shift.shape[-1], torch.finfo(shift.dtype).eps ** 0.7
    equal = ((ratio - 1).abs() <= tolerance).all(-1)
    scaled = (shift == 0).all(-1) & ((ratio / ratio[..., :1] - 1).abs() <= tolerance).all(-1)
    known = equal | scaled | (dim == 1)
    formula = _one_dimension(shift[..., 0], ratio[..., 0]) if dim == 1 else _proportional(ratio[..., 0], dim)
    value = tv_of_shift(shift.norm(dim=-1)).where(equal, formula)
    if known.all():
        return TotalVariation(value.to(dtype), torch.zeros_like(value, dtype=dtype), value.to(dtype), known)

    estimate, error = _monte_carlo(shift, ratio, n_draws, generator or torch.Generator(shift.device).manual_seed(0))
    forward, backward = ratio - 1 - ratio.log() + shift**2, 1 / ratio - 1 + ratio.log() + shift**2 / ratio
    bhattacharyya = (shift**2 / (4 * (1 + ratio)) + ((1 + ratio) / (2 * ratio.sqrt())).log() / 2).sum(-1)
    bound = pinsker(forward.sum(-1).minimum(backward.sum(-1)) / 2).minimum((-(-2 * bhattacharyya).expm1()).abs().sqrt())
    parts = value.where(known, estimate.minimum(bound)), error.where(~known, 0), value.where(known, bound)
    return TotalVariation(parts[0].to(dtype), parts[1].to(dtype), parts[2].to(dtype), known)
