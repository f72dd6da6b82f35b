"""Certify: bound the error of a result that has seen the rows, through anchors whose own error can be bounded."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.linalg import outer
from ...common.tensors import exact
from ...gaussians.covariance import Full
from ...gaussians.distances import largest_tv
from ...gaussians.gaussian import Gaussian
from ...moments import Moments
from ...optimizers.covariance_blend import blend_covariance
from ...optimizers.frames import Dense
from ...optimizers.sparse import sparse_candidate
from ...sums import Sums, cross_validation_sums
from ...testers.balls import distance_through_balls
from ...testers.between import bhattacharyya, gaussian_tv
from ...testers.covariance_bounds import empirical_tv_bound
from ...testers.pivot import n_parameters


class Ball(NamedTuple):
    """The truth is within a Bhattacharyya distance of ``radius`` from the ``anchor``."""

    anchor: Gaussian[Full]
    radius: Tensor


def through_empirical(total: Sums, result: Gaussian[Full], level: float, known: Tensor | float = 1.0) -> Tensor:
    """The triangle inequality, or a bound that is ``known`` already if that is less."""
    own = empirical_tv_bound(total.dof, total.n, total.mean.shape[-1], level)
    if (own < known).any():
        own = own + gaussian_tv(total.empirical, result)
    return own.clamp_max(known)


def through_balls(balls: Sequence[Ball], result: Gaussian[Full], count: Tensor) -> Tensor:
    """The roots of densities have an inner product, in which a distance B is a squared length of 2 (1 − e^(−B))."""
    # A standard error of ``count`` rows is a squared length of this.
    unit = 1 / (4 * count)

    def squared_lengths(distances: Sequence[Tensor]) -> Tensor:
        return -2 * torch.stack(torch.broadcast_tensors(*distances), -1).neg().expm1() / unit[..., None]

    anchors = [ball.anchor for ball in balls]
    length = distance_through_balls(
        radii=squared_lengths([ball.radius for ball in balls]),
        to_point=squared_lengths([bhattacharyya(anchor, result).high for anchor in anchors]),
        between=squared_lengths([bhattacharyya(*pair).low for pair in itertools.combinations(anchors, 2)]),
    )
    return largest_tv(-(-length.square() * unit / 2).log1p())


def half_fits(halves: Moments, sums: Sums, advised: Full, centred: bool) -> Tensor:
    """A covariance from each of two ``halves`` with those ``sums``. It reads neither where they lie nor a trust.

    The blend costs two more fits. With fewer rows than parameters only its sparse candidate could be certified anyway.
    """
    many = (halves.count.sum(0) > n_parameters(halves.dim, with_mean=True))[..., None, None]
    n_many = int(many.sum())
    fits = []
    if n_many:
        folds = cross_validation_sums(halves[None], centred, n_scored=1)
        fits.append(blend_covariance(Dense(folds, Gaussian(folds.mean[-1], advised)))[0].dense())
    if not 0 < n_many == many.numel():
        correlation, deviations = sparse_candidate(advised.whiten_scatter(sums.sample), sums.dof)
        fits.append(advised.restore_scatter(correlation * outer(deviations)))
    return exact(fits[0].where(many, fits[-1]))


def shrinkage(total: Sums, result: Full, mean_shift: Tensor) -> Tensor:
    """How far the result moved from the empirical estimate, as a share of that estimate's noise."""
    dim = total.mean.shape[-1]
    offset = result.precision @ (total.sample - result.matrix)
    moved = (offset * offset.mT).sum((-2, -1)) * total.dof / 2
    return ((moved + exact(mean_shift)) / (dim * (dim + 1) / 2)).where(total.dof > 0, math.inf)
