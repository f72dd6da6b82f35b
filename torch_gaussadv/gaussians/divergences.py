"""KL divergence and total variation between Gaussians."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Independent, MultivariateNormal, Normal

from ..common.checks import require, require_finite
from ..common.labels import Labels, column_labels, find_order
from ..common.linalg import eigh, eye_like, log_determinant, matvec
from ..common.seeding import normal_like, seeded
from ..common.tensors import as_tensor, full_precision, place, precise, read_aligned, result_dtype
from .covariance import Covariance, Diagonal, Full
from .distances import pinsker, tv_of_shift
from .gaussian import Gaussian


class TotalVariation(NamedTuple):
    """Per problem: the ``value``, its ``standard_error`` (0 where ``exact``), and a proven ``upper_bound``."""

    value: Tensor
    standard_error: Tensor
    upper_bound: Tensor
    exact: Tensor


class _Relative(NamedTuple):
    """p where q is N(0, I): its mean, and its Cholesky factor or, if both are ``diagonal``, its variances."""

    shift: Tensor
    spread: Tensor
    diagonal: bool
    dtype: torch.dtype


def _labels(gaussian: Any) -> Labels | None:
    parts = gaussian if isinstance(gaussian, tuple) else [gaussian]
    return next(filter(None, map(column_labels, parts)), None)


def _read(gaussian: Any, name: str) -> Gaussian[Covariance]:
    # An Estimate holds one.
    gaussian = getattr(gaussian, "gaussian", gaussian)
    if isinstance(gaussian, Gaussian):
        return gaussian
    if isinstance(gaussian, Independent) and isinstance(gaussian.base_dist, Normal):
        return Gaussian(gaussian.mean, Diagonal(gaussian.variance))
    if isinstance(gaussian, MultivariateNormal):
        return Gaussian(gaussian.mean, Full(gaussian.covariance_matrix))
    if not (isinstance(gaussian, tuple) and len(gaussian) == 2):
        raise TypeError(f"{name} must be an Estimate, a Gaussian distribution or a pair (mean, covariance)")
    mean, covariance = gaussian
    mean = as_tensor(mean, f"the mean of {name}")
    require_finite(mean, f"the mean of {name}")
    if covariance is not None:
        covariance = place(read_aligned(covariance, f"the covariance of {name}", _labels(gaussian), 2), mean.device)
        if covariance.shape[-2:] != mean.shape[-1:] * 2:
            raise ValueError(
                f"{name} has a mean of shape {tuple(mean.shape)} and a covariance of {tuple(covariance.shape)}"
            )
    return Gaussian.of((mean, covariance))


def _factor(gaussian: Gaussian, name: str) -> Tensor:
    covariance = gaussian.full().covariance
    require(covariance.definite, f"the covariance of {name} is not positive definite{{}}")
    return covariance.factor


def _relative(first: Any, second: Any) -> _Relative:
    p, q = _read(first, "p"), _read(second, "q")
    if p.mean.shape[-1] != q.mean.shape[-1]:
        raise ValueError(f"p and q differ in dimension: their means have shapes {p.mean.shape} and {q.mean.shape}")
    q = q.reordered(find_order(_labels(second), _labels(first), "q"))
    q = q.map(lambda x: place(x, p.mean.device))
    dtype = torch.promote_types(result_dtype(p.mean), result_dtype(q.mean))
    p, q = p.map(precise), q.map(precise)
    shift = p.mean - q.mean
    if isinstance(p.covariance, Diagonal) and isinstance(q.covariance, Diagonal):
        return _Relative(q.covariance.whiten_vector(shift), p.covariance.variance / q.covariance.variance, True, dtype)
    factor, reference = _factor(p, "p"), _factor(q, "q")
    inverse = torch.linalg.solve_triangular(reference, eye_like(reference), upper=False)
    return _Relative(matvec(inverse, shift), inverse @ factor, False, dtype)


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
    a = ratio - 1
    c = -(shift.square() + ratio * ratio.log())
    far = -(shift + (shift.square() - a * c).sqrt().copysign(shift))
    crossings = torch.stack([far / a, c / far])
    gaps = torch.special.ndtr((crossings - shift) / ratio.sqrt()) - torch.special.ndtr(crossings)
    return (gaps[0] - gaps[1]).abs()


def _proportional(ratio: Tensor, dim: int) -> Tensor:
    """TV(N(0, ratio · I), N(0, I)) from the sphere on which the densities cross."""
    half = torch.full_like(ratio, dim / 2)
    crossing = dim * ratio * ratio.log() / (ratio - 1) / 2
    return (torch.special.gammainc(half, crossing) - torch.special.gammainc(half, crossing / ratio)).abs()


def _monte_carlo(shift: Tensor, ratio: Tensor, n_draws: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """TV is the mean of tanh(|ln p/q| / 2) under (p + q) / 2. The problems of a batch share their draws."""
    z = normal_like(shift, (shift.shape[-1], n_draws), generator)
    logs = ratio.log().sum(-1, keepdim=True)
    under_p = (ratio - 1) @ z.square() + 2 * (shift * ratio.sqrt()) @ z + shift.square().sum(-1, keepdim=True) - logs
    under_q = (
        (1 - 1 / ratio) @ z.square() + 2 * (shift / ratio) @ z - (shift.square() / ratio).sum(-1, keepdim=True) - logs
    )
    draws = ((under_p.abs() / 4).tanh() + (under_q.abs() / 4).tanh()) / 2
    return draws.mean(-1), draws.std(-1) / math.sqrt(n_draws)


def _upper_bound(shift: Tensor, ratio: Tensor) -> Tensor:
    forward = (ratio - 1 - ratio.log() + shift**2).sum(-1) / 2
    backward = (1 / ratio - 1 + ratio.log() + shift**2 / ratio).sum(-1) / 2
    bhattacharyya = (shift**2 / (4 * (1 + ratio)) + ((1 + ratio) / (2 * ratio.sqrt())).log() / 2).sum(-1)
    hellinger = (-2 * bhattacharyya).expm1().abs().sqrt()
    return pinsker(forward.minimum(backward)).minimum(hellinger)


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
        shift = matvec(vectors.mT, shift)
        ratio = ratio.clamp_min(torch.finfo(ratio.dtype).tiny ** 0.25)
    shift, ratio = torch.broadcast_tensors(shift, ratio)
    dim = shift.shape[-1]
    tolerance = torch.finfo(shift.dtype).eps ** 0.7
    equal = ((ratio - 1).abs() <= tolerance).all(-1)
    scaled = (shift == 0).all(-1) & ((ratio / ratio[..., :1] - 1).abs() <= tolerance).all(-1)
    known = equal | scaled | (dim == 1)
    formula = _one_dimension(shift[..., 0], ratio[..., 0]) if dim == 1 else _proportional(ratio[..., 0], dim)
    value = tv_of_shift(shift.norm(dim=-1)).where(equal, formula)
    if known.all():
        return TotalVariation(value.to(dtype), torch.zeros_like(value, dtype=dtype), value.to(dtype), known)

    estimate, error = _monte_carlo(shift, ratio, n_draws, generator or seeded(0, shift.device))
    bound = _upper_bound(shift, ratio)
    return TotalVariation(
        value=value.where(known, estimate.minimum(bound)).to(dtype),
        standard_error=error.where(~known, 0).to(dtype),
        upper_bound=value.where(known, bound).to(dtype),
        exact=known,
    )
