"""The training losses, one value per task, and the advice's error as the paper measures it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_gaussadv.advice import Advice, TrustedAdvice, advised_matrix, advised_uncertainty
from torch_gaussadv.common.linalg import log_determinant, outer, try_cholesky
from torch_gaussadv.common.tensors import full_precision, portable, precise
from torch_gaussadv.data.episodes import Episodes, RowEpisodes
from torch_gaussadv.gaussians.covariance import Full
from torch_gaussadv.gaussians.gaussian import Gaussian

from .estimators import EstimatorModule, choose_for_training
from .marginal import support_log_density

# The estimator ignores bad advice, and then has no gradient for it. This much ℓ1 loss keeps one alive.
_L1_WEIGHT = 0.1
# Enough of the advice's own loss to show progress in validation, and too little to decide anything else.
_PROGRESS_SHARE = 0.02


@full_precision
def cross_entropy(target: Advice, fit: Advice) -> Tensor:
    """The negative log-likelihood under ``fit`` of a row with the moments ``target``; ∞ if it is singular."""
    shift = precise(target.mean) - precise(fit.mean)
    dim = target.mean.shape[-1]
    if target.covariance is None or fit.covariance is None:
        return (shift.square().sum(-1) + dim * (1 + math.log(2 * math.pi))) / 2
    factor, ok = try_cholesky(precise(advised_matrix(fit)))
    trace = (portable(torch.cholesky_inverse, factor) * (precise(target.covariance) + outer(shift))).sum((-2, -1))
    return ((trace + log_determinant(factor) + dim * math.log(2 * math.pi)) / 2).where(ok, math.inf)


def learned_part(kind: str, advice: Advice, target: Advice) -> Advice:
    """The advice, with whatever this kind of task does not learn set right."""
    if not (isinstance(advice, tuple) and len(advice) == 2):
        raise TypeError(
            f"a predictor must return Advice(mean, covariance), not {type(advice).__name__}. Wrap a network that "
            "returns a tensor of means in torch_gaussadv.predictors.WithUncertainty(network, n_features, dim)"
        )
    mean, covariance = advice
    if kind != "mean" and covariance is None:
        raise ValueError(f"{kind!r} tasks need a predictor with a covariance head")
    return Advice(target.mean if kind == "covariance" else mean, None if kind == "mean" else covariance)


@full_precision
def advice_errors(kind: str, advice: Advice, truth: Advice) -> Tensor:
    """The errors of mean and covariance side by side, (..., entries), in the coordinates that the advice whitens.

    The whitening carries no gradient: through it a predictor would lower the error by advising a huge covariance.
    """
    advice = learned_part(kind, advice, truth)
    shift = precise(truth.mean) - precise(advice.mean)
    if advice.covariance is None or truth.covariance is None:
        return shift
    advised = Full.checked(advised_matrix(advice).detach(), validate=False)
    offset = advised.whiten_scatter(precise(truth.covariance) - precise(advised_matrix(advice))).flatten(-2)
    return torch.cat([advised.whiten_vector(shift), offset], -1)


def _precise_gaussian(advice: Advice) -> Gaussian:
    return Gaussian.of(learned_part("joint", advice, advice)).map(precise)


def likelihood_loss(advice: Advice, episodes: Episodes | RowEpisodes) -> Tensor:
    """The Gaussian negative log-likelihood of the task's rows under the advice itself."""
    if isinstance(episodes, RowEpisodes):
        return episodes.loss(_precise_gaussian(advice))
    return cross_entropy(episodes.target, learned_part(episodes.kind, advice, episodes.target))


def l1_loss(advice: Advice, episodes: Episodes | RowEpisodes) -> Tensor:
    """The paper's ℓ1 advice error. Wide rows cannot show d² entries, so their covariance is judged by likelihood."""
    if isinstance(episodes, RowEpisodes):
        gaussian = _precise_gaussian(advice)
        error = gaussian.covariance.detach().whiten_vector(episodes.mean - gaussian.mean)
        return error.abs().sum(-1) + episodes.loss(Gaussian(episodes.mean, gaussian.covariance))
    return advice_errors(episodes.kind, advice, episodes.target).abs().sum(-1)


@full_precision
def marginal_loss(advice: Advice, episodes: Episodes | RowEpisodes) -> Tensor:
    """The negative log marginal likelihood of the support, per row. It reads no truth, and one row is enough.

    The task's mean lies about the advised one by a heavy-tailed mixture of multiples of the advice's ``uncertainty``.
    Advice that states none gets the multiple of its covariance that the task's own gap suggests.
    """
    gaussian = Gaussian.of(learned_part(episodes.kind, advice, advice)).map(precise)
    stated = advised_uncertainty(advice, gaussian.mean)
    density, count = support_log_density(episodes, gaussian, None if stated is None else stated.map(precise))
    return -density / count


def for_estimator(kind: str, advice: Advice, target: Advice) -> TrustedAdvice:
    """``learned_part`` with all else that the advice carries."""
    errors, uncertainty = getattr(advice, "errors", None), getattr(advice, "uncertainty", None)
    mean, covariance = learned_part(kind if errors is None else "joint", advice, target)
    return TrustedAdvice(mean, covariance, getattr(advice, "trust", None), errors, uncertainty=uncertainty)


def estimator_loss(
    advice: Advice, episodes: Episodes | RowEpisodes, estimator: EstimatorModule | None = None
) -> Tensor:
    """The negative log-likelihood of the query under what the ``estimator`` makes of the advice and the support."""
    estimator = choose_for_training(estimator, episodes.kind, episodes.dim)
    if isinstance(episodes, RowEpisodes):
        fit = estimator.optimize(
            episodes.support, for_estimator("joint", advice, advice), weights=episodes.support_weights
        )
        return episodes.loss(_precise_gaussian(fit))
    fit = estimator.optimize(episodes.support, for_estimator(episodes.kind, advice, episodes.target))
    return cross_entropy(episodes.query, fit)


def end_to_end_loss(
    advice: Advice, episodes: Episodes | RowEpisodes, estimator: EstimatorModule | None = None
) -> Tensor:
    """``estimator_loss``, with gradients through the ``estimator``, plus a little of ``l1_loss``.

    The ℓ1 part keeps the gradients alive while the estimator, by default the blend, discards the advice.
    """
    count = episodes.support_weights.sum(-1) if isinstance(episodes, RowEpisodes) else precise(episodes.support.count)
    return estimator_loss(advice, episodes, estimator) + _L1_WEIGHT * l1_loss(advice, episodes) / count.sqrt()


def validation_loss(
    advice: Advice, episodes: Episodes | RowEpisodes, estimator: EstimatorModule | None = None
) -> Tensor:
    """``estimator_loss`` is flat while the advice is too poor to use, which would stop training just as it begins."""
    return estimator_loss(advice, episodes, estimator) + _PROGRESS_SHARE * likelihood_loss(advice, episodes)


LOSSES: dict[str, Callable] = {
    "likelihood": likelihood_loss,
    "l1": l1_loss,
    "end_to_end": end_to_end_loss,
    "marginal": marginal_loss,
}
DEFAULT_LOSS = "l1"
