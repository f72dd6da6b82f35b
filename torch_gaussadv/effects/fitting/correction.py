"""The slope and the offset of the groups' means on the advised ones."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...common.linalg import decompose, outer
from ...data.groups import Groups
from ...gaussians.covariance import Covariance
from ...gaussians.gaussian import Gaussian
from ..line import fit_line, joint_slopes, shrunk_slope
from ..model import LargeEffects, apply_slope

# The slope stays where it can be undone.
_SLOPES = (0.05, 2.0)
# An advised effect is large beyond this many median absolute deviations: three standard deviations, if Gaussian.
_KNOT = 4.5
# A slope for each direction needs this many units, and must leave at most this share of one slope's squared error.
_UNITS_FOR_DIRECTIONS = 5
_DECISIVE_SHARE = 0.5
# Along a minor direction, even a twentieth of the advice's noise can be more than the rows' whole spread.
_DIRECTION_SLOPES = (0.002, 2.0)


class Correction(NamedTuple):
    slope: Tensor
    offset: Tensor
    large: LargeEffects

    def __call__(self, mean: Tensor) -> Tensor:
        return apply_slope(mean, self.slope) + self.offset + self.large(mean)


def _linear(slope: Tensor, offset: Tensor) -> Correction:
    zero = torch.zeros_like(offset)
    return Correction(slope, offset, LargeEffects(zero, zero + 1, zero.new_zeros(())))


def no_correction(mean: Tensor) -> Correction:
    return _linear(mean.new_ones(()), mean.new_zeros(mean.shape[-1]))


def _slope_by_size(groups: Groups, advice: Gaussian[Covariance]) -> Correction:
    """One slope for small advised effects, which may be mostly noise, and one for large ones."""
    means, whiten = groups.mean, advice.covariance.whiten_vector
    advised, n_units = advice.mean.expand_as(means), len(groups.units.unique())
    centre = advised.quantile(0.5, 0)
    knot = _KNOT * (advised - centre).abs().quantile(0.5, 0)
    deviation = advice.covariance.variance.expand_as(means).mean(0).sqrt()
    large = LargeEffects(centre, knot.where(knot > 0, deviation), means.new_ones(()))
    part = large(advised)
    parts = torch.stack([advised - centre - part, part, means - advised])
    parts = whiten(parts - parts.mean(1, keepdim=True))
    slope = joint_slopes(parts[:2], parts[2], n_units)[1].clamp(*_SLOPES)

    members = torch.ones_like(means[:, :1])
    line = fit_line(means - slope * part, advised - part, members, whiten, means.new_tensor(n_units), _SLOPES)
    offset = ((1 - line.slope) * line.centre + line.kept * line.bias)[0]
    return Correction(line.slope[0, 0], offset, large._replace(slope=slope - line.slope[0, 0]))


def _slope_by_direction(groups: Groups, advised: Tensor, covariance: Tensor) -> Correction:
    """A slope along each principal direction of the rows' correlations."""
    scales = covariance.diagonal().sqrt()
    directions = decompose(covariance / outer(scales))[1]
    there, back = directions / scales[:, None], directions.mT * scales
    predicted = (advised - advised.mean(0)) @ there
    residuals = (groups.mean - groups.mean.mean(0)) @ there - predicted
    size = predicted.square().mean(0)
    change = (predicted * residuals).mean(0) / size
    noise = (residuals - change * predicted).square().mean(0) / size / (len(groups.units.unique()) - 2)
    slopes = shrunk_slope(change, noise)
    slope = there * slopes.nan_to_num(1).clamp(*_DIRECTION_SLOPES) @ back
    return _linear(slope, groups.mean.mean(0) - advised.mean(0) @ slope)


def learn_correction(groups: Groups, advice: Gaussian[Covariance]) -> Correction:
    """Slopes by size, unless one for each direction is decisively better.

    That happens where columns are strongly correlated and the advice has independent noise. Whitened, the noise
    outweighs all else, and one slope would throw away what the advice knows of the leading directions.
    """
    simple = _slope_by_size(groups, advice)
    if groups.is_wide or advice.mean.ndim == 1 or len(groups.units.unique()) < _UNITS_FOR_DIRECTIONS:
        return simple
    covariance = groups.pooled_covariance.dense()
    detailed = _slope_by_direction(groups, advice.mean, covariance)

    def error(correction: Correction) -> Tensor:
        residuals = groups.mean - correction(advice.mean)
        # Without the average, which the simple correction shrinks on purpose.
        return (residuals.var(0) / covariance.diagonal()).sum()

    return detailed if error(detailed) < _DECISIVE_SHARE * error(simple) else simple
