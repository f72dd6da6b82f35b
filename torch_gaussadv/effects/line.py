"""The regression of groups' means on their advised ones, with one slope for all columns, and what it leaves."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.linalg import eye_like, positive_or, weighted_average

# Before the groups are seen, the slope is believed to be 1 with this variance.
_SLOPE_VARIANCE = 0.25
# An error's variance cannot be told from zero within this many standard errors, and is kept above it.
_STANDARD_ERRORS = 2


class Line(NamedTuple):
    """A ``slope`` (..., 1, 1) about the advice's ``centre`` (..., 1, d), and the share ``kept`` of its ``bias``."""

    slope: Tensor
    centre: Tensor
    bias: Tensor
    kept: Tensor


def shrunk_slope(change: Tensor, noise: Tensor) -> Tensor:
    """The posterior mean of a slope that was measured as 1 + ``change``, with the variance ``noise``."""
    return 1 + change * _SLOPE_VARIANCE / (_SLOPE_VARIANCE + noise)


def error_variance(excess: Tensor, noise: Tensor, dof: Tensor | int) -> Tensor:
    """Of means about their line, from the ``excess`` of their squared misses over their sampling ``noise``."""
    return (excess + excess.hypot(_STANDARD_ERRORS * noise * (2 / dof) ** 0.5)) / 2


def _total(x: Tensor) -> Tensor:
    return x.sum((-2, -1), keepdim=True)


def _squared_products(first: Tensor, second: Tensor) -> Tensor:
    """The sum of the squared inner products of all pairs of their rows, through the smaller matrices."""
    if first.shape[-2] <= first.shape[-1]:
        return _total((first @ second.mT).square())
    return _total((first.mT @ first) * (second.mT @ second))


def joint_slopes(said: Tensor, missed: Tensor, n_units: int) -> Tensor:
    """The posterior mean (k,) of a slope for each part of the advice.

    ``said`` (k, G, d) are those parts, and ``missed`` (G, d) the means less their sum; both whitened and centred.
    """
    parts = said.flatten(1)
    gram, products = parts @ parts.mT, parts @ missed.flatten()
    left = missed - (torch.linalg.pinv(gram, hermitian=True) @ products @ parts).view_as(missed)
    # The residuals' variance along the directions in which the advice varies.
    whole = said.sum(0)
    noise = (_squared_products(whole, left) / _total(whole.square()) / n_units).nan_to_num(1)
    return 1 + torch.linalg.pinv(gram + noise / _SLOPE_VARIANCE * eye_like(gram), hermitian=True) @ products


def fit_line(
    means: Tensor,
    advised: Tensor,
    members: Tensor,
    whiten: Callable[[Tensor], Tensor],
    n_units: Tensor,
    slopes: tuple[float, float],
) -> Line:
    """In whitened coordinates, and shrunk toward the advice as it is by how few the ``n_units`` (..., 1, 1) are.

    ``means`` and ``advised`` are (..., G, d), and ``members`` (..., G, 1) is 1 for the groups that count, else 0.
    The slope stays within ``slopes``.
    """
    count = _total(members).clamp_min(1)
    centre = weighted_average(members.mT, advised)
    bias = weighted_average(members.mT, means) - centre
    # About one member, so that shared advice says exactly nothing.
    apart = advised - advised.take_along_dim(members.argmax(-2, keepdim=True), -2)
    said = whiten(apart - weighted_average(members.mT, apart)) * members
    missed = whiten(means - advised - bias) * members

    size = _total(said.square())
    size = positive_or(size, 1)
    change = _total(said * missed) / size
    noise = _squared_products(said, missed - change * said) / size.square() / n_units.clamp_min(1)
    slope = shrunk_slope(change, noise).clamp(*slopes)

    noise = _total((missed + (1 - slope) * said).square()) / count / (n_units - 1).clamp_min(1)
    signal = _total(whiten(bias.expand_as(missed)).square() * members) / count
    is_seen = (signal > noise) & (count > 1)
    return Line(slope, centre, bias, (1 - noise / signal.where(is_seen, 1)) * is_seen)
