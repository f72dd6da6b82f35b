"""The radius and the floor of ``method="sdp"``, chosen from the data."""

import math

import torch
from torch import Tensor

from ..common.linalg import eye_like
from ..common.tensors import constant
from .folds import split
from .spectral import average_variance

_SDP_THRESHOLDS = (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 2.5, 3, 3.5, 4, 5, math.inf)


def sdp_radius(scatter: Tensor, dof: Tensor) -> Tensor:
    """The ℓ1 distance from I of the soft threshold of the sample covariance with the least cross-validated error."""
    sample, held_out, held_dof = split(scatter, dof)
    offset, noise = sample - eye_like(sample), average_variance(sample, dof) / dof.clamp_min(1).sqrt()
    fitted, unit = offset[..., :-1, :, :].detach(), noise[..., :-1, None, None].detach()
    weight = held_dof[..., None, None]
    seen = held_out.detach() - weight * eye_like(sample)
    errors = []
    for threshold in _SDP_THRESHOLDS:
        shrunk = fitted.sign() * (fitted.abs() - threshold * unit).clamp_min(0)
        errors.append((shrunk * (weight * shrunk - 2 * seen)).sum((-3, -2, -1)))
    best = constant(_SDP_THRESHOLDS, sample)[torch.stack(errors, -1).argmin(-1, keepdim=True)][..., 0]
    level = best.nan_to_num(posinf=0) * noise[..., -1]
    return (offset[..., -1, :, :].abs() - level[..., None, None]).clamp_min(0).sum((-2, -1)) * best.isfinite()
