"""Covariance candidates that keep the sample's eigenvectors: linear and nonlinear shrinkage."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..common.linalg import compose, diagonal, eigh, is_positive_definite, matvec, tie_motion
from ..common.tensors import constant
from .folds import Folds, Scored

# A linear candidate counts its target as this many samples.
STRENGTHS = 2.0 ** np.arange(-3, 15)

_LEAST_VARIANCE = 1e-30
# Ledoit and Wolf's exponent for the width of their kernel.
_BANDWIDTH_POWER = 0.35
# Keeps the null space's variance finite at dof = d, where there is no null space.
_LEAST_EXCESS = 1e-3
# Within about this share of dof = d, the lowest eighth of the eigenvalues (three at least) are pooled.
_CRITICAL_WIDTH = 0.15
_POOLED_SHARE = 8
_LEAST_POOLED = 3
# Eigenvalues within about this logarithm of each other share their ranks, and weight falls off at this rate per rank.
_RANK_SOFTNESS = 0.1
_RANK_EDGE = 4.0
# Just below 1, so that equal eigenvalues do not sit exactly on their own floor.
_POOLED_LIMIT = 0.99
_NEGLIGIBLE = 1e-9
# Weights that add up to a whole number of rows may miss it by rounding.
_WHOLE = 1e-4


def _noise(x: Tensor) -> float:
    return torch.finfo(x.dtype).eps ** 0.75


def unseen_variance(scale: Tensor, dof: Tensor) -> Tensor:
    """The variance of a direction in which no row moved. The next row may, as a rarely traded price does."""
    return scale * STRENGTHS[0] / dof.clamp_min(1)


def average_variance(variances: Tensor, dof: Tensor, hidden: int = 0) -> Tensor:
    scale = variances.sum(-1) / (variances.shape[-1] + hidden)
    return scale.where((dof > 0) & (scale > _LEAST_VARIANCE), 1)


def has_dependent_columns(scatter: Tensor, dof: Tensor) -> Tensor:
    """Whether ``scatter`` (..., d, d) is singular although it has enough rows not to be."""
    margin = torch.diag_embed(_noise(scatter) * diagonal(scatter.detach()))
    return (dof >= scatter.shape[-1]) & ~is_positive_definite(scatter - margin)


def _lowest(logs: Tensor, present: Tensor) -> Tensor:
    """Weights on the least few of the ``present`` eigenvalues. Their ranks are soft, so that ties leave no kink."""
    count = max(logs.shape[-1] // _POOLED_SHARE, _LEAST_POOLED)
    below = ((logs[..., :, None] - logs[..., None, :]) / _RANK_SOFTNESS).sigmoid()
    rank = (below * present[..., None, :]).sum(-1)
    return torch.nn.functional.logsigmoid(_RANK_EDGE * (count - rank)).masked_fill(~present, -math.inf).softmax(-1)


def _nonlinear_rule(values: Tensor, dof: Tensor, scale: Tensor, hidden: int) -> Callable[[Tensor], Tensor]:
    """Ledoit and Wolf's quadratic-inverse shrinkage for ascending eigenvalues. It tends to them as dof / d grows.

    The rule is fitted to ``values``, and can then be applied to them or to points beside them.
    """
    size = values.shape[-1]
    dim = size + hidden
    empty = values[..., -1:] <= 0
    dof = dof.clamp_min(1)[..., None]
    scale = scale[..., None]
    ratio = dim / dof
    rank = (dof + _WHOLE).floor().clamp_max(size - 1 if hidden else size)
    present = torch.arange(size, device=values.device) >= size - rank
    width = (torch.minimum(ratio, 1 / ratio) ** 2 / dim) ** _BANDWIDTH_POWER

    def invert(points: Tensor) -> Tensor:
        return scale / points.where(points > scale * _noise(values), unseen_variance(scale, dof)).where(present, scale)

    fitted = invert(values)
    averages = torch.stack([present / rank, present / (rank * fitted)], -1)
    null = rank / ((ratio - 1).clamp_min(_LEAST_EXCESS) * (fitted * present).sum(-1, keepdim=True))

    def shrink(inverse: Tensor) -> Tensor:
        # With gap = 1 − λ_j / λ_i, the averages over j of gap / (gap² + h²) and of h / (gap² + h²).
        gap = torch.addcmul(values.new_ones(()), inverse[..., :, None], -1 / fitted[..., None, :])
        sums = torch.addcmul(width[..., None] ** 2, gap, gap).reciprocal_() @ averages
        real = sums[..., 0] - inverse * sums[..., 1]
        imaginary = sums[..., 0] * width
        c = ratio.clamp_max(1)
        return (1 / (inverse * ((1 - c + c * real).square() + (c * imaginary).square()))).where(present, null)

    shrunk = shrink(fitted)
    # Near dof = d the least few eigenvalues are erratic and far too small, which folds of another size cannot see.
    nearness = _POOLED_LIMIT * (-(((dof - dim) / (_CRITICAL_WIDTH * dim + 1)) ** 2)).exp()
    floor = torch.zeros_like(null)
    if (nearness > _NEGLIGIBLE).any():
        floor = nearness * (shrunk * _lowest(-fitted.log(), present)).sum(-1, keepdim=True)
    unit = scale * dim / (shrunk.maximum(floor).sum(-1, keepdim=True) + hidden * null)

    def apply(points: Tensor) -> Tensor:
        result = shrunk if points is values else shrink(invert(points))
        return (unit * result.maximum(floor)).where(~empty, scale)

    return apply


def _mixtures(dof: Tensor, scale: Tensor) -> Tensor:
    """(..., candidates, 3): each is a combination of the sample's spectrum, a flat one, and the nonlinear one."""
    strengths = constant(STRENGTHS, scale)
    share = strengths / (strengths + dof[..., None])
    scale = scale[..., None]
    one, zero = torch.ones_like(scale), torch.zeros_like(scale)
    sample = torch.cat([1 - share, 1 - share, zero, zero, zero], -1)
    flat = torch.cat([share, share * scale, one, scale, zero], -1)
    nonlinear = torch.nn.functional.pad(one, (sample.shape[-1] - 1, 0))
    return torch.stack([sample, flat, nonlinear], -1)


@torch.no_grad()
def _slopes(rule: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """The derivatives of the three spectra, each entry in its own eigenvalue alone."""
    step = values * torch.finfo(values.dtype).eps ** (1 / 3)
    nonlinear = (rule(values + step) - rule(values - step)) / (2 * step)
    return torch.stack([torch.ones_like(values), torch.zeros_like(values), nonlinear.where(step > 0, 0)], -2)


def score_spectral(folds: Folds, dependent: Tensor) -> Scored:
    """Linear shrinkage toward the advice and toward it rescaled; those two targets; and nonlinear shrinkage."""
    values, vectors = eigh(folds.sample)
    scale = average_variance(diagonal(folds.sample), folds.dof, folds.hidden)
    floored = values.maximum((unseen_variance(scale, folds.dof) * dependent[..., None])[..., None])
    rule = _nonlinear_rule(floored, folds.dof, scale, folds.hidden)
    mixtures = _mixtures(folds.dof, scale)
    spectra = mixtures @ torch.stack([values.clamp_min(0), torch.ones_like(values), rule(floored)], -2)
    fitted = spectra[..., :-1, :, :]
    basis = vectors[..., :-1, :, :]
    projected = folds.held_out @ basis
    variances = (projected * basis).sum(-2).clamp_min(0)
    logs = fitted.log()
    deviance = folds.held_dof[..., None] * (logs.sum(-1) + folds.hidden * logs[..., 0]) + matvec(
        fitted.reciprocal(), variances
    )

    # Where eigenvalues tie, a candidate moves with the sample inside their eigenspace, at the slope of its spectrum.
    ties = tie_motion(folds.sample, values, vectors)
    if ties is not None:
        slopes = mixtures.detach() @ _slopes(rule, floored).where((floored == values)[..., None, :], 0)
        moved = ((basis.mT @ projected).detach() * ties[..., :-1, :, :]).sum(-1)
        deviance = deviance - matvec(slopes[..., :-1, :, :] / fitted.detach().square(), moved)

    def combine(weights: Tensor, which: slice) -> Tensor:
        basis = vectors[..., which, :, :]
        spectrum = (weights[..., None, None, :] @ spectra[..., which, :, :])[..., 0, :]
        # A low-rank result can only add to the variance that the hidden directions get.
        raised = (spectrum < spectrum[..., :1]) & (folds.hidden > 0)
        result = compose(basis, spectrum.where(~raised, spectrum[..., :1]))
        if ties is None:
            return result
        slope = (weights[..., None, None, :] @ slopes[..., which, :, :]) * ~raised[..., None, :]
        return result + basis @ (slope * ties[..., which, :, :]) @ basis.mT

    return Scored(deviance.sum(-2), torch.ones_like(dependent)[..., None], combine)
