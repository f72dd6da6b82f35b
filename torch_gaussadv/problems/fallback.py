"""Guard a calibrated fit with the uncalibrated one, which takes over for a group unlike any before."""

import functools
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..common.linalg import diagonal
from ..gaussians.covariance import Covariance
from ..gaussians.gaussian import Gaussian
from ..gaussians.low_rank import mixed
from ..moments import N_FOLDS
from ..optimizers.fit import Belief, Fit, HeldOut
from ..rows import Rows

# The uncalibrated fit gets half of the weight where its held-out lead is this many standard errors, plus the second
# number over the squared degrees of freedom. Its log-odds rise at the third rate, and faster where rows gain
# many nats each.
_LEAD = -0.3
_FEW_ROWS = 50.0
_STEEPNESS = 3.5
_LARGE_GAIN = 10.0
# Beyond this many times the dimension, a squared distance counts only by its logarithm, or one wild row would decide.
_FAR = 4
# A difference g in log-likelihood between Gaussians has a variance of about 2 |g|. That counts as this many rows.
_PRIOR_ROWS = 3
_LEAST_VARIANCE = 0.05


def _tamed(distances: Tensor, dim: int) -> Tensor:
    far = _FAR * dim
    return distances.clamp_max(far) + far * (distances / far).clamp_min(1).log()


def _held_out_losses(rows: Rows, fits: Gaussian[Covariance]) -> Tensor:
    """The loss of each row under the fit without each fold, (folds, ..., n), with its part of the hidden scatter."""
    covariance = fits.covariance
    distances = covariance.mahalanobis(rows.about(fits.mean))
    if rows.unseen is not None:
        within = diagonal(covariance.solve(rows.unseen.movedim(-3, 0))).sum(-1)
        distances = distances + (within / rows.shares.sum(-1).movedim(-1, 0).clamp_min(1))[..., None]
    if rows.spare is not None:
        distances = distances + (rows.spare / covariance.variance).sum(-1, keepdim=True)
    return (_tamed(distances, rows.dim) + covariance.log_determinant[..., None]) / 2


def _fallback_share(rows: Rows, calibrated: Gaussian[Covariance], plain: Gaussian[Covariance]) -> Tensor:
    """The weight (...) of the uncalibrated fit, from both kinds of fit on ``rows.leave_out()``."""
    gains = _held_out_losses(rows, calibrated) - _held_out_losses(rows, plain)
    weights = rows.shares.movedim(-2, 0)
    count = weights.sum((0, -1))
    gain = (weights * gains).sum((0, -1)) / count
    squares = (weights * (gains - gain[..., None]).square()).sum((0, -1))
    expected = 2 * gain.abs() + _LEAST_VARIANCE
    if rows.source is None:
        expected = (_PRIOR_ROWS * expected + squares) / (_PRIOR_ROWS + count - 1)
    lead = (
        gain / (expected / count).sqrt()
        - _LEAD
        - _FEW_ROWS / (count - 1).square().clamp_min(torch.finfo(gain.dtype).eps)
    )
    return (_STEEPNESS * (1 + gain.abs() / _LARGE_GAIN) * lead).sigmoid()


def guarded(
    rows: Rows, calibrated: Callable[[Rows], Fit], plain: Callable[[Rows], Fit], learns_covariance: bool
) -> Fit:
    """The average of the two fits, weighted by cross-validation."""
    uncalibrated = plain(rows)
    folds = rows.leave_out()
    first, second = calibrated(folds).gaussian, plain(folds).gaussian
    share = _fallback_share(rows, first, second)
    held_out = None
    if learns_covariance:
        by_fold = functools.cache(lambda: mixed(first.covariance, second.covariance, share))
        held_out = HeldOut(N_FOLDS, by_fold, lambda residuals: by_fold().mahalanobis(residuals))
    return replace(_average(calibrated(rows), uncalibrated, share, rows.count, learns_covariance), held_out=held_out)


def _average(calibrated: Fit, plain: Fit, share: Tensor, count: Tensor, learns_covariance: bool) -> Fit:
    """That which gives the uncalibrated fit that ``share``."""
    first, second = calibrated.gaussian, plain.gaussian
    weight = share[..., None]
    mean = (1 - weight) * first.mean + weight * second.mean
    covariance = mixed(first.covariance, second.covariance, share) if learns_covariance else second.covariance
    shift = (1 - share) * calibrated.mean_shift + share * plain.mean_shift
    if not isinstance(calibrated, Belief):
        return Fit(Gaussian(mean, covariance), shift)
    variance = (1 - weight) * calibrated.mean_variance + weight * second.covariance.variance / count[..., None]
    variance = variance + weight * (1 - weight) * (first.mean - second.mean).square()
    prior = calibrated.prior_variance.maximum(variance)
    return Belief(Gaussian(mean, covariance), shift, mean_variance=variance, prior_variance=prior)
