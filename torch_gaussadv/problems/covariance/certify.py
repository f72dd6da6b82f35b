"""Certify: bound the error of a result that has seen the rows, through anchors whose own error can be bounded."""

import math
from dataclasses import replace

from torch import Tensor

from ...common.linalg import outer
from ...common.tensors import constant, exact
from ...gaussians.covariance import Full
from ...gaussians.distances import pinsker
from ...gaussians.gaussian import Gaussian
from ...moments import HALVES, Moments, require_scatter
from ...optimizers.covariance_blend import blend_covariance
from ...optimizers.frames import Dense
from ...optimizers.sparse import sparse_candidate
from ...sums import Sums, cross_validation_sums
from ...testers.covariance_bounds import empirical_tv_bound, gaussian_kl


def through_empirical(total: Sums, result: Gaussian[Full], level: float) -> Tensor:
    own = empirical_tv_bound(total.dof, total.n, total.mean.shape[-1], level)
    return own + pinsker(gaussian_kl(total.unscaled, result, total.n))


def through_anchor(anchor: Gaussian[Full], anchor_bound: Tensor, result: Gaussian[Full]) -> Tensor:
    """The triangle inequality."""
    return anchor_bound + pinsker(gaussian_kl(anchor, result))


def half_fit(moments: Moments, half: Sums, advised: Full, centred: bool) -> Full:
    """A fit on the first of ``HALVES``, whose sums are ``half``. It reads neither where they lie nor a trust.

    The blend costs a second fit. With fewer rows than parameters only its sparse candidate could be certified anyway.
    """
    many = (moments.count > moments.dim * (moments.dim + 3) / 2)[..., None, None]
    n_many = int(many.sum())
    fits = []
    if n_many:
        fits.append(_blend_on_half(moments, advised, centred))
    if not 0 < n_many == many.numel():
        correlation, deviations = sparse_candidate(advised.whiten_scatter(half.sample), half.dof)
        fits.append(advised.restore_scatter(correlation * outer(deviations)))
    return Full(exact(fits[0].where(many, fits[-1])))


def _blend_on_half(moments: Moments, advised: Full, centred: bool) -> Tensor:
    own = constant(HALVES[0], moments.fold_count)
    first = replace(
        moments,
        fold_count=moments.fold_count * own,
        fold_scatter=require_scatter(moments.fold_scatter) * own[:, None, None],
    )
    sums = cross_validation_sums(first[None], centred, n_scored=1)
    return blend_covariance(Dense(sums, Gaussian(sums.mean[-1], advised)))[0].dense()


def shrinkage(total: Sums, result: Full, mean_shift: Tensor) -> Tensor:
    """How far the result moved from the empirical estimate, as a share of that estimate's noise."""
    dim = total.mean.shape[-1]
    offset = result.precision @ (total.sample - result.matrix)
    moved = (offset * offset.mT).sum((-2, -1)) * total.dof / 2
    return ((moved + exact(mean_shift)) / (dim * (dim + 1) / 2)).where(total.dof > 0, math.inf)
