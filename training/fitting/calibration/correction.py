"""The slope and the offset of the groups' means on the advised ones."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_gaussadv.common.linalg import decompose, outer
from torch_gaussadv.error_model import apply_slope
from torch_gaussadv.gaussians.covariance import Covariance
from torch_gaussadv.gaussians.gaussian import Gaussian

from ...tasks.groups import Groups

# Before the groups are seen, the slope is believed to be 1 with this variance. It stays where it can be undone.
_SLOPE_VARIANCE = 0.25
_SLOPES = (0.05, 2.0)
# A slope for each direction needs this many units, and must leave at most this share of one slope's squared error.
_UNITS_FOR_DIRECTIONS = 5
_DECISIVE_SHARE = 0.5
# Along a minor direction, even a twentieth of the advice's noise can be more than the rows' whole spread.
_DIRECTION_SLOPES = (0.002, 2.0)


class Correction(NamedTuple):
    slope: Tensor
    offset: Tensor


def no_correction(mean: Tensor) -> Correction:
    return Correction(mean.new_ones(()), mean.new_zeros(mean.shape[-1]))


def _shrunk_slope(change: Tensor, noise: Tensor) -> Tensor:
    """The posterior mean of a slope that was measured as 1 + ``change``, with the variance ``noise``."""
    return 1 + change * _SLOPE_VARIANCE / (_SLOPE_VARIANCE + noise)


def _one_slope(groups: Groups, advice: Gaussian[Covariance]) -> Correction:
    """In whitened coordinates, and shrunk by how few the units are."""
    n_units = len(groups.units.unique())
    advised = advice.mean.expand_as(groups.mean)
    centre = advised.mean(0)
    bias = groups.mean.mean(0) - centre
    whiten = advice.covariance.whiten_vector
    said = whiten((advised - advised[0]) - (advised - advised[0]).mean(0))
    missed = whiten(groups.mean - advised - bias)
    size = said.square().sum(-1).mean()
    slope = torch.ones_like(size)
    if size > 0:
        noise = (said @ missed.mT).square().mean() / size.square() / n_units
        slope = _shrunk_slope((said * missed).sum(-1).mean() / size, noise)
    slope = slope.clamp(*_SLOPES)
    noise = (missed + (1 - slope) * said).square().sum(-1).mean() / max(n_units - 1, 1)
    kept = (1 - noise / whiten(bias).square().sum(-1).mean()).nan_to_num(0).clamp_min(0)
    return Correction(slope, (1 - slope) * centre + kept * bias)


def _slope_by_direction(groups: Groups, advised: Tensor, covariance: Tensor) -> Correction:
    """A slope along each principal direction of the rows' correlations."""
    scales = covariance.diagonal().sqrt()
    directions = decompose(covariance / outer(scales))[1]
    there, back = directions / scales[:, None], directions.mT * scales
    said = (advised - advised.mean(0)) @ there
    missed = (groups.mean - groups.mean.mean(0)) @ there - said
    size = said.square().mean(0)
    change = (said * missed).mean(0) / size
    noise = (missed - change * said).square().mean(0) / size / (len(groups.units.unique()) - 2)
    slopes = _shrunk_slope(change, noise)
    slope = there * slopes.nan_to_num(1).clamp(*_DIRECTION_SLOPES) @ back
    return Correction(slope, groups.mean.mean(0) - advised.mean(0) @ slope)


def learn_correction(groups: Groups, advice: Gaussian[Covariance]) -> Correction:
    """One slope, unless one for each direction is decisively better.

    That happens where columns are strongly correlated and the advice has independent noise. Whitened, the noise
    outweighs all else, and one slope would throw away what the advice knows of the leading directions.
    """
    simple = _one_slope(groups, advice)
    if groups.is_wide or advice.mean.ndim == 1 or len(groups.units.unique()) < _UNITS_FOR_DIRECTIONS:
        return simple
    covariance = groups.pooled_covariance.dense()
    detailed = _slope_by_direction(groups, advice.mean, covariance)

    def error(correction: Correction) -> Tensor:
        missed = groups.mean - apply_slope(advice.mean, correction.slope) - correction.offset
        # Without the average, which the simple correction shrinks on purpose.
        return (missed.var(0) / covariance.diagonal()).sum()

    return detailed if error(detailed) < _DECISIVE_SHARE * error(simple) else simple
