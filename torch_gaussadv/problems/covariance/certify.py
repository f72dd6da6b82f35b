"""Test a candidate that was fixed before the rows were seen; and certify a result that has seen them, through anchors
whose own error can be bounded. All bounds take float64."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from ...common.tensors import exact
from ...data.moments import Moments
from ...data.rows import Rows
from ...data.sums import Sums
from ...gaussians.covariance import Full
from ...gaussians.distances import largest_tv
from ...gaussians.gaussian import Gaussian
from ...optimizers.columns import LogVariances
from ...optimizers.covariance_blend import Blend
from ...optimizers.entrywise import fit_sparse, standardize
from ...optimizers.residuals import Residuals
from ...testers.balls import distance_through_balls
from ...testers.between import bhattacharyya, gaussian_kl, gaussian_tv
from ...testers.covariance_bounds import candidate_bound, covariance_l1_bound, empirical_tv_bound
from ...testers.pivot import n_parameters

# Balls are not intersected where each reaches past this squared length, which is a total variation of 0.97.
_LARGEST_RADIUS = 1.5


class Ball(NamedTuple):
    """The truth is within a Bhattacharyya distance of ``radius`` from the ``anchor``."""

    anchor: Gaussian[Full]
    radius: Tensor


def bound_fixed(sums: Sums, candidate: Gaussian[Full], size: Tensor, delta: float) -> Tensor:
    """On a fixed candidate's Bhattacharyya distance from the truth. ``renyi_bound`` gives each mean's ``size``."""
    kl = gaussian_kl(sums.empirical, candidate, sums.n / size)
    return candidate_bound(kl, sums.dof, size, sums.mean.shape[-1], delta)


def bound_l1(whitened: Sums, with_mean: bool, delta: float, singular: bool = False) -> Tensor:
    """On the ℓ1 error of the advice that has ``whitened`` the rows. ``with_mean`` adds its mean's, at δ/2 each."""
    bound, variance = covariance_l1_bound(whitened.scatter, whitened.dof, delta / (1 + with_mean), singular)
    if not with_mean:
        return bound
    quantile = -float(special.ndtri(delta / 4 / variance.shape[-1]))
    return bound + (whitened.mean.abs() + quantile * (variance / whitened.n[..., None]).sqrt()).sum(-1)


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

    radii = squared_lengths([ball.radius for ball in balls])
    useful = radii.amin(-1) * unit < _LARGEST_RADIUS
    if not useful.any():
        return torch.ones_like(unit)
    anchors = [ball.anchor for ball in balls]
    length = distance_through_balls(
        radii=radii,
        to_point=squared_lengths([bhattacharyya(anchor, result).high for anchor in anchors]),
        between=squared_lengths([bhattacharyya(*pair).low for pair in itertools.combinations(anchors, 2)]),
    )
    return largest_tv(-(-length.square() * unit / 2).log1p()).where(useful, 1)


def half_fits(halves: Moments, sums: Sums, advised: Full, centred: bool) -> Tensor:
    """A covariance from each of two ``halves`` with those ``sums``. It reads neither where they lie nor a trust.

    The blend costs two more fits. With fewer rows than parameters only its sparse candidate could be certified anyway.
    """
    many = (halves.count.sum(0) > n_parameters(halves.dim, with_mean=True))[..., None, None]
    n_many = int(many.sum())
    fits = []
    if n_many:
        fits.append(Blend(Residuals.of(Rows.pooled(halves), advised, centred)[0], advised).covariance.dense())
    if not 0 < n_many == many.numel():
        correlation, variances = standardize(advised.whiten_scatter(sums.sample))
        logs = LogVariances.of(variances, sums.dof[..., None], variances.new_ones(1))
        fits.append(advised.restore_scatter(fit_sparse(correlation, logs, sums.dof)[0]))
    return exact(fits[0].where(many, fits[-1]))


def shrinkage(squares: Tensor, dof: Tensor, dim: int, mean_shift: Tensor) -> Tensor:
    """How far the result moved from the empirical estimate, as a share of that estimate's noise.

    ``squares`` is ‖S − I‖² for the sample covariance S as the result whitens it.
    """
    return ((exact(squares) * dof / 2 + exact(mean_shift)) / (dim * (dim + 1) / 2)).where(dof > 0, math.inf)
