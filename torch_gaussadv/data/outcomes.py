"""Score estimates from some of a group's rows against its other rows. Every held-out score is read from this table."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..gaussians.covariance import Covariance
from ..gaussians.gaussian import Gaussian
from ..gaussians.new_rows import NewRows
from .episodes import RowEpisodes
from .pooling import sum_by

# A group's spread counts as at least this share of its column's median spread.
_LEAST_SPREAD = 0.1


def floored_variances(variances: Tensor, whole: Tensor) -> Tensor:
    """The groups' ``variances`` (G, d) as the unit of their squared errors. NaN is left out of the median, and stays.

    A spread counts as at least a tenth of its column's median one, and as at least 1 where the column holds ``whole``
    numbers (d,). Otherwise any borrowing by a group of zeros would be a boundless error.
    """
    floor = _LEAST_SPREAD**2 * variances.nanquantile(0.5, 0)
    return variances.maximum(floor.maximum(whole.to(floor)))


def weight_powers(weights: Tensor) -> Tensor:
    """1, w and w² on a new last axis, and zeros for padding. Their sums give a weighted mean's variance."""
    return torch.stack([(weights > 0).to(weights), weights, weights.square()], -1)


class Splits(NamedTuple):
    """A batch of ``episodes``, each of which splits the group at ``owner`` (B,).

    ``totals`` broadcasts to (B, d, 3): the sums of ``weight_powers`` over all of that group's observed cells.
    """

    episodes: RowEpisodes
    owner: Tensor
    totals: Tensor


class Prediction(NamedTuple):
    """What an estimator makes of each episode's support. It leaves out what it does not state.

    Attributes:
        row_variance, mean_variance: (B, d), of a single cell, and of the mean's error.
        coverage: (B, d), 1 where the estimator's own interval held, and 0 where it did not.
    """

    mean: Tensor
    covariance: Covariance | Tensor | None = None
    row_variance: Tensor | None = None
    mean_variance: Tensor | None = None
    coverage: Tensor | None = None


class Outcomes(NamedTuple):
    """One line for each of E episodes. The mean of the group's other rows stands in for the truth.

    NaN marks what the prediction left out, and a column in which the support or the other rows have no cell. Where the
    support is empty, the group's own mean takes the place of the plain one, and no ``noise`` is counted.

    Attributes:
        owner: (E,), the group.
        shift, residual: (E, d), from the support's plain mean to the estimate, and to the other rows' mean.
        n_other: (E, d), the effective number of those rows.
        noise: (E, d), what their own error adds to a squared error. It is taken as their share of the squared
            residual, which keeps an error unbiased even when it is divided by a variance that the support showed.
        loss: (E,), the negative log-likelihood of a query row's observed cells.
        distances: (E, m), the squared Mahalanobis distances of the query rows; NaN for padding.
        row_variance, mean_variance, coverage: (E, d), those of the ``Prediction``.
    """

    owner: Tensor
    shift: Tensor
    residual: Tensor
    n_other: Tensor
    noise: Tensor
    loss: Tensor
    distances: Tensor
    row_variance: Tensor
    mean_variance: Tensor
    coverage: Tensor

    def squared_errors(self) -> Tensor:
        """Of the estimate, (E, d). They are unbiased, so they can be negative."""
        return (self.shift - self.residual).square() - self.noise

    def plain_squared_errors(self) -> Tensor:
        return self.residual.square() - self.noise

    def by_group(self, values: Tensor, n_groups: int) -> Tensor:
        """The mean of ``values`` (E, ...) over each group's episodes, without the NaN."""
        is_known = ~values.isnan()
        total, count = (sum_by(x, self.owner, n_groups) for x in (values.where(is_known, 0), is_known.to(values)))
        return total / count


def _against_other_rows(splits: Splits, mean: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The shift, the residual, the effective number of other rows and their noise."""
    episodes = splits.episodes
    support, weights = episodes.support, episodes.support_weights
    drawn = (~support.isnan()).to(weights).mT @ weight_powers(weights)
    _, weight, squared_weight = drawn.unbind(-1)
    other_cells, other_weight, other_squared_weight = (splits.totals - drawn).unbind(-1)
    n_other = other_weight.square() / other_squared_weight
    if support.shape[1] == 0:
        return mean - episodes.mean, torch.zeros_like(n_other), n_other, torch.zeros_like(n_other)
    # Offsets from one of the rows make a constant column's mean exact.
    origin = support[:, :1].nan_to_num(0)
    plain = (origin + weights[:, None] @ (support - origin).nan_to_num(0) / weight[:, None])[:, 0]
    residual = ((episodes.mean - plain) * (1 + weight * other_weight.reciprocal())).where(other_cells > 0, math.nan)
    n_support = weight.square() / squared_weight
    return mean - plain, residual, n_other, residual.square() * n_support / (n_support + n_other)


def _against_query(episodes: RowEpisodes, prediction: Prediction) -> tuple[Tensor, Tensor]:
    """The loss and the distances."""
    if prediction.covariance is None:
        unknown = torch.full_like(episodes.query_weights, math.nan)
        return unknown[:, 0], unknown
    fit = Gaussian.of((prediction.mean, prediction.covariance))
    query = NewRows.read(episodes.query, fit, None)
    if query.gaussian.mean.dtype == fit.mean.dtype:
        # The copy that was cast would decompose the advised matrix again.
        query = replace(query, gaussian=fit)
    # A fit that cannot be evaluated is as bad as can be, and must not drop out of an average.
    losses = (-query.log_prob.cpu().double()).nan_to_num(math.inf, math.inf, math.inf)
    return episodes.query_average(losses), query.distances.cpu().where(episodes.query_weights > 0, math.nan)


def _outcomes(splits: Splits, prediction: Prediction) -> Outcomes:
    unknown = torch.full_like(splits.episodes.mean, math.nan)
    stated = prediction.row_variance, prediction.mean_variance, prediction.coverage
    return Outcomes(
        splits.owner,
        *_against_other_rows(splits, prediction.mean.cpu()),
        *_against_query(splits.episodes, prediction),
        *(unknown if column is None else column for column in stated),
    )


@torch.no_grad()
def score(batches: Iterable[tuple[Splits, Prediction]]) -> Outcomes:
    """The table of all ``batches``, which have queries of one length. From a generator, one fit is held at a time."""
    parts = [_outcomes(*batch) for batch in batches]
    return Outcomes(*map(torch.cat, zip(*parts, strict=True)))
