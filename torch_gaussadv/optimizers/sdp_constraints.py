"""The radius and the floor of ``method="sdp"``, chosen from the data."""

import math

import torch
from torch import Tensor

from ..common.linalg import diagonal, eye_like
from ..common.tensors import constant
from ..sums import EACH_FOLD, Sums
from .spectral import average_variance

_SDP_THRESHOLDS = (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 2.5, 3, 3.5, 4, 5, math.inf)


# With too few samples for a proven floor, this share of the average variance serves.
_UNPROVEN_FLOOR = 0.05
# A proven floor of 0, as dependent columns give, would allow a singular result.
_LEAST_FLOOR = 1e-8


def sdp_floor(sample: Tensor, proven: Tensor, dof: Tensor) -> Tensor:
    """The ``proven`` floor where it exists, and never above the advice's own least eigenvalue."""
    scale = diagonal(sample).mean(-1)
    scale = scale.where(scale > 0, 1)
    floor = torch.where(dof > sample.shape[-1], proven.maximum(_LEAST_FLOOR * scale), _UNPROVEN_FLOOR * scale)
    return floor.clamp_max(1)


def sdp_radius(sums: Sums) -> Tensor:
    """The ℓ1 distance from I of the soft threshold of the sample covariance with the least cross-validated error."""
    identity = eye_like(sums.sample)
    offset = sums.sample - identity
    noise = average_variance(diagonal(sums.sample), sums.dof) / sums.dof.clamp_min(1).sqrt()
    fitted = offset[EACH_FOLD].detach()
    unit = noise[EACH_FOLD][..., None, None].detach()
    weight = sums.held_dof[..., None, None]
    seen = sums.held_out.detach() - weight * identity
    errors = []
    for threshold in _SDP_THRESHOLDS:
        shrunk = fitted.sign() * (fitted.abs() - threshold * unit).clamp_min(0)
        errors.append((shrunk * (weight * shrunk - 2 * seen)).sum((0, -2, -1)))
    best = constant(_SDP_THRESHOLDS, offset)[torch.stack(errors, -1).argmin(-1, keepdim=True)][..., 0]
    level = best.nan_to_num(posinf=0) * noise[-1]
    return (offset[-1].abs() - level[..., None, None]).clamp_min(0).sum((-2, -1)) * best.isfinite()
