"""Guard a calibrated fit with the uncalibrated one, which takes over for a group unlike any before."""

import torch
from torch import Tensor

from ..common.linalg import diagonal
from ..gaussians.covariance import Covariance
from ..gaussians.gaussian import Gaussian
from ..gaussians.low_rank import mixed
from ..optimizers.fit import Belief, Fit
from ..rows import Data, Rows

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


def _held_out_losses(data: Data, fits: Gaussian[Covariance]) -> Tensor:
    """The loss of each fold's rows under the fit without it, (folds, ..., rows). Moments give one for each fold."""
    covariance = fits.covariance
    if isinstance(data, Rows):
        distances = covariance.mahalanobis(data.about(fits.mean))
    else:
        count = data.fold_count.movedim(-1, 0)
        distances = covariance.mahalanobis((data.fold_mean.movedim(-2, 0) - fits.mean)[..., None, :])
        if data.fold_scatter is not None:
            within = diagonal(covariance.solve(data.fold_scatter.movedim(-3, 0))).sum(-1)
            distances = distances + (within / count.clamp_min(1))[..., None]
    return (_tamed(distances, data.dim) + covariance.log_determinant[..., None]) / 2


def fallback_share(data: Data, calibrated: Gaussian[Covariance], plain: Gaussian[Covariance]) -> Tensor:
    """The weight (...) of the uncalibrated fit, from both kinds of fit on ``data.leave_out()``."""
    gains = _held_out_losses(data, calibrated) - _held_out_losses(data, plain)
    weights = data.shares.movedim(-2, 0) if isinstance(data, Rows) else data.fold_count.movedim(-1, 0)[..., None]
    count = weights.sum((0, -1))
    gain = (weights * gains).sum((0, -1)) / count
    squares = (weights * (gains - gain[..., None]).square()).sum((0, -1))
    expected = 2 * gain.abs() + _LEAST_VARIANCE
    if isinstance(data, Rows):
        expected = (_PRIOR_ROWS * expected + squares) / (_PRIOR_ROWS + count - 1)
    lead = (
        gain / (expected / count).sqrt()
        - _LEAD
        - _FEW_ROWS / (count - 1).square().clamp_min(torch.finfo(gain.dtype).eps)
    )
    return (_STEEPNESS * (1 + gain.abs() / _LARGE_GAIN) * lead).sigmoid()


def guarded(calibrated: Fit, plain: Fit, share: Tensor, count: Tensor, learns_covariance: bool) -> Fit:
    """The average of the two fits that gives the uncalibrated one that ``share``."""
    first, second = calibrated.gaussian, plain.gaussian
    weight = share[..., None]
    mean = (1 - weight) * first.mean + weight * second.mean
    covariance = mixed(first.covariance, second.covariance, share) if learns_covariance else second.covariance
    shift = (1 - share) * calibrated.mean_shift + share * plain.mean_shift
    if not isinstance(calibrated, Belief):
        return Fit(Gaussian(mean, covariance), shift, plain.held_out)
    variance = (1 - weight) * calibrated.mean_variance + weight * second.covariance.variance / count[..., None]
    variance = variance + weight * (1 - weight) * (first.mean - second.mean).square()
    prior = calibrated.prior_variance.maximum(variance)
    return Belief(Gaussian(mean, covariance), shift, plain.held_out, mean_variance=variance, prior_variance=prior)
