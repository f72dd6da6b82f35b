"""The regression of the groups' means and covariances on their features, at which a predictor starts."""

import copy
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_gaussadv.data.groups import Groups
from torch_gaussadv.data.pooling import POOLED_RANK, sum_by
from torch_gaussadv.effects.fitting.spreads import log_variances
from torch_gaussadv.gaussians.covariance import Covariance
from torch_gaussadv.gaussians.low_rank import LowRank
from torch_gaussadv.predictors import ConstantPredictor, Predictor
from torch_gaussadv.predictors.heads import FullHead
from torch_gaussadv.predictors.networks import spread

from .aiming import aim
from .confirming import confirmed_share, covariance_loss, mean_loss, spread_rows
from .ridge import Ridge, RidgeFit
from .uncertainty import ErrorSpectrum, MeanErrors, row_covariance, uncertainty_rank

_MOST_OWN_WEIGHT = 0.5
# A squared error counts as at least this share of the average one, or those near zero would rule its logarithm.
_LEAST_ERROR_SIZE = 0.02


def _holding_head(groups: Groups) -> dict[str, Any]:
    """One that can hold their pooled covariance."""
    return {"covariance": "low_rank", "rank": POOLED_RANK} if groups.is_wide else {"covariance": "full"}


def pooled_predictor(groups: Groups) -> ConstantPredictor:
    """The average of the groups' means, and the average of their covariances."""
    predictor = ConstantPredictor(groups.features.shape[-1], groups.dim, **_holding_head(groups)).double()
    predictor.fit_scaling(groups.features, groups.mean, groups.covariances_for_scaling)
    return predictor.requires_grad_(False)


def _rescaled(groups: Groups, logs: Tensor) -> Groups:
    """Centred groups with ``logs``, (G, d) or (G, 1), taken off their log variances."""
    return replace(groups, rows=groups.rows * (-logs / 2).exp()[groups.owner]) if logs.any() else groups


def _scale_loss(groups: Groups) -> Callable[[Tensor], Tensor]:
    """For logs that are added to the groups' pooled log variances."""
    rows = spread_rows(groups)

    def loss(logs: Tensor) -> Tensor:
        # The largest groups decide a pooled variance, so it is no longer right once those are predicted.
        level = ((groups.squares * (-logs).exp()).sum(0) / groups.squares.sum(0)).log().nan_to_num(0)
        logs = logs + level
        return covariance_loss(rows * (-logs / 2).exp()[:, None], groups.pooled_covariance) + logs.sum(-1)

    return loss


def _error_loss(seen: MeanErrors, rows: Covariance) -> Callable[[Tensor], Tensor]:
    """For logs that are added to the log variances of the means' errors."""
    spectrum = ErrorSpectrum(seen, rows)
    return lambda logs: spectrum.deviances(seen.divided(logs / 2)) + logs.expand_as(seen.errors).sum(-1)


def _overall_logs(groups: Groups) -> Tensor:
    """The logarithm of each group's variance over the pooled one, averaged over all directions, (G, 1)."""
    whitened = replace(groups, rows=groups.pooled_covariance.whiten(groups.rows))
    return log_variances(whitened, together=True)[0]


def _column_logs(groups: Groups) -> Tensor:
    return log_variances(groups)[0]


def _own_weight(groups: Groups) -> float:
    """The weight of a column's own cross-validation error in choosing the penalty for its mean.

    Some of many columns would find a lucky one. And where columns move together, unequal penalties make errors in
    directions in which the rows hardly vary, so the weight is at most the share of variance that is a column's own.
    """
    covariance, dim = groups.pooled_covariance, groups.dim
    own_variance = (covariance.log_determinant / dim - covariance.variance.log().mean()).exp()
    return min(_MOST_OWN_WEIGHT, dim**-0.5, float(own_variance))


def can_regress(groups: Groups, predictor: object) -> bool:
    """Whether it is a built-in predictor that uses features and has learned nothing, and the groups can teach it."""
    is_blank = isinstance(predictor, Predictor) and predictor.is_blank
    return is_blank and groups.features.shape[-1] > 0 and groups.repeated_units > 1


class Regression:
    """Solves the last layer of predictors with this ``body``, which maps standardised features to that layer's inputs.

    The means are regressed, and in turn the overall scale, the columns' scales and the correlations. Each is regressed
    on the features, and then on the hidden layer too. But for the very first, every such step is taken only as far as
    held-out units confirm it.
    """

    @torch.no_grad()
    def __init__(self, groups: Groups, body: nn.Module) -> None:
        self._groups = replace(groups, rows=groups.rows.double())
        self._n_units = len(groups.units.unique())
        self._own_weight = _own_weight(self._groups)
        features = groups.features.double()
        features = (features - features.mean(0)) / spread(features)
        self._ridges = [Ridge(features, groups.units)]
        self._body = copy.deepcopy(body).cpu().double().eval()
        layer = next(self._body.children(), None)
        if isinstance(layer, nn.Linear):
            linear = self._ridges[0].fit(self._groups.mean, self._own_weight)
            aim(layer, features, self._groups.mean - features @ linear.slopes)
        inputs = self._body(features)
        self._centre = inputs.mean(0)
        if inputs.shape != features.shape:
            self._ridges.append(Ridge(inputs - self._centre, groups.units))

    def _confirmed(self, fit: RidgeFit, step: RidgeFit, loss: Callable[[Tensor], Tensor]) -> RidgeFit:
        share = confirmed_share(lambda x: loss(fit.held_out.lerp(step.held_out, x)), self._groups.units)
        return RidgeFit(fit.slopes.lerp(step.slopes, share), fit.held_out.lerp(step.held_out, share))

    def _fit(self, targets: Tensor, loss: Callable[[Tensor], Tensor], of_means: bool = False) -> RidgeFit:
        """``loss`` gives each group's, from what is added to the pooled prediction of its ``targets``."""
        fit = RidgeFit(targets.new_zeros(len(self._centre), targets.shape[-1]), torch.zeros_like(targets))
        for ridge in self._ridges:
            slopes, held_out = ridge.fit(targets, self._own_weight if of_means else 0)
            step = RidgeFit(pad(slopes, (0, 0, 0, len(self._centre) - len(slopes))), held_out)
            if of_means and ridge is self._ridges[0]:
                fit = step
            elif slopes.any():
                fit = self._confirmed(fit, step, loss)
        return fit

    @functools.cached_property
    def _mean(self) -> RidgeFit:
        """The slopes, and each group's whole prediction when its unit is held out."""
        groups = self._groups
        _, unit, sizes = groups.units.unique(return_inverse=True, return_counts=True)
        others = groups.mean.sum(0) - sum_by(groups.mean, unit, len(sizes))
        pooled = (others / (len(groups) - sizes[:, None]))[unit]
        fit = self._fit(groups.mean, lambda added: mean_loss(groups, pooled + added), of_means=True)
        return RidgeFit(fit.slopes, pooled + fit.held_out)

    @functools.cached_property
    def _uncertainty(self) -> tuple[LowRank, list[Tensor]]:
        """The covariance of the held-out errors, and the slopes of its log variances: overall, and by column."""
        rows, seen = row_covariance(self._groups), MeanErrors.of(self._groups, self._mean.held_out)
        slopes = []
        for by_column in (False, True):
            squares = seen.errors.square() if by_column else rows.mahalanobis(seen.errors)[:, None]
            sizes = (squares / squares.mean(0)).nan_to_num(1)
            fit = self._fit((sizes + _LEAST_ERROR_SIZE).log(), _error_loss(seen, rows))
            slopes.append(fit.slopes)
            seen = seen.divided(fit.held_out / 2)
        return ErrorSpectrum(seen, rows).covariance(), slopes

    @functools.cached_property
    def _scales(self) -> tuple[Tensor, Groups]:
        """The slopes of the log variances, and the groups about their means without what those predict."""
        groups = replace(self._groups, rows=self._groups.residuals)
        slopes = groups.rows.new_zeros(len(self._centre), groups.dim)
        for logs in (_overall_logs, _column_logs):
            fit = self._fit(logs(groups), _scale_loss(groups))
            slopes += fit.slopes
            groups = _rescaled(groups, fit.held_out)
        return slopes, groups

    @functools.cached_property
    def _shape(self) -> Tensor:
        """The slopes of the outputs that shape a full head."""
        groups = self._scales[1]
        pooled = ConstantPredictor(groups.features.shape[-1], groups.dim, covariance="full").double()
        pooled.fit_scaling(groups.features, groups.mean, groups.pooled_covariance)
        head = pooled.head
        assert isinstance(head, FullHead)
        rows = spread_rows(groups) / pooled.scale
        targets = head.outputs_toward(rows.mT @ rows)
        return self._fit(targets, lambda outputs: covariance_loss(rows, head.shape(outputs))).slopes

    @torch.no_grad()
    def start(self, predictor: Predictor) -> None:
        """Scale a blank ``predictor``, and set its layers."""
        groups = self._groups
        predictor.body.load_state_dict(self._body.state_dict())
        if predictor.uncertainty is not None:
            uncertainty, slopes = self._uncertainty
            predictor.uncertainty.start_at(uncertainty)
            predictor.uncertainty.set_slopes(self._centre, *slopes)
        if predictor.head is None:
            predictor.fit_scaling(groups.features, groups.mean)
            predictor.start_at(self._centre, self._mean.slopes)
            return
        scales, rescaled = self._scales
        predictor.fit_scaling(groups.features, groups.mean, rescaled.pooled_covariance, self._n_units)
        has_shape = isinstance(predictor.head, FullHead) and not groups.is_wide
        predictor.start_at(self._centre, self._mean.slopes, scales, self._shape if has_shape else None)

    def predictor(self, like: Predictor) -> Predictor:
        """A started and frozen copy of one with that body, with heads for the pooled covariance and an uncertainty."""
        predictor = like.with_head(**_holding_head(self._groups)).double()
        predictor.set_uncertainty(uncertainty_rank(row_covariance(self._groups)))
        self.start(predictor)
        return predictor.requires_grad_(False)
