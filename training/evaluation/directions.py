"""Keep advised means only in the directions in which they have been right.

``calibrate`` fits one slope, in whitened coordinates. Where columns are strongly correlated, independent noise in the
advice outweighs all else there, and that slope would throw away what the advice knows of the leading directions.
"""

import torch
from torch import Tensor

from ..tasks.groups import Groups
from .held_rows import column_scales

# Before the groups are seen, each slope is believed to be 1 with this variance.
_SLOPE_VARIANCE = 0.25


def shrink_by_direction(groups: Groups, usable: Tensor, mean: Tensor) -> Tensor:
    """The advised ``mean`` (G, d), with a slope along each principal direction of the ``usable`` groups' rows."""
    if groups.is_wide or mean.ndim == 1:
        return mean
    known = groups.select(usable)
    scales = column_scales(known)
    directions = torch.linalg.eigh(known.pooled_covariance.dense() / scales.outer(scales)).eigenvectors
    centre = mean[usable].mean(0)
    said = (mean - centre) / scales @ directions
    missed = (known.mean - known.mean.mean(0)) / scales @ directions - said[usable]
    size = said[usable].square().mean(0)
    change = (said[usable] * missed).mean(0) / size
    noise = (missed - change * said[usable]).square().mean(0) / size / (len(known.units.unique()) - 2)
    slopes = (1 + change * _SLOPE_VARIANCE / (_SLOPE_VARIANCE + noise)).nan_to_num(1).clamp(0, 1)
    return centre + (said * slopes) @ directions.mT * scales
