"""The common scale of all checks.

A check returns *evidence*: a conservative −ln p, after a union bound over all that it looked at. So evidence from
several checks is combined by taking the largest.
"""

import functools
import math

import torch
from torch import Tensor


def strongest(*evidence: Tensor) -> Tensor:
    return functools.reduce(torch.fmax, evidence).nan_to_num(0)


def chi_square(ratio: Tensor, dof: Tensor | float) -> Tensor:
    """Against χ² / dof = ``ratio``, on whichever side of 1 it lies (Chernoff)."""
    return (dof * (ratio - 1 - ratio.log()) / 2).where(ratio.isfinite(), math.inf)


def excess(ratio: Tensor, dof: Tensor | float) -> Tensor:
    """The same for a ratio that is too large."""
    return chi_square(ratio.clamp_min(1), dof)


def standardize(centred: Tensor) -> Tensor:
    """Columns of unit variance from centred rows (..., n, d). A constant one stays zero."""
    deviation = (centred.square().sum(-2, keepdim=True) / max(centred.shape[-2] - 1, 1)).sqrt()
    return centred / deviation.where(deviation > 0, 1)


def centre(rows: Tensor) -> Tensor:
    """Through the first row, so that a large offset leaves no rounding error and a constant column is zero."""
    offsets = rows - rows[..., :1, :]
    return offsets.sub_(offsets.mean(-2, keepdim=True))
