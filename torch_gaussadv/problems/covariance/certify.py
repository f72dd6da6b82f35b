"""Certify: bound the error of a result that has seen the rows, through anchors whose own error can be bounded."""

import math

from torch import Tensor

from ...common.linalg import outer
from ...common.tensors import exact
from ...gaussians.covariance import Full
from ...gaussians.distances import pinsker
from ...gaussians.gaussian import Gaussian
from ...optimizers.sparse import sparse_candidate
from ...testers.covariance_bounds import empirical_tv_bound, gaussian_kl
from .reduce import Sums


def through_empirical(total: Sums, result: Gaussian[Full], level: float) -> Tensor:
    own = empirical_tv_bound(total.dof, total.n, total.mean.shape[-1], level)
    return own + pinsker(gaussian_kl(total.unscaled, result, total.n))


def through_anchor(anchor: Gaussian[Full], anchor_bound: Tensor, result: Gaussian[Full]) -> Tensor:
    """The triangle inequality."""
    return anchor_bound + pinsker(gaussian_kl(anchor, result))


def half_fit(sums: Sums, advised: Full) -> Full:
    """The sparse candidate needs no folds of its own, and is the one that can beat both other anchors."""
    correlation, deviations = sparse_candidate(advised.whiten_scatter(sums.covariance(sums.dof)), sums.dof)
    return Full(exact(advised.restore_scatter(correlation * outer(deviations))))


def shrinkage(total: Sums, result: Full, mean_shift: Tensor) -> Tensor:
    """How far the result moved from the empirical estimate, as a share of that estimate's noise."""
    dim = total.mean.shape[-1]
    offset = result.precision @ (total.covariance(total.dof) - result.matrix)
    moved = (offset * offset.mT).sum((-2, -1)) * total.dof / 2
    return ((moved + exact(mean_shift)) / (dim * (dim + 1) / 2)).where(total.dof > 0, math.inf)
