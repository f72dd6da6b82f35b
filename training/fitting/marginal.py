"""The marginal likelihood of a task's rows, whose mean lies about the advised one by ``shrinkage``'s scale mixture.

It is the likelihood of the rows about their own mean, times that of this mean's gap to the advice.
"""

import math

import torch
from torch import Tensor

from torch_gaussadv.common.linalg import eye_like, log_determinant, try_cholesky
from torch_gaussadv.common.tensors import constant, precise
from torch_gaussadv.data.episodes import Episodes, RowEpisodes
from torch_gaussadv.effects.shrinkage import DEFAULT_WEIGHTS, component_variances, log_evidence
from torch_gaussadv.gaussians.covariance import Covariance, Full
from torch_gaussadv.gaussians.gaussian import Gaussian
from torch_gaussadv.gaussians.low_rank import LowRank, independent_columns, join_factors, scaled

_LOG_TAU = math.log(math.tau)


def _decorrelated(gap: Tensor, covariance: Covariance) -> tuple[Tensor, Tensor]:
    """The ``gap`` with unit covariance, and the log-determinant, from one Cholesky factor L."""
    if not isinstance(covariance, LowRank):
        factor, ok = try_cholesky(covariance.dense())
        z = torch.linalg.solve_triangular(factor, gap[..., None], upper=False)[..., 0]
        return z, log_determinant(factor).where(ok, math.inf)
    # Andrews's square root: with L Lᵀ = I + FᵀF, the matrix I − F (L + I)⁻ᵀ L⁻¹ Fᵀ whitens I + F Fᵀ.
    scale = covariance.noise.sqrt()[..., None]
    directions, z = covariance.factor / scale, gap[..., None] / scale
    gram = directions.mT @ directions
    factor, ok = try_cholesky(gram + eye_like(gram))
    inner = torch.linalg.solve_triangular(factor, directions.mT @ z, upper=False)
    inner = torch.linalg.solve_triangular((factor + eye_like(gram)).mT, inner, upper=True)
    return (z - directions @ inner)[..., 0], covariance.noise.log().sum(-1) + log_determinant(factor).where(
        ok, math.inf
    )


def gap_log_density(gap: Tensor, uncertainty: LowRank | None, noise: Covariance) -> Tensor:
    """Of a plain mean's ``gap`` (..., d) to the advice, where that mean has the covariance ``noise``.

    The gap is decorrelated, and each coordinate then draws its own component of the mixture. An ``uncertainty`` of
    ``None`` stands for the multiple of the noise that the gap's own size suggests.
    """
    if uncertainty is None:
        z, logarithm = _decorrelated(gap, noise)
        noise_share = 1 / z.square().mean(-1, keepdim=True).clamp_min(1)
        z, logarithm = z * noise_share.sqrt(), logarithm - gap.shape[-1] * noise_share[..., 0].log()
    else:
        total: Covariance
        if isinstance(noise, LowRank):
            total = LowRank(join_factors(uncertainty.factor, noise.factor), uncertainty.noise + noise.noise)
        else:
            total = Full(uncertainty.dense() + noise.dense())
        z, logarithm = _decorrelated(gap, total)
        noise_share = noise.variance / total.variance
    evidence = log_evidence(z[..., None], component_variances(1 - noise_share, noise_share), noise_share[..., None])
    mixture = (evidence + constant(DEFAULT_WEIGHTS, z).log()).logsumexp(-1)
    return mixture.sum(-1) - (logarithm + gap.shape[-1] * _LOG_TAU) / 2


def support_log_density(
    episodes: Episodes | RowEpisodes, advice: Gaussian[Covariance], uncertainty: LowRank | None
) -> tuple[Tensor, Tensor]:
    """Of each episode's support, and its number of rows. What the kind of task does not learn is left out."""
    mean, covariance = advice.mean, advice.covariance
    if isinstance(episodes, RowEpisodes):
        rows, weights = precise(episodes.support), precise(episodes.support_weights)
        count = weights.sum(-1)
        centre = (weights[..., None] * rows).sum(-2) / count[..., None]
        distances = (covariance.mahalanobis(rows - centre[..., None, :]) * weights).sum(-1)
    else:
        count, centre, scatter = episodes.support.pool()
        if episodes.kind == "mean" or scatter is None:
            noise = independent_columns((1 / count[..., None]).expand_as(centre))
            return gap_log_density(centre - mean, uncertainty, noise), count
        covariance = Full(covariance.dense())
        distances = (covariance.precision * scatter).sum((-2, -1))
    dim = episodes.dim
    density = -(distances + (count - 1) * (covariance.log_determinant + dim * _LOG_TAU) + dim * count.log()) / 2
    if isinstance(covariance, Full):
        density = density.where(covariance.definite, -math.inf)
    if episodes.kind != "covariance":
        density = density + gap_log_density(centre - mean, uncertainty, scaled(covariance, 1 / count))
    return density, count
