"""Leave-one-out cross-validation in closed form.

Leaving out a row moves every mean along that row's residual e, and takes a multiple of e eᵀ from every covariance. The
columns' units, the line's slope and the variance of the means about it stay as they are.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from ..common.tensors import take_rows
from .metric import Metric
from .posterior import MOST_OWN_ROWS, Posterior, Weights
from .support import evenly

# Leaving out a row divides by 1 − h, with h its leverage. A row is held out only where 1 − h exceeds this.
_LEAST_DIVISOR = 1e-6


class Predictions(NamedTuple):
    """For each held-out row and class: the squared ``distances``, and the ``log_volume`` of the prediction."""

    distances: Tensor
    log_volume: Tensor


def _for_own(posterior: Posterior, index: Tensor) -> Tensor | None:
    """``LeaveOneOut.for_own`` of the rows at ``index``."""
    support, earlier = posterior.support, posterior.prior.earlier
    if earlier is None:
        return None
    labels, rows = support.labels.gather(-1, index), take_rows(support.rows, index)
    weights = take_rows(support.weights[..., None], index)
    rest = take_rows(support.counts, labels) - weights
    plain = take_rows(support.means, labels)
    plain = plain + (plain - rows) * weights / rest.where(rest > 0, 1)
    moved = take_rows(posterior.values, labels) - earlier.means(plain, rest, take_rows(support.advice, labels))
    return rows + take_rows(posterior.is_calibrated, labels) * moved


@dataclass(frozen=True, eq=False)
class LeaveOneOut:
    """Some of the support's rows, each as the fit to all the others sees it.

    Attributes:
        rows, residuals: (..., m, d).
        for_own: with a calibration, the rows plus the step by which it moves their own class's mean without them.
        labels, real: (..., m, 1). Padding is not real.
        classifiable: (..., m, 1), the rows whose class has other rows or advice.
        steps: (..., m, C), the multiple of the residual by which each mean moves away.
        variances: (..., m, C), of a new row about each mean, over that about the truth.
        shared_loss, own_loss: (..., m, 1) and (..., m, C), the multiples of e eᵀ that the scatters lose.
    """

    posterior: Posterior
    rows: Tensor
    residuals: Tensor
    for_own: Tensor | None
    labels: Tensor
    real: Tensor
    classifiable: Tensor
    steps: Tensor
    variances: Tensor
    shared_loss: Tensor
    own_loss: Tensor

    @staticmethod
    def of(posterior: Posterior, most: int) -> "LeaveOneOut":
        support, means = posterior.support, posterior.means
        places, real = evenly(support.sizes.sum(-2), min(most, support.rows.shape[-2]))
        index = posterior.order.gather(-1, places)
        labels, weights = support.labels.gather(-1, index), support.weights.gather(-1, index)[..., None]
        is_own = labels[..., None] == torch.arange(support.advised.shape[-1], device=labels.device)

        covariances = is_own * means.variance.mT + take_rows(means.offset_loadings, labels) @ means.offset_loadings.mT
        divisor = 1 - weights * take_rows(means.whole_variance, labels)
        real = real[..., None] & (divisor > _LEAST_DIVISOR)
        weights, divisor = weights * real, divisor.where(real, 1)
        steps = weights * covariances / divisor

        sizes = take_rows(support.sizes, labels)
        chosen, is_chosen = (x.flatten(-2) for x in posterior.own_choice)
        in_own = torch.zeros_like(support.labels).scatter_add(-1, chosen, is_chosen.long()).gather(-1, index)
        own_loss = (weights / (1 - weights * take_rows(means.variance, labels))).where(sizes <= MOST_OWN_ROWS, weights)
        return LeaveOneOut(
            posterior=posterior,
            rows=take_rows(support.rows, index),
            residuals=take_rows(posterior.residuals, index),
            for_own=_for_own(posterior, index),
            labels=labels[..., None],
            real=real,
            classifiable=real & ((sizes > 1) | take_rows(support.advised[..., None], labels)),
            steps=steps * ~posterior.is_calibrated.mT,
            variances=1 + means.whole_variance.mT + steps * covariances,
            shared_loss=weights / divisor,
            own_loss=own_loss * in_own[..., None] * is_own,
        )

    def predict(self, weights: Weights) -> Predictions:
        metric = self.posterior.metric(weights)
        distances, products, lengths = self._products(metric, self.rows)
        if self.for_own is not None:
            pairs = zip((distances, products), self._products(metric, self.for_own), strict=False)
            distances, products = (x.scatter(-1, self.labels, own.gather(-1, self.labels)) for x, own in pairs)
        distances = distances + self.steps * (2 * products + self.steps * lengths)
        products = products + self.steps * lengths

        # Sherman and Morrison's formula.
        loss = self.shared_loss / self.posterior.posterior_size(weights)
        loss = loss if weights.own is None else loss + weights.own * self.own_loss
        left = (1 - loss * lengths).clamp_min(torch.finfo(loss.dtype).eps)
        distances = (distances + loss * products.square() / left).clamp_min(0)
        log_volume = metric.log_volume + left.log() + self.posterior.prior.dim * self.variances.log()
        return Predictions(distances / self.variances, log_volume)

    def _products(self, metric: Metric, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """With δ a row's offset from a mean, and in that class's metric: δ · δ, δ · e and e · e, each (..., m, C)."""
        solved = metric.shared.solve(self.residuals)
        offsets, residuals = metric.offsets_along(rows), metric.along(self.residuals)
        products = vecdot(solved, rows)[..., None] - solved @ metric.means.mT - vecdot(offsets, residuals)
        lengths = vecdot(solved, self.residuals)[..., None] - vecdot(residuals, residuals)
        return metric.distances(rows, offsets), products, lengths
