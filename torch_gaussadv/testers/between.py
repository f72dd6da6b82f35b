"""Distances between two known Gaussians in float64, with the rounding errors that a certificate must allow for."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.linalg import diagonal, matvec
from ..common.tensors import exact
from ..gaussians.covariance import Full
from ..gaussians.distances import largest_tv
from ..gaussians.gaussian import Gaussian
from ..gaussians.overlap import ACCURACY, spectrum, tv_of_spectrum

# The rounding errors of a distance, in units of √d · eps times the condition of a matrix.
_ROUNDING = 4


class Range(NamedTuple):
    low: Tensor
    high: Tensor


def rounding_allowance(dim: int, condition: Tensor) -> Tensor:
    """For a distance from a Gaussian of that ``condition``: the sum of its variances times its precisions."""
    return _ROUNDING * math.sqrt(dim) * torch.finfo(condition.dtype).eps * condition


def _rounding_error(covariance: Full) -> Tensor:
    """Near singular matrices the sums lose their digits; ∞ where it is singular."""
    condition = (covariance.variance * diagonal(covariance.precision)).sum(-1)
    return rounding_allowance(covariance.matrix.shape[-1], condition).where(covariance.definite, math.inf)


def _log_ratio(first: Full, second: Full) -> Tensor:
    """Of their determinants, column by column, so that the columns' units cost no digits."""
    return 2 * (diagonal(first.factor) / diagonal(second.factor)).log().sum(-1)


def gaussian_kl(first: Gaussian[Full], second: Gaussian[Full], scale: Tensor) -> Tensor:
    """KL(first ‖ second), rounded up; ∞ where either is singular. ``scale`` multiplies the first covariance."""
    covariance, reference = first.covariance, second.covariance
    dim = covariance.matrix.shape[-1]
    shift = first.mean - second.mean
    total = scale * (reference.precision * covariance.matrix).sum((-2, -1)) - dim * (1 + scale.log())
    total = total + _log_ratio(reference, covariance)
    total = total + (matvec(reference.precision, shift) * shift).sum(-1)
    total = total.clamp_min(0) + _rounding_error(reference) * total.clamp_min(1)
    return (total / 2).where(covariance.definite & total.isfinite(), math.inf)


def bhattacharyya(first: Gaussian[Full], second: Gaussian[Full]) -> Range:
    """−ln ∫ √(pq); anything from 0 to ∞ where either is singular."""
    average = Full(torch.lerp(first.covariance.matrix, second.covariance.matrix, 0.5))
    logs = (_log_ratio(average, first.covariance) + _log_ratio(average, second.covariance)) / 2
    distance = logs / 2 + average.mahalanobis((first.mean - second.mean)[..., None, :])[..., 0] / 8
    error = (_rounding_error(first.covariance) + _rounding_error(second.covariance)).where(average.definite, math.inf)
    return Range((distance - error).nan_to_num(0).clamp_min(0), (distance.clamp_min(0) + error).nan_to_num(math.inf))


def gaussian_tv(first: Gaussian[Full], second: Gaussian[Full]) -> Tensor:
    """The total variation, rounded up."""
    factor = second.covariance.factor
    shift, root = (
        torch.linalg.solve_triangular(factor, x, upper=False)
        for x in ((first.mean - second.mean)[..., None], first.covariance.factor)
    )
    value = tv_of_spectrum(*spectrum(shift[..., 0], root.nan_to_num()))
    return value * (1 + ACCURACY) + _rounding_error(first.covariance) + _rounding_error(second.covariance)


def rounding_cost(gaussian: Gaussian, rounded: Gaussian) -> Tensor:
    """A bound on the total variation that rounding a Gaussian has moved it by; 0 if nothing changed.

    It is taken from the change itself, since a distance between the two would be lost in its own rounding errors.
    """
    before, after = gaussian.map(exact).full(), rounded.map(exact).full()
    reference = before.covariance
    # Factors read the lower triangle alone.
    change = (after.covariance.matrix - reference.matrix).tril()
    change = change + change.tril(-1).mT
    half = torch.linalg.solve_triangular(reference.factor, change, upper=False)
    size = reference.mahalanobis(half).sum(-1)
    shift = reference.mahalanobis((after.mean - before.mean)[..., None, :])[..., 0]
    margin = (1 + _rounding_error(reference)).square()
    # No eigenvalue of the whitened change is below −√size. docs/proofs.md derives the distance from that.
    least = (1 - (margin * size).sqrt()).clamp_min(0)
    distance = margin * (size / (16 * least**1.5) + shift / (8 * least))
    return largest_tv(distance).where(size + shift != 0, 0)
