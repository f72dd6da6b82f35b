"""From an estimate on the scales to arithmetic means, spreads and intervals in the table's own units."""

from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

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
        mean: the average of the group's rows, each moved on its scale as the estimate moved their mean.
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


def in_own_units(scales: Scales, estimate: Estimate, mapped: Tensor, weights: Tensor | None, robust: bool) -> OwnUnits:
    """Duan's smearing over the residuals of the ``mapped`` rows (G, n, d), which assumes no shape for them.

    So where the advice moved nothing, the mean is the plain one.
    """
    centre, variance = estimate.mean, estimate.variance
    shares = cell_weights(mapped, weights)
    cells = shares.sum(-2)
    unmapped = OwnUnits(scales.clip(centre), variance.sqrt(), scales.clip(centre), cells, centre)
    if not scales.mapped.any():
        return unmapped
    if robust:
        shares = shares * ~is_outlying(mapped, estimate)
    unseen = shares.sum(-2) == 0
    shares = shares + unseen[:, None]
    mapped = mapped.where(~unseen[:, None], centre[:, None])
    plain = average(mapped, shares)
    residuals = (mapped - plain[:, None]).where(shares > 0, 0)
    # A step on a scale is a factor in the table's units, and costs most in an extreme group, of which others say least.
    centre = centre.lerp(plain, estimate.doubt[:, None])

    # The advice took noise out of the rows' mean, and a row's scatter about the truth includes that noise.
    removed = (centre - plain).square().minimum(variance / cells)
    removed = removed.where(scales.kind == SQRT, removed.clamp_max(_MOST_ADDED))
    mean = average(scales.moments(centre[:, None] + residuals, removed[:, None])[0], shares)

    # A new row: the residuals, narrowed to the estimated variance or filled up to it with Gaussian noise.
    shown = average(residuals.square(), shares)
    narrowed = residuals * (variance / shown).clamp_max(1).sqrt()[:, None]
    means, variances = scales.moments(centre[:, None] + narrowed, (variance - shown).clamp_min(0)[:, None])
    expected = average(means, shares)
    deviation = average(variances + (means - expected[:, None]).square(), shares).sqrt()
    smeared = OwnUnits(scales.clip(mean.where(~unseen, expected)), deviation, scales.clip(expected), cells, centre)
    return OwnUnits(*(x.where(scales.mapped, y) for x, y in zip(smeared, unmapped, strict=True)))


class Margins(NamedTuple):
    """The arithmetic mean on the scales, its ``limits``, and its ``lift`` over the mean of the mapped rows."""

    centre: Tensor
    limits: Limits
    lift: Tensor


def margins(scales: Scales, estimate: Estimate, own: OwnUnits, level: float) -> Margins:
    """Cox's method: the lift grows with the variance, and adds that estimate's noise to the mean's.

    Few skewed rows usually show too little lift, so the interval also reaches halfway to that of a new row.
    """
    low, high = estimate.interval(level)
    centre = scales.apply(own.mean).where(scales.mapped, own.location)
    lacking = (scales.apply(own.expected) - centre).where(scales.mapped, 0) / 2
    lift = centre - own.location + lacking
    noise = float(special.ndtri((1 + level) / 2)) * lift * (2 / (own.cells + 1)).sqrt()
    below = (own.location - low).clamp_min(0).hypot(noise) - lacking.clamp_max(0)
    above = (high - own.location).clamp_min(0).hypot(noise) + lacking.clamp_min(0)
    return Margins(centre, Limits(centre - below, centre + above), lift)


def own_limits(scales: Scales, estimate: Estimate, own: OwnUnits, level: float) -> Limits:
    """NaN where there are too few values for an interval."""
    low, high = margins(scales, estimate, own, level).limits
    known = low.isfinite() & high.isfinite()
    low, high = scales.invert(low).minimum(own.mean), scales.invert(high).maximum(own.mean)
    return Limits(low.where(known, torch.nan), high.where(known, torch.nan))
