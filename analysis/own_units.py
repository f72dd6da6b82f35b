"""Means, spreads and intervals in the table's own units, for groups too few to borrow from each other."""

from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from torch_gaussadv.common.linalg import rounding_noise
from torch_gaussadv.data.scales import SQRT, Scales
from torch_gaussadv.estimate import Estimate
from torch_gaussadv.gaussians.uncertainty import Limits

# In estimated standard deviations. A robust fit has ignored such a cell, and so must its mean.
_OUTLYING = 5
# On a logarithm, more Gaussian noise than this variance would raise a mean by a tail that no row has shown.
_MOST_ADDED = 0.5


class OwnUnits(NamedTuple):
    """Each is (groups, d).

    Attributes:
        mean: the arithmetic mean.
        deviation, expected: the standard deviation and the mean of a new row, which has the estimated spread.
        cells: the number of values behind them.
        location: on the scales, the mean that they were all taken about.
    """

    mean: Tensor
    deviation: Tensor
    expected: Tensor
    cells: Tensor
    location: Tensor


def cell_weights(rows: Tensor, weights: Tensor | None) -> Tensor:
    """Of ``rows`` (..., n, d); 0 for a gap."""
    return ~rows.isnan() * (rows.new_ones(()) if weights is None else weights[..., None])


def average(values: Tensor, weights: Tensor) -> Tensor:
    """Over the rows; NaN for a column without weight."""
    return (values * weights).where(weights > 0, 0).sum(-2) / weights.sum(-2)


def is_outlying(mapped: Tensor, estimate: Estimate) -> Tensor:
    """The cells of ``mapped`` (G, n, d) that a robust estimate has ignored."""
    return (mapped - estimate.mean[:, None]).square() > _OUTLYING**2 * estimate.variance[:, None]


def in_own_units(scales: Scales, estimate: Estimate, rows: Tensor, weights: Tensor | None, robust: bool) -> OwnUnits:
    """The arithmetic mean of the ``rows`` (G, n, d) moves on its scale as far as the advice moved their mean there."""
    centre, variance, mapped = estimate.mean, estimate.variance, scales.apply(rows)
    shares = cell_weights(rows, weights)
    cells = shares.sum(-2)
    unmapped = OwnUnits(scales.clip(centre), variance.sqrt(), scales.clip(centre), cells, centre)
    if not scales.mapped.any():
        return unmapped
    if robust:
        shares = shares * ~is_outlying(mapped, estimate)
    plain, plain_mapped = average(rows, shares), average(mapped, shares)
    # The advice took noise out of the rows' mean, and a row's scatter about the truth includes that noise.
    removed = (centre - plain_mapped).square().minimum(variance / cells)
    removed = removed.where(scales.kind == SQRT, removed.clamp_max(_MOST_ADDED))
    expected = scales.moments(centre, variance)[0]
    mean = scales.moments(scales.apply(plain) + centre - plain_mapped, removed)[0].where(plain.isfinite(), expected)
    # The scale's slope across the rows, where they differ, so that a wide estimate cannot run away with the spread.
    shown, shown_mapped = (
        average((x - y[:, None]).square(), shares) for x, y in ((rows, plain), (mapped, plain_mapped))
    )
    stretch = (shown / shown_mapped).where(shown_mapped > rounding_noise(rows) * variance, scales.slope(mean) ** -2)
    found = OwnUnits(mean, (variance * stretch).sqrt(), expected, cells, centre)
    return OwnUnits(*(x.where(scales.mapped, y) for x, y in zip(found, unmapped, strict=True)))


def own_limits(scales: Scales, estimate: Estimate, own: OwnUnits, level: float) -> Limits:
    """By Cox's method: the mean's lift over its location grows with the variance, and adds that estimate's noise.

    Few skewed rows usually show too little lift, so the interval also reaches halfway to that of a new row. The limits
    are NaN where there are too few values.
    """
    low, high = estimate.interval(level)
    centre = scales.apply(own.mean).where(scales.mapped, own.location)
    lacking = (scales.apply(own.expected) - centre).where(scales.mapped, 0) / 2
    lift = centre - own.location + lacking
    noise = float(special.ndtri((1 + level) / 2)) * lift * (2 / (own.cells + 1)).sqrt()
    low = centre - (own.location - low).clamp_min(0).hypot(noise) + lacking.clamp_max(0)
    high = centre + (high - own.location).clamp_min(0).hypot(noise) + lacking.clamp_min(0)
    known = low.isfinite() & high.isfinite()
    low, high = scales.invert(low).minimum(own.mean), scales.invert(high).maximum(own.mean)
    return Limits(low.where(known, torch.nan), high.where(known, torch.nan))
