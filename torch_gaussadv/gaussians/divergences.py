"""KL divergence and total variation between Gaussians."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Independent, MultivariateNormal, Normal

from ..common.checks import require, require_finite
from ..common.labels import Labels, column_labels, find_order
from ..common.linalg import eye_like, log_determinant, matvec
from ..common.tensors import as_tensor, exact, full_precision, place, precise, read_aligned, result_dtype
from .covariance import Covariance, Diagonal, Full
from .distances import tv_of_shift
from .gaussian import Gaussian
from .overlap import ACCURACY, spectrum, tv_of_spectrum


class TotalVariation(NamedTuple):
    """Per problem: the ``value``, and an ``upper_bound`` that allows for the integral's error.

    There is no sampling error, so ``standard_error`` is 0 and ``exact`` is true.
    """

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


@full_precision
def total_variation(p: Any, q: Any, *, n_draws: int = 4096, generator: torch.Generator | None = None) -> TotalVariation:
    """The total variation between two Gaussians, given as for ``kl_divergence``. It carries no gradient.

    It is integrated numerically, to within 10⁻⁵ of itself. Nothing is drawn: ``n_draws`` and ``generator`` are ignored.
    """
    relative = _relative(p, q)
    shift, spread = exact(relative.shift), exact(relative.spread)
    if relative.diagonal and (spread == 1).all():
        value = tv_of_shift(shift.norm(dim=-1)) * spread[..., 0]
    else:
        value = tv_of_spectrum(*((shift, spread) if relative.diagonal else spectrum(shift, spread)))
    upper_bound = (value * (1 + ACCURACY)).clamp_max(1)
    value, upper_bound = (x.to(relative.dtype).to(relative.shift.device) for x in (value, upper_bound))
    return TotalVariation(value, torch.zeros_like(value), upper_bound, torch.ones_like(value, dtype=torch.bool))
