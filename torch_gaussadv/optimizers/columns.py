"""Test the advised variance of each column, and repair it before the advice whitens the rows."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.linalg import diagonal, eye_like, outer, safe_divide, safe_rsqrt
from ..common.tensors import constant
from ..gaussians.covariance import Covariance, Full
from .residuals import LEAST_UNUSED, Residuals
from .spectral import average_variance, unseen_share
from .thresholds import blend_with_dof

# The odds, before the rows are seen, that all advised variances need a correction.
_RESCALING_ODDS = 1 / 8
# An advised variance is replaced as its ratio to the rows' grows from the first to the second. Skew explains less.
_REFUTED_RATIOS = (300, 3000)
# With m degrees of freedom, a variance that is e^x too small by chance costs e^(x − m x/2) nats on average.
# So x must also exceed this over m − 2.
_BY_CHANCE = 20
# A column moves the columns' common scale no more than one that is this many standard errors from their median.
_FAR = 3
# A column is taken to keep this share of its variance without any one row.
_LEAST_REST = 1e-3
# Eigenvalues are damped from this share of about the largest that noise gives.
_KNEE = 0.5


class LogVariances(NamedTuple):
    """They lie ``z`` standard ``errors`` from their ``centre``."""

    centre: Tensor
    errors: Tensor
    z: Tensor

    @staticmethod
    def of(variances: Tensor, dof: Tensor, noise: Tensor) -> "LogVariances":
        """``noise`` is the variance of a column's squares, over that of Gaussian ones. All are (..., d or 1)."""
        half = dof.clamp_min(1) / 2
        usual = average_variance(variances, dof.amax(-1))[..., None]
        variances = variances.where(variances > 0, usual * unseen_share(dof))
        # The logarithm of a χ² variance has this bias and this deviation.
        logs = (variances * half).log() - half.digamma()
        error = (half.polygamma(1) * noise).sqrt()
        # By sorting, since on CUDA `median` is refused where algorithms must be deterministic.
        median = logs.sort(-1).values[..., (logs.shape[-1] - 1) // 2, None]
        centre = logs.clamp(median.sub(error, alpha=_FAR), median.add(error, alpha=_FAR)).mean(-1, keepdim=True)
        # Its lower tail is exponential, so a small variance is less of a surprise than a Gaussian would make it.
        gaps = logs - centre
        errors = error * (1 - gaps.clamp_max(0) / 2).sqrt()
        return LogVariances(centre, errors, gaps / errors * dof.clamp_max(1))


class Squares(NamedTuple):
    """What the rows show of their columns' variances. Each column's figures are averaged with all columns'.

    Attributes:
        noise: (..., d), the variance of the column's squares, over that of Gaussian ones.
        price: (..., d), how many Gaussian numbers fitting its variance counts as, by leaving out each row.
        rest: (..., m, d), the share of the column's sum of squares that is left without each row.
    """

    noise: Tensor
    price: Tensor
    rest: Tensor

    @staticmethod
    def of(rows: Tensor, variances: Tensor, shares: Tensor, leaving: Tensor, dof: Tensor) -> "Squares":
        shares, squares = shares[..., None, :], rows.square()
        rest = (1 - safe_divide(squares, shares @ squares) * leaving[..., None]).clamp_min(_LEAST_REST)
        squares = safe_divide(squares, variances[..., None, :])
        excess = squares * (squares - 1)
        both = torch.cat([shares @ excess, shares @ (excess / rest)], -2)
        noise, price = ((both + both.mean(-1, keepdim=True)) / 4).unbind(-2)
        # On Gaussian rows the true price is m / (m − 2), and leaving one out gives m² / ((m − 1)(m − 3)).
        unused = (1 - constant((1, 2, 3), dof) / dof.clamp_min(1)[..., None]).clamp_min(LEAST_UNUSED).unbind(-1)
        price = (price * unused[0] * unused[2]).clamp_min(1) / unused[1]
        return Squares(noise.clamp_min(1), price, rest)


def _unexplained(residuals: Residuals) -> Tensor:
    """The share of each column's variance that a ridge regression on the others leaves."""
    variances, ridge = residuals.variances, (residuals.dim / residuals.dof.clamp_min(1))[..., None]
    units = safe_rsqrt(variances)
    if residuals.matrix is not None:
        raised = residuals.matrix * outer(units) + torch.diag_embed(ridge + (variances == 0))
        return diagonal(Full(raised).precision).reciprocal() - ridge
    rows = residuals.weighted() * units[..., None, :]
    gram = rows @ rows.mT
    leverage = Full(gram + ridge[..., None] * eye_like(gram)).mahalanobis(rows.mT)
    return ridge * leverage / (1 - leverage) + 1 - rows.square().sum(-2)


def _damped_deviance(residuals: Residuals, advised: Covariance, moves: Tensor) -> Tensor:
    """Of a row under the advice at its best size, with each of these ``moves`` in its log variances, up to a constant.

    Each whitened eigenvalue λ counts as k ln(1 + λ/k). A few large ones are for shrinkage to find, and no fault of
    the columns that they load on.
    """
    scales = ((moves - moves.mean(-1, keepdim=True)) / 2).exp()
    if residuals.matrix is None:
        rows = advised.whiten(residuals.weighted() / scales[..., None, :])
        sample = rows @ rows.mT
        trace, target, offset = diagonal(sample).sum(-1), eye_like(sample), sample.new_zeros(())
    else:
        sample, form = residuals.matrix / outer(scales), advised if isinstance(advised, Full) else Full(advised.dense())
        trace, target, offset = (form.precision * sample).sum((-2, -1)), form.matrix, form.log_determinant
    unmoved = trace <= 0
    added: Tensor | float = 0
    if residuals.added_variance is not None:
        added = (residuals.added_variance / advised.variance / scales.square()).sum(-1)
    usual_trace = (trace + added).masked_fill(unmoved, 1).log().mean(0).exp()
    knee = _KNEE * (1 / residuals.dim + residuals.dof.clamp_min(1).reciprocal()) * usual_trace
    damped = added + knee * (Full(target.addcdiv(sample, knee[..., None, None])).log_determinant - offset)
    return residuals.dim * damped.masked_fill(unmoved, 1).log()


def repair_scales(residuals: Residuals, advised: Covariance, squares: Squares) -> tuple[Tensor, Tensor]:
    """Factors (2, ..., d) on the advised deviations, and how many Gaussian numbers (2, ...) fitting them counts as.

    The first are for the advice, and the second for independent columns. Both leave the common scale as advised.
    """
    ratios = residuals.variances / advised.variance
    # Independent columns are scaled by what the others leave unexplained, as in factor analysis.
    ratios = torch.stack([ratios, ratios * _unexplained(residuals)])
    logs = LogVariances.of(ratios, residuals.column_dof, squares.noise)
    shrunk, free = blend_with_dof(logs.z)
    # The price is that of the columns that have moved.
    fitted = shrunk * logs.z / (1 + logs.z.square()) + 1 / residuals.dim
    free = free * (squares.price * fitted).sum(-1) / fitted.sum(-1)

    # The likelihood hardly minds a variance that is far too large, so it has no say in these.
    gaps, (low, high) = logs.z * logs.errors, map(math.log, _REFUTED_RATIOS)
    by_chance = _BY_CHANCE / (residuals.column_dof - 2).clamp_min(LEAST_UNUSED)
    # Where the likelihood has a say, the root of that ratio is enough.
    starts = by_chance[..., None].maximum(constant((low / 2, low), gaps))
    replaced = ((gaps[0].abs()[..., None] - starts) / (high - low)).clamp(0, 1).movedim(-1, 0)
    corrected, independent = (shrunk * logs.errors).lerp(gaps, replaced)
    refuted = replaced[1]

    # The advice has those columns replaced, or all of them corrected, as the likelihood decides.
    options, frees = torch.stack([refuted * gaps[0], corrected]), torch.stack([refuted.sum(-1), free[0]])
    losses = frees.addcmul(residuals.dof, _damped_deviance(residuals, advised, options), value=1 / 2)
    share = (losses[0] - losses[1] + math.log(_RESCALING_ODDS)).sigmoid()
    moves = torch.stack([options[0].lerp(corrected, share[..., None]), independent])
    return (moves / 2).exp(), torch.stack([frees[0].lerp(frees[1], share), free[1]])
