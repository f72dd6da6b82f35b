"""The radius and the floor of ``method="sdp"``, chosen together by cross-validated likelihood.

Solving the SDP for every pair would be too slow. So each is judged by a matrix that is close to its solution, and is
the solution where only one constraint binds: the sample, soft-thresholded toward I, with its eigenvalues raised to the
floor. The radius is that matrix's ℓ1 distance from I.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..common.linalg import decompose, diagonal, eye_like, matvec, positive_part
from ..common.tensors import constant
from ..data.sums import EACH_FOLD, Sums
from ..projections.sdp import project_entries
from .spectral import average_variance

# In standard errors of an entry. The first leaves the advice, and the last the sample.
_THRESHOLDS = (math.inf, 4, 3, 2.5, 2, 1.5, 1, 0.5, 0.25, 0)
# As shares of the average variance, from the highest, which so wins among those that do not bind. The
# lowest is about 10⁻¹², below which an eigenvalue is mostly rounding.
_FLOORS = 2.0 ** -np.arange(0, 40, 0.5)
# Leaving the advice, and a floor that binds, must each lower the deviance by this much: a χ² test at about 5%.
# So must each factor e by which that floor lies below the highest, since few rows are flat somewhere by chance.
_PRICE = 4


def _soft_threshold(sample: Tensor, level: Tensor) -> Tensor:
    identity = eye_like(sample)
    offset = sample - identity
    return identity + offset.sign() * (offset.abs() - level[..., None, None]).clamp_min(0)


def _deviance(fits: Tensor, floors: Tensor, sums: Sums) -> Tensor:
    """(..., k): of the held-out rows, under the folds' ``fits`` raised to each of the stack's ``floors`` (..., k)."""
    values, vectors = decompose(fits)
    held_out = ((sums.held_out @ vectors) * vectors).sum(-2)
    raised = values[..., None, :].maximum(floors[EACH_FOLD][..., None])
    deviance = sums.held_dof[..., None] * raised.log().sum(-1) + matvec(raised.reciprocal(), held_out)
    binds = ((floors[EACH_FOLD] > values[..., :1]) & (sums.held_dof > 0)[..., None]).any(0)
    # One above 1 would move the result off the advice, whatever it did in the folds.
    binds = binds | (floors[-1] > 1)
    depth = (floors[-1][..., :1] / floors[-1]).log().nan_to_num(0)
    return deviance.sum(0) + _PRICE * (1 + depth) * binds


def sample_or_advice(sums: Sums) -> Tensor:
    """The whitened sample covariance, or I where there is no degree of freedom."""
    return sums.sample.where(sums.dof[..., None, None] > 0, eye_like(sums.sample))


def choose_floor(sums: Sums, radius: Tensor) -> Tensor:
    """For a ``radius`` that was given. It is at most 1, so that the advice stays feasible."""
    sample = sample_or_advice(sums)
    sample = sample.expand(len(sample), *torch.broadcast_shapes(sample.shape[1:-2], radius.shape), -1, -1)
    floors = (average_variance(diagonal(sample), sums.dof)[..., None] * constant(_FLOORS, sample)).clamp_max(1)
    with torch.no_grad():
        best = _deviance(project_entries(sample[EACH_FOLD], radius), floors, sums).argmin(-1, keepdim=True)
    return floors[-1].gather(-1, best)[..., 0]


def choose_constraints(sums: Sums, floor: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The radius, and the floor unless it is given. The choice among the grids' points has no gradient."""
    sample = sample_or_advice(sums)
    scale = average_variance(diagonal(sample), sums.dof)
    noise = scale / sums.dof.clamp_min(1).sqrt()
    floors = scale[..., None] * constant(_FLOORS, sample) if floor is None else (0 * scale + floor)[..., None]
    with torch.no_grad():
        scores = [
            _deviance(_soft_threshold(sample[EACH_FOLD], threshold * noise[EACH_FOLD]), floors, sums)
            + _PRICE * math.isfinite(threshold)
            for threshold in _THRESHOLDS
        ]
        # Under a floor of 0 or less, a singular fit has no likelihood.
        best = torch.cat(scores, -1).nan_to_num(math.inf, math.inf, math.inf).argmin(-1, keepdim=True)
    threshold = constant(_THRESHOLDS, sample)[best // floors.shape[-1]][..., 0]
    floor = floors[-1].gather(-1, best % floors.shape[-1])[..., 0]

    identity = eye_like(sample)
    fit = _soft_threshold(sample[-1], threshold.nan_to_num(posinf=0) * noise[-1])
    fit = fit.where(threshold.isfinite()[..., None, None], identity)
    fit = fit + positive_part(floor[..., None, None] * identity - fit)
    return (fit - identity).abs().sum((-2, -1)).where(threshold > 0, math.inf), floor
