"""Conversions between total variation and other distances."""

import math

import torch
from scipy import special
from torch import Tensor


def tv_of_shift(distance: Tensor) -> Tensor:
    """The total variation between two Gaussians of one covariance at this Mahalanobis distance."""
    return torch.erf(distance / math.sqrt(8))


def shift_of_tv(tv: float) -> float:
    """The inverse of ``tv_of_shift``."""
    return math.sqrt(8) * float(special.erfinv(tv))


def largest_tv(bhattacharyya: Tensor) -> Tensor:
    """No two Gaussians at this Bhattacharyya distance have a greater total variation. docs/proofs.md proves it."""
    return ((2 * bhattacharyya).expm1() / 2).log1p().sqrt().erf().nan_to_num(1)
