"""The covariance candidate for a sparse precision matrix, as chains and neighbourhoods of columns have.

Each column is regressed on the others twice: with one ridge for all, and then with a prior on each coefficient that is
as wide as its partial correlation stands out. That gives a precision, whose eigenvectors are kept. The sample's own
variances along them make the result positive definite.
"""

import math

import torch
from torch import Tensor

from ..common.linalg import compose, diagonal, eigh, eye_like, matvec, outer, symmetrize
from ..gaussians.covariance import Full

# A coefficient is free to move where its squared z-score exceeds this many times ln d.
_THRESHOLD = 1.5
# Conjugate gradients need about one step for each neighbour of a column.
_STEPS = 3


def partial_z_scores(correlation: Tensor, dof: Tensor) -> Tensor:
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


def fit_precision(correlation: Tensor, z: Tensor, dof: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From the sizes ``z`` of the ``partial_z_scores``: the fit, its deviance a row, and how many numbers it fitted."""
    deviation = (z - math.sqrt(_THRESHOLD * math.log(z.shape[-1]))).clamp_min(0)
    residuals = eye_like(z) - _regress(correlation, deviation)
    left = ((residuals @ correlation) * residuals).sum(-1, keepdim=True)
    values, vectors = eigh(symmetrize(residuals / left))
    variances = ((correlation @ vectors) * vectors).sum(-2)
    # Eigenvalues that noise could swap pool their variances, so that the choice of a basis does not matter.
    width = (2 / dof.clamp_min(1)).sqrt()[..., None, None] * (values[..., None].abs() + values[..., None, :].abs())
    nearness = (-((values[..., None] - values[..., None, :]) / width).square()).softmax(-1)
    pooled = matvec(nearness, variances).clamp_min(torch.finfo(z.dtype).eps ** 0.5)
    # A coefficient counts as the share of its z-score that it keeps, and more where chance may have selected it.
    held = 1 / (1 + deviation.square())
    free = (1 - held + z * deviation * held.square()).sum((-2, -1)) / 2 + diagonal(nearness).sum(-1)
    return compose(vectors, pooled), (pooled.log() + variances / pooled).sum(-1), free
