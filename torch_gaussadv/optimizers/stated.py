"""The mean's candidates that believe a stated uncertainty: posterior means under a few multiples of it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tensors import constant
from ..effects.shrinkage import DEFAULT_WEIGHTS, component_variances, shrink
from ..gaussians.covariance import Covariance, Diagonal, Full
from ..gaussians.low_rank import LowRank, independent_columns, join_factors

MULTIPLES = (1, 1 / 8, 8)
# The prior odds of each multiple, and last of the heavy-tailed candidate, against all other candidates together.
# Higher odds come closer to the oracle where the statement is true, and take longer to leave one that is not.
_PRIOR_ODDS = (6, 2.5, 0.2, 0.3)


class Stated(NamedTuple):
    """K candidates: the ``effects`` (..., K, d) that they add to the advice, their ``divergence`` (..., K) and their
    ``log_prior`` (K,)."""

    effects: Tensor
    divergence: Tensor
    log_prior: Tensor


def _capped(uncertainty: LowRank, count: Tensor, noise: Tensor) -> LowRank:
    """Times ``count`` (...). A variance far above the ``noise`` (..., d) acts as an infinite one, and costs digits."""
    largest = noise / count[..., None] * torch.finfo(noise.dtype).eps ** -0.5
    excess = (uncertainty.factor.abs() / largest.sqrt()[..., None]).amax(-2, keepdim=True).clamp_min(1)
    factor = uncertainty.factor / excess * count.sqrt()[..., None, None]
    return LowRank(factor, uncertainty.noise.minimum(largest) * count[..., None])


def _gaussian(gap: Tensor, prior: LowRank, noise: Covariance) -> tuple[Tensor, Tensor]:
    """The posterior means P (P + Σ)⁻¹ gap, and the traces of those matrices, for each multiple P of the ``prior``."""
    multiples = constant(MULTIPLES, gap)[:, None]
    variances = multiples * prior.noise[..., None, :]
    factor = multiples[..., None].sqrt() * prior.factor[..., None, :, :]
    total: Covariance
    if isinstance(noise, LowRank):
        total = LowRank(join_factors(factor, noise.factor[..., None, :, :]), variances + noise.noise[..., None, :])
    else:
        total = Full(noise.dense()[..., None, :, :] + torch.diag_embed(variances) + factor @ factor.mT)
    solved = total.solve(gap[..., None, None, :])
    effects = variances * solved[..., 0, :] + (solved @ factor @ factor.mT)[..., 0, :]
    precisions = total.precision_among(torch.arange(gap.shape[-1], device=gap.device)[:, None])[..., 0, 0]
    return effects, (variances * precisions).sum(-1) + (total.solve(factor.mT) * factor.mT).sum((-2, -1))


def _heavy_tailed(gap: Tensor, prior: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's own posterior mean under the scale mixture, which leaves alone the few that were wrongly sure.

    By Tweedie's formula, its slope is the posterior variance over the noise.
    """
    log_weights = constant(DEFAULT_WEIGHTS, gap).log()
    posterior = shrink(gap[..., None], component_variances(prior, noise), noise[..., None], log_weights)
    return posterior.effect[..., None, :], (posterior.variance / noise).sum(-1, keepdim=True)


def stated_candidates(gap: Tensor, uncertainty: LowRank, rows: Covariance, count: Tensor) -> Stated:
    """``gap`` (..., d) is the mean of ``count`` such ``rows`` less the advice. The effects are times √count."""
    rows = independent_columns(rows.variance) if isinstance(rows, Diagonal) else rows
    gap, noise = gap * count.sqrt()[..., None], rows.variance
    prior = _capped(uncertainty, count, noise)
    (effects, traces), (effect, slopes) = _gaussian(gap, prior, rows), _heavy_tailed(gap, prior.variance, noise)
    divergence = torch.cat([traces.expand(effects.shape[:-1]), slopes], -1)
    return Stated(torch.cat([effects, effect], -2), divergence, constant(_PRIOR_ODDS, gap).log())
