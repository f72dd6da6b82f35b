"""Mean and covariance under the model that a calibration has learned. docs/calibration.md states it."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..error_model import ErrorModel, Shapes
from ..gaussians.covariance import Covariance
from ..gaussians.gaussian import Gaussian
from ..gaussians.low_rank import update
from ..moments import N_FOLDS
from ..rows import Rows
from .calibrated_covariance import CovarianceModel
from .calibrated_mean import ColumnVariances, MeanModel, MeanPosterior, observed_variances, partly_pulled
from .fit import Belief, Fit, HeldOut


class _Plain(NamedTuple):
    """The plain ``mean`` and its whitened ``gap`` from the advice.

    With gaps, each column has that share of its cells ``seen``. One without any has a prediction in place of its mean,
    whose error has the variance ``unseen``.
    """

    mean: Tensor
    gap: Tensor
    seen: Tensor | None
    unseen: Tensor | None


@dataclass(frozen=True, eq=False)
class CalibratedOptimizer:
    """The corrected ``advice`` with the ``model`` of its errors. The mean module gives its ``known`` covariance."""

    kind: str
    advice: Gaussian[Covariance]
    model: ErrorModel
    known: Covariance | None = None
    centred: bool = False

    @functools.cached_property
    def _directions(self) -> Tensor:
        return self.advice.covariance.restore(self.model.structure.basis)

    @property
    def _means(self) -> MeanModel:
        return MeanModel(self.advice.covariance, self._directions, self.model.structure)

    @property
    def _covariances(self) -> CovarianceModel:
        model = self.model
        return CovarianceModel(
            self.advice.covariance, self._directions, model.structure, model.settings, model.scores.sizes[-1]
        )

    def fit(self, rows: Rows) -> Fit:
        """A fitted covariance comes as an update of the advised one."""
        if self.known is not None:
            return self._fit_mean(rows, self.known)
        if self.kind == "joint":
            return self.fit_both(rows)
        by_fold = functools.cache(lambda: self._fit_covariance(rows.leave_out()))
        held_out = HeldOut(N_FOLDS, by_fold, lambda residuals: by_fold().mahalanobis(residuals))
        mean = torch.zeros_like(rows.mean) if self.centred else rows.mean
        return Fit(Gaussian(mean, self._fit_covariance(rows)), torch.zeros_like(rows.count), held_out)

    def _fit_covariance(self, rows: Rows) -> Covariance:
        return self._covariances.covariance(self._covariances.posterior(rows, None, self.centred), rows.spare)

    def _fit_mean(self, rows: Rows, known: Covariance) -> Belief:
        plain = self._plain(rows)
        # A whitened coordinate along q is x · A⁻¹ (q in the columns' units).
        along = known.along(self.advice.covariance.solve(self._directions))
        noise = torch.cat([along, along.mean(-1, keepdim=True)], -1)
        posterior = self._means.posterior(plain.gap, noise / (rows.count * rows.repeats)[..., None])
        return self._believe(rows, plain, posterior, ColumnVariances(known.variance, known.variance), known)

    def fit_both(self, rows: Rows) -> Belief:
        plain = self._plain(rows)
        scatter = self._covariances.posterior(rows, plain.gap, centred=False)
        posterior = self._means.posterior(plain.gap, scatter.noise / (rows.count * rows.repeats)[..., None])
        prior = self._with_error_left(scatter.prior, posterior.variance)
        covariance = self._covariances.covariance(scatter._replace(prior=prior), rows.spare)
        variances = observed_variances(self.model.structure.spreads, self.advice.covariance.variance, rows.as_observed)
        far = 1 - (1 - posterior.far) * (1 - scatter.unlike)
        return self._believe(rows, plain, posterior._replace(far=far), variances, covariance)

    def _with_error_left(self, prior: Shapes, variance: Tensor) -> Shapes:
        """New rows also scatter by what is left of the mean's error."""
        (size, dim), rank = self.model.structure.leading.shape, len(self.model.structure.basis)
        beyond = variance[..., size:-1].sum(-1) + (dim - rank) * variance[..., -1]
        return Shapes(prior.block + torch.diag_embed(variance[..., :size]), prior.rest + beyond / max(dim - size, 1))

    def _plain(self, rows: Rows) -> _Plain:
        mean, observed = rows.mean, rows.as_observed
        seen = None if observed.mask is None else observed.cell_weights.sum(-2) / rows.count[..., None]
        unseen = None
        if seen is not None and not seen.all():
            gap, unseen = self._means.predict_unseen(mean - self.advice.mean, seen > 0, rows.count)
            mean = mean.where(seen > 0, self.advice.mean + gap)
        return _Plain(mean, self.advice.covariance.whiten_vector(mean - self.advice.mean), seen, unseen)

    def _believe(
        self, rows: Rows, plain: _Plain, posterior: MeanPosterior, variances: ColumnVariances, covariance: Covariance
    ) -> Belief:
        """Each column takes as much of the pull as its own spread and the held-out groups allow."""
        scores = self.model.scores
        share = scores.at(scores.columns.shares, rows.count)
        count = (rows.count * rows.repeats)[..., None]
        pull = share * posterior.response(variances.low / count).clamp_max(1) * posterior.pull
        noise = variances.likely / count
        variance = partly_pulled(posterior.left * posterior.response(noise) + posterior.slip, noise, share)
        if plain.seen is not None:
            # The plain mean of fewer cells is noisier, and the pull hands some of that to the other columns.
            unseen = 0 if plain.unseen is None else plain.unseen * (plain.seen == 0)
            extra = noise * (1 / plain.seen.where(plain.seen > 0, 1) - 1) + unseen
            variance = (variance + self._means.passed_on(extra, posterior.removed, share)).where(plain.seen > 0, unseen)
        if self.known is None:
            # New rows scatter about the posterior mean, wherever the estimate has stopped.
            covariance = update(covariance, pull.new_ones(1), (posterior.pull - pull)[..., None])
        # From the plain mean, so that advice which is far off leaves no rounding error behind.
        gaussian = Gaussian(plain.mean + pull, covariance)
        shift = (pull.square() / posterior.noise).sum(-1)
        return Belief(gaussian, shift, mean_variance=variance, row_variance=variances.likely, far=posterior.far)
