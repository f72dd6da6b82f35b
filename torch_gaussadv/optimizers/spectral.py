"""Covariance candidates that keep the sample's eigenvectors: linear and nonlinear shrinkage."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..common.linalg import compose, diagonal, eigh, eye_like, geometric_mean, matvec, tie_motion
from ..common.tensors import constant
from ..sums import EACH_FOLD, Sums
from .fit import Scored

# A linear candidate counts its target as this many samples.
STRENGTHS = 2.0 ** np.arange(-3, 15)
# Of the linear candidates toward the advice and toward it rescaled; of those two; and of the nonlinear one.
_PRIOR = (*[0.1 / len(STRENGTHS)] * (2 * len(STRENGTHS)), 0.35, 0.15, 0.15)
# A direction in which no row moved is taken to have moved as usual in this many more rows.
_UNSEEN_ROWS = 4

_LEAST_VARIANCE = 1e-30
# Ledoit and Wolf's exponent for the width of their kernel.
_BANDWIDTH_POWER = 0.35
_LEAST_NEIGHBOURS = 2
# Within about this share of dof = d, the lowest quarter of the eigenvalues and a few more are pooled.
_CRITICAL_WIDTH = 0.15
_POOLED_SHARE = 4
_POOLED_EXTRA = 2
# Just below 1, so that equal eigenvalues do not sit exactly on their own floor.
_POOLED_LIMIT = 0.99
# Weights that add up to a whole number of rows may miss it by rounding.
_WHOLE = 1e-4


def rounding_noise(x: Tensor) -> float:
    """The share of a variance below which a part of it may be rounding alone."""
    return torch.finfo(x.dtype).eps ** 0.75


def unseen_share(count: Tensor) -> Tensor:
    """Of the usual variance, what a direction keeps in which ``count`` rows did not move. The next row may."""
    return _UNSEEN_ROWS / (_UNSEEN_ROWS + count)


def average_variance(variances: Tensor, dof: Tensor, hidden: int = 0) -> Tensor:
    scale = variances.sum(-1) / (variances.shape[-1] + hidden)
    return scale.where((dof > 0) & (scale > _LEAST_VARIANCE), 1)


def _tied_floor(values: Tensor, moving: Tensor, dof: Tensor, dim: int) -> Tensor:
    """The least variance along each eigenvector. It is 0, except in as many directions as some part of the stack has
    no movement in, although it has the rows for it."""
    enough = (dof >= dim)[..., None]
    n_tied = (enough & ~moving).sum(-1, keepdim=True).amax(0)
    tied = enough & (torch.arange(values.shape[-1], device=values.device) < n_tied)
    return geometric_mean(values, moving & ~tied) * unseen_share(dof)[..., None] * tied


def _nonlinear_rule(
    values: Tensor, moving: Tensor, dof: Tensor, scale: Tensor, hidden: int
) -> Callable[[Tensor], Tensor]:
    """Ledoit and Wolf's quadratic-inverse shrinkage for ascending eigenvalues. It tends to them as dof / d grows.

    The rule is fitted to the ``values`` that are ``moving``, and can then be applied to them or to points beside them.
    """
    size = values.shape[-1]
    dim = size + hidden
    empty = ~moving[..., -1:]
    scale = scale[..., None]
    rank = (dof[..., None] + _WHOLE).floor().minimum(moving.sum(-1, keepdim=True)).clamp_min(1)
    dof = rank.where(dof[..., None] < dim, dof[..., None])
    ratio = dim / dof
    present = torch.arange(size, device=values.device) >= size - rank
    width = (torch.minimum(ratio, 1 / ratio) ** 2 / dim) ** _BANDWIDTH_POWER
    # In a narrower kernel a lone eigenvalue would mostly see itself, and be shrunk far too much.
    width = width.maximum(_LEAST_NEIGHBOURS * ratio.clamp_max(1) / rank)

    def invert(points: Tensor) -> Tensor:
        return scale / points.where(present & ~empty, scale)

    fitted = invert(values)
    averages = torch.stack([present / rank, present / (rank * fitted)], -1)
    null = rank / ((ratio - 1).where(ratio > 1, 1) * (fitted * present).sum(-1, keepdim=True)) * (ratio > 1)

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
    highest = (values * (present.cumsum(-1) <= dim // _POOLED_SHARE + _POOLED_EXTRA)).amax(-1, keepdim=True)
    # By value, so that tied eigenvalues are pooled alike.
    lowest = present & (values <= highest * (1 + _WHOLE))
    floor = nearness * (shrunk * lowest).sum(-1, keepdim=True) / lowest.sum(-1, keepdim=True).clamp_min(1)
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


def score_spectral(sums: Sums, rank: int | None = None) -> Scored:
    """Linear shrinkage toward the advice and toward it rescaled; those two targets; and nonlinear shrinkage.

    Where the stack has at most a low ``rank``, one decomposition finds its range, and the others are made in there.
    """
    dim = sums.scatter.shape[-1]
    if rank is None or rank >= dim // 2:
        return _score(sums, only_adds=sums.hidden > 0)
    # Each part counts alike, so that a wild row leaves the digits of the fold without it.
    sizes = diagonal(sums.scatter.detach()).sum(-1)[..., None, None]
    # No row moves along the first of these directions, which stands for all the others.
    basis = eigh((sums.scatter / sizes.where(sizes > 0, 1)).sum(0))[1][..., -1 - rank :]
    inside = sums.moved(matvec(basis.mT, sums.mean), lambda x: basis.mT @ x @ basis)
    scored = _score(replace(inside, hidden=dim - 1 - rank), only_adds=False)

    def combine(weights: Tensor, which: slice) -> Tensor:
        matrix = scored.combine(weights, which)
        level = matrix[..., :1, :1]
        return (basis @ (matrix - level * eye_like(matrix)) @ basis.mT).addcmul_(level, eye_like(sums.scatter))

    return scored._replace(combine=combine)


def _score(sums: Sums, only_adds: bool) -> Scored:
    """``only_adds``: the result is to be low-rank, so it can only add to the variance of the hidden directions."""
    values, vectors = eigh(sums.sample)
    scale = average_variance(diagonal(sums.sample), sums.dof, sums.hidden)
    moving = values > rounding_noise(values) * scale[..., None]
    rule = _nonlinear_rule(values, moving, sums.dof, scale, sums.hidden)
    mixtures = _mixtures(sums.dof, scale)
    spectra = mixtures @ torch.stack([values.clamp_min(0), torch.ones_like(values), rule(values)], -2)
    floor = _tied_floor(values, moving, sums.dof, values.shape[-1] + sums.hidden)[..., None, :]
    spectra = spectra.maximum(floor)
    fitted = spectra[EACH_FOLD]
    basis = vectors[EACH_FOLD]
    projected = sums.held_out @ basis
    variances = (projected * basis).sum(-2).clamp_min(0)
    logs = fitted.log()
    determinants = logs.sum(-1) + sums.hidden * logs[..., 0]
    deviance = sums.held_dof[..., None] * determinants + matvec(fitted.reciprocal(), variances)

    # Where eigenvalues tie, a candidate moves with the sample inside their eigenspace, at the slope of its spectrum.
    ties = tie_motion(sums.sample, values, vectors)
    if ties is not None:
        slopes = (mixtures.detach() @ _slopes(rule, values)) * (spectra > floor)
        moved = ((basis.mT @ projected).detach() * ties[EACH_FOLD]).sum(-1)
        deviance = deviance - matvec(slopes[EACH_FOLD] / fitted.detach().square(), moved)

    def combine(weights: Tensor, which: slice) -> Tensor:
        basis = vectors[which]
        spectrum = (weights[..., None, :] @ spectra[which])[..., 0, :]
        raised = (spectrum < spectrum[..., :1]) & only_adds
        result = compose(basis, spectrum.where(~raised, spectrum[..., :1]))
        if ties is None:
            return result
        slope = (weights[..., None, :] @ slopes[which]) * ~raised[..., None, :]
        return result + basis @ (slope * ties[which]) @ basis.mT

    return Scored(deviance.sum(0), torch.ones_like(moving[0, ..., 0]), _PRIOR, combine)
