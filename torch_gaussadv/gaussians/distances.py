"""Conversions between total variation and other distances."""

import math

import torch
from scipy import special
from torch import Tensor


def pinsker(kl: Tensor) -> Tensor:
    return (kl / 2).sqrt().nan_to_num(1).clamp_max(1)


def tv_of_shift(distance: Tensor) -> Tensor:
    """The total variation between two Gaussians of one covariance at this Mahalanobis distance."""
    return torch.erf(distance / math.sqrt(8))


def shift_of_tv(tv: float) -> float:
    """The inverse of ``tv_of_shift``."""
    return math.sqrt(8) * float(special.erfinv(tv))
