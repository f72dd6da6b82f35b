"""The covariance candidate for a sparse precision matrix, as chains and neighbourhoods of columns have.

Each column is regressed on the others, with a ridge that is weak only where their partial correlation stands out. The
eigenvectors of the resulting precision are kept, and the sample's own variances along them make it positive definite.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.linalg import compose, diagonal, eigh, eye_like, outer, symmetrize
from ..common.tensors import chunk_size
from ..gaussians.covariance import Full
from .folds import Folds, Scored
from .thresholds import blend_mean

# It solves d systems of size d for each fold, and needs the inverse of each fold's sample.
_SMALLEST_DIM = 8
_LARGEST_DIM = 100
_ROWS_PER_COLUMN = 2.5
# A partial correlation stands out from this many standard errors on.
_STANDS_OUT = 4.0
# The candidate comes in between these numbers of such pairs for each column, and goes out between the next two.
_FEW_PAIRS = (0.25, 0.5)
_MANY_PAIRS = (3.0, 4.0)
# The other pairs must look like noise: that share of them is this small, and nearly as many must be.
_SMALL = (1.0, 2.0)
_SMALL_BY_CHANCE = 0.85
_LIKE_NOISE = (0.85, 0.93)


class _Partial(NamedTuple):
    """Partial correlations, the variance that the other columns leave of each, and one over their standard error."""

    correlation: Tensor
    residual: Tensor
    root: Tensor


def _partial(sample: Tensor, dof: Tensor) -> _Partial:
    precision = Full(sample).precision
    own = diagonal(precision)
    left = (dof - sample.shape[-1] + 1).clamp_min(1)[..., None]
    return _Partial(
        precision * outer(own.rsqrt()) - eye_like(sample), dof[..., None] / (left * own), left.sqrt()[..., None]
    )


def _ramp(x: Tensor, start: float, end: float) -> Tensor:
    return ((x - start) / (end - start)).clamp(0, 1)


def _opening(folds: Folds, dependent: Tensor) -> Tensor:
    """From 0 to 1: whether the precision looks sparse, and not diagonal."""
    sample, dof = folds.sample[..., -1, :, :], folds.dof[..., -1]
    dim = sample.shape[-1]
    partial = _partial(sample, dof)
    sizes = partial.correlation.abs() * partial.root
    pairs = _ramp(sizes, _STANDS_OUT - 1, _STANDS_OUT + 1).sum((-2, -1)) / (2 * dim)
    small = (1 - _ramp(sizes, *_SMALL)).sum((-2, -1)) - dim
    rest_is_noise = small / (_SMALL_BY_CHANCE * (dim * (dim - 1) - 2 * dim * pairs).clamp_min(1))
    opening = _ramp(pairs, *_FEW_PAIRS) * (1 - _ramp(pairs, *_MANY_PAIRS)) * _ramp(rest_is_noise, *_LIKE_NOISE)
    return opening * ((dof >= _ROWS_PER_COLUMN * dim) & ~dependent)


def _fit(sample: Tensor, dof: Tensor) -> Tensor:
    dim = sample.shape[-1]
    scale = outer(diagonal(sample).sqrt())
    correlation = sample / scale
    partial = _partial(correlation, dof)
    z = partial.correlation * partial.root
    rows, columns = torch.triu_indices(dim, dim, 1, device=z.device)
    upper = z.new_zeros(z.shape)
    upper[..., rows, columns] = blend_mean(z[..., rows, columns])
    # Each coefficient's prior deviation, in units of the regression's noise.
    deviation = (upper + upper.mT).abs() / partial.root * (dof[..., None] / partial.residual).sqrt()[..., None, :]
    systems = outer(deviation) * correlation[..., None, :, :] + eye_like(sample)
    coefficients = deviation * torch.cholesky_solve((deviation * correlation)[..., None], Full(systems).factor)[..., 0]
    residuals = eye_like(sample) - coefficients
    left = ((residuals @ correlation) * residuals).sum(-1, keepdim=True)
    _, vectors = eigh(symmetrize(residuals / left))
    return compose(vectors, ((correlation @ vectors) * vectors).sum(-2)) * scale


def score_precision(folds: Folds, dependent: Tensor) -> Scored | None:
    """``None`` where it can win for no problem. Only those for which it can are fitted."""
    dim = folds.sample.shape[-1]
    if not _SMALLEST_DIM <= dim <= _LARGEST_DIM:
        return None
    opening = _opening(folds, dependent)
    usable = opening > 0
    if not usable.any():
        return None
    samples, dof = folds.sample[usable], folds.dof[usable]
    step = chunk_size(samples.device, dim * samples[0].numel())
    fits = eye_like(samples).expand_as(folds.sample).clone()
    fits[usable] = torch.cat([_fit(*piece) for piece in zip(samples.split(step), dof.split(step), strict=True)])
    fitted = Full(fits[..., :-1, :, :])
    deviance = folds.held_dof * fitted.log_determinant + (fitted.precision * folds.held_out).sum((-2, -1))
    deviance = deviance.sum(-1) - 2 * opening.where(usable, 1).square().log()

    def combine(weights: Tensor, which: slice) -> Tensor:
        return weights[..., None, None] * fits[..., which, :, :]

    return Scored(deviance[..., None], (usable & fitted.definite.all(-1))[..., None], combine)
