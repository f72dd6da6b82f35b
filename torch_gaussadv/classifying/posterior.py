"""The classes' normal-inverse-Wishart posterior, for any prior sample size and weight of a class's own rows."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..common.tensors import take_rows
from ..gaussians.covariance import Covariance, Full
from ..gaussians.low_rank import update
from .means import Means, fit_means
from .metric import Metric
from .prior import Prior
from .support import Choice, Support, evenly

# A class's own covariance is made from at most this many of its rows.
MOST_OWN_ROWS = 64


class Weights(NamedTuple):
    """Both (..., 1, 1): the ``prior`` covariance's sample size, and the factor on a class's ``own`` scatter."""

    prior: Tensor
    own: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Posterior:
    """The ``support`` is about its centre, with zeros in the columns that are not used."""

    support: Support
    prior: Prior

    @functools.cached_property
    def means(self) -> Means:
        return fit_means(self.support, self.prior)

    @property
    def is_calibrated(self) -> Tensor:
        """(..., C, 1), the classes whose means a calibration estimates."""
        return self.support.advised[..., None] & (self.prior.earlier is not None)

    @functools.cached_property
    def values(self) -> Tensor:
        """(..., C, d), the classes' means."""
        support, earlier = self.support, self.prior.earlier
        if earlier is None:
            return self.means.values
        return earlier.means(support.means, support.counts, support.advice).where(self.is_calibrated, self.means.values)

    @functools.cached_property
    def residuals(self) -> Tensor:
        """Of the rows about their classes' posterior means, (..., n, d)."""
        return self.support.rows - take_rows(self.means.values, self.support.labels)

    @functools.cached_property
    def order(self) -> Tensor:
        """In which to choose among too many rows, so that the choice does not depend on the order of those given."""
        return self.support.sorted_by(self.prior.mean_squares(self.residuals.detach())[..., 0])

    @functools.cached_property
    def _scatter_rows(self) -> Tensor:
        support = self.support
        return (support.rows - take_rows(self.means.anchors, support.labels)) * support.weights[..., None].sqrt()

    @functools.cached_property
    def _scatter(self) -> Tensor:
        return self._scatter_rows.mT @ self._scatter_rows

    @functools.cached_property
    def own_choice(self) -> Choice:
        """The rows (..., C, r) behind each class's own covariance."""
        sizes = self.support.sizes
        places, real = evenly(sizes, min(int(sizes.max()), MOST_OWN_ROWS) if sizes.numel() else 0)
        starts = sizes.cumsum(-2) - sizes
        return Choice(self.order.gather(-1, ((starts + places) * real).flatten(-2)).view_as(real), real)

    @functools.cached_property
    def _own_rows(self) -> Tensor:
        support, (index, real) = self.support, self.own_choice
        # Some of a class's rows are taken about its mean itself, so that leaving one out removes just that one.
        is_cut = take_rows(support.sizes, support.labels) > MOST_OWN_ROWS
        rows = (self.residuals * support.weights[..., None].sqrt()).where(is_cut, self._scatter_rows)
        return take_rows(rows, index.flatten(-2)).unflatten(-2, index.shape[-2:]) * real[..., None]

    def posterior_size(self, weights: Weights) -> Tensor:
        return weights.prior + self.support.counts.sum(-2, keepdim=True)

    def _shared(self, weights: Weights) -> Covariance:
        total = self.posterior_size(weights)
        share = self.means.scale * weights.prior / total
        n, dim = self.support.rows.shape[-2:]
        if n < dim:
            return update(self.prior.covariance, share[..., 0].sqrt(), self._scatter_rows.mT / total.sqrt())
        return Full(share * self.prior.covariance.dense() + self._scatter / total)

    def metric(self, weights: Weights) -> Metric:
        values = self.values
        own = (
            values[..., None, :][..., :0, :] if weights.own is None else self._own_rows * weights.own[..., None].sqrt()
        )
        return Metric.of(values, self._shared(weights), own)
