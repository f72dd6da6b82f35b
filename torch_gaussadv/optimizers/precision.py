"""The covariance candidate for a sparse precision matrix, as chains and neighbourhoods of columns have.

Each column is regressed on the others twice: with one ridge for all, and then with a prior on each coefficient that is
as wide as its partial correlation stands out. That gives a precision, whose eigenvectors are kept. The sample's own
variances along them make the result positive definite.
"""

import math

import torch
from torch import Tensor

from ..common.linalg import compose, diagonal, eigh, eye_like, outer, symmetrize
from ..gaussians.covariance import Full
from ..sums import EACH_FOLD, Sums
from .fit import Scored

_PRIOR = 0.05
# A coefficient is free to move where its squared z-score exceeds this many times ln d.
_THRESHOLD = 1.5
# Noise alone gives a largest squared z-score of about 2 ln d², which is this many times ln d.
_LARGEST_BY_NOISE = 4
# Conjugate gradients need about one step for each neighbour of a column.
_STEPS = 3


def _correlation(sample: Tensor) -> tuple[Tensor, Tensor]:
    """And the scale that makes it the sample again."""
    variance = diagonal(sample)
    scale = outer(variance.where(variance > 0, 1).sqrt())
    return sample / scale + torch.diag_embed(variance <= 0), scale


def _z_scores(correlation: Tensor, dof: Tensor) -> Tensor:
    """Of the partial correlations, from the residuals of ridge regressions, with the ridge's bias taken out."""
    identity = eye_like(correlation)
    dof = dof.clamp_min(1)[..., None, None]
    precision = Full(correlation + identity * len(identity) / dof).precision
    residuals = precision / diagonal(precision)[..., None]
    covariance = residuals @ correlation @ residuals.mT
    left = diagonal(covariance)
    # Off the diagonal, a residual's weights are the coefficients with their signs turned.
    bias = residuals * left[..., None, :]
    return (covariance - bias - bias.mT) * outer((dof[..., 0].sqrt() / left).sqrt()) * (1 - identity)


def _regress(correlation: Tensor, deviation: Tensor) -> Tensor:
    """Row j holds the coefficients of column j, under prior deviations in standard errors. All d systems
    (D C D + I) u = D c take their steps of preconditioned conjugate gradients in one matrix product."""
    eps = torch.finfo(correlation.dtype).eps
    preconditioner = 1 / (deviation.square() + 1)
    residual = deviation * correlation
    solution = direction = residual.new_zeros(())
    size = torch.ones_like(residual[..., :1])
    for remaining in reversed(range(_STEPS)):
        steepest = preconditioner * residual
        size, last = (residual * steepest).sum(-1, keepdim=True), size
        direction = steepest.addcmul(size / (last + eps), direction)
        image = direction.addcmul(deviation, (deviation * direction) @ correlation)
        step = size / ((direction * image).sum(-1, keepdim=True) + eps)
        solution = solution.addcmul(step, direction)
        if remaining:
            residual = residual.addcmul(step, image, value=-1)
    return deviation * solution


def _fit(sample: Tensor, dof: Tensor) -> Tensor:
    correlation, scale = _correlation(sample)
    threshold = math.sqrt(_THRESHOLD * math.log(sample.shape[-1]))
    deviation = (_z_scores(correlation, dof).abs() - threshold).clamp_min(0)
    residuals = eye_like(sample) - _regress(correlation, deviation)
    left = ((residuals @ correlation) * residuals).sum(-1, keepdim=True)
    values, vectors = eigh(symmetrize(residuals / left))
    variances = ((correlation @ vectors) * vectors).sum(-2, keepdim=True)
    # Eigenvalues that noise could swap pool their variances, so that the choice of a basis does not matter.
    width = (2 / dof.clamp_min(1)).sqrt()[..., None, None] * (values[..., None].abs() + values[..., None, :].abs())
    nearness = (-((values[..., None] - values[..., None, :]) / width).square()).softmax(-1)
    least = torch.finfo(sample.dtype).eps ** 0.5
    return compose(vectors, (nearness * variances).sum(-1).clamp_min(least)) * scale


def score_precision(sums: Sums, wanted: Tensor) -> Scored | None:
    """Its prior grows from 0 as the largest z-score outgrows noise. It is fitted only where it has one."""
    dim = sums.sample.shape[-1]
    # Without a third column, no correlation is partial.
    if dim <= 2:
        return None
    largest = _z_scores(_correlation(sums.sample[-1])[0], sums.dof[-1]).square().amax((-2, -1))
    opening = (largest / (_LARGEST_BY_NOISE * math.log(dim)) - 1).clamp(0, 1)
    usable = (opening > 0) & wanted
    # With one more axis, a single problem has an index too.
    problems = usable[None].nonzero(as_tuple=True)
    if not len(problems[0]):
        return None
    index: tuple[slice | Tensor, ...] = (slice(None), *problems)
    fits = eye_like(sums.sample).expand_as(sums.sample).clone()
    fits[:, None][index] = _fit(sums.sample[:, None][index], sums.dof[:, None][index])
    fitted = Full(fits[EACH_FOLD])
    deviance = sums.held_dof * fitted.log_determinant + (fitted.precision * sums.held_out).sum((-2, -1))
    deviance = deviance.sum(0) - 2 * opening.where(usable, 1).square().log()

    def combine(weights: Tensor, which: slice) -> Tensor:
        return weights[..., None] * fits[which]

    return Scored(deviance[..., None], usable & fitted.definite.all(0), (_PRIOR,), combine)
