"""Mean and covariance under the model that a calibration has learned. docs/method.md states it."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.linalg import positive_or, safe_divide
from ..data.rows import Rows
from ..gaussians.covariance import Covariance
from ..gaussians.gaussian import Gaussian
from ..gaussians.low_rank import join_factors
from ..optimizers.fit import Belief, Fit, HeldOut
from .components import ComponentPriors
from .covariance import CovarianceModel
from .mean import ColumnVariances, MeanModel, MeanPosterior, observed_variances
from .model import ErrorModel, Shapes, Weights


class _Plain(NamedTuple):
    """The plain ``mean`` and its ``gap`` from the advice.

    With gaps, each column has that share of its cells ``seen``. One without any has a prediction in place of its mean,
    whose error has the variance ``unseen``.
    """

    mean: Tensor
    gap: Tensor
    seen: Tensor | None
    unseen: Tensor | None


@dataclass(frozen=True, eq=False)
class CalibratedRows:
    """``rows`` beside their advised ``mean``. Up to ``most_rows`` were calibrated for.

    What no setting changes is kept, so that a search for the settings finds it once.
    """

    rows: Rows
    mean: Tensor
    means: MeanModel
    most_rows: Tensor

    @functools.cached_property
    def _plain(self) -> _Plain:
        rows = self.rows
        mean, observed = rows.mean, rows.as_observed
        seen = None if observed.mask is None else observed.cell_weights.sum(-2) / rows.count[..., None]
        unseen = None
        if seen is not None and not seen.all():
            gap, unseen = self.means.predict_unseen(mean - self.mean, seen > 0, rows.count)
            mean = mean.where(seen > 0, self.mean + gap)
        return _Plain(mean, mean - self.mean, seen, unseen)

    @functools.cached_property
    def _variances(self) -> ColumnVariances:
        return observed_variances(self.means.structure.spreads, self.means.advised.variance, self.rows.as_observed)

    @functools.cached_property
    def _count(self) -> Tensor:
        return (self.rows.count * self.rows.repeats)[..., None]

    def _covariances(self, components: ComponentPriors) -> CovarianceModel:
        means = self.means
        return CovarianceModel(means.advised, means.directions, means.structure, components, self.most_rows)

    def _posterior(self, along: Tensor, variances: ColumnVariances, weights: Weights) -> MeanPosterior:
        """From a row's whitened variance ``along`` the directions, and its ``variances`` by column."""
        by_column = ColumnVariances(*(x / self._count for x in variances))
        return self.means.posterior(self._plain.gap, along / self._count, by_column, weights)

    def fit_covariance(self, components: ComponentPriors, centred: bool) -> Covariance:
        covariances = self._covariances(components)
        return covariances.covariance(covariances.posterior(self.rows, None, centred), self.rows.added_variance)

    def fit_mean(self, known: Covariance, weights: Weights) -> Belief:
        along, variances = known.along(self.means.duals), ColumnVariances(*[known.variance] * 4)
        posterior = self._posterior(torch.cat([along, along.mean(-1, keepdim=True)], -1), variances, weights)
        return self._believe(posterior, variances, known, posterior.along.far)

    def fit_both(self, components: ComponentPriors, weights: Weights) -> tuple[Belief, MeanPosterior]:
        covariances = self._covariances(components)
        scatter = covariances.posterior(self.rows, self.means.advised.whiten_vector(self._plain.gap), centred=False)
        variances = self._variances.moderated(self.means.column_variances(scatter.noise), self.means.structure.spreads)
        posterior = self._posterior(scatter.noise, variances, weights)
        along = posterior.along
        # New rows also scatter by what is left of the mean's error, and by how far its two stages differ.
        prior = self._with_error_left(scatter.prior, (1 - along.removed) * scatter.noise / self._count)
        rows = join_factors(scatter.rows.mT, (along.shift - posterior.shift)[..., None]).mT
        covariance = covariances.covariance(scatter._replace(prior=prior, rows=rows), self.rows.added_variance)
        far = 1 - (1 - along.far) * (1 - scatter.unlike)
        return self._believe(posterior, variances, covariance, far), posterior

    def _with_error_left(self, prior: Shapes, variance: Tensor) -> Shapes:
        structure = self.means.structure
        (size, dim), rank = structure.leading.shape, len(structure.basis)
        beyond = variance[..., size:-1].sum(-1) + (dim - rank) * variance[..., -1]
        return Shapes(prior.block + torch.diag_embed(variance[..., :size]), prior.rest + beyond / max(dim - size, 1))

    def _mean_variance(self, posterior: MeanPosterior, variances: ColumnVariances) -> Tensor:
        # Ties and an uncertain spread make the plain mean noisier than the posterior took it to be.
        plain, noise = self._plain, variances.median / self._count
        extra = (noise - variances.mode / self._count).clamp_min(0)
        variance = posterior.variance + (1 - posterior.removed).square() * extra
        if plain.seen is None:
            return variance
        # So do gaps, and the shift hands some of that to the other columns.
        unseen = 0 if plain.unseen is None else plain.unseen * (plain.seen == 0)
        extra = noise * (1 / positive_or(plain.seen, 1) - 1) + unseen
        return (variance + self.means.passed_on(extra, posterior.along.removed)).where(plain.seen > 0, unseen)

    def _believe(
        self, posterior: MeanPosterior, variances: ColumnVariances, covariance: Covariance, far: Tensor
    ) -> Belief:
        return Belief(
            # From the plain mean, so that advice which is far off leaves no rounding error behind.
            Gaussian(self._plain.mean + posterior.shift, covariance),
            (posterior.shift.square() * self._count / variances.median).sum(-1),
            find_mean_variance=functools.partial(self._mean_variance, posterior, variances),
            row_variance=variances.median,
            far=far,
        )


@dataclass(frozen=True, eq=False)
class CalibratedOptimizer:
    """The corrected ``advice`` with the ``model`` of its errors, and the variances that it has ``stated`` for them.

    The mean module gives its ``known`` covariance.
    """

    kind: str
    advice: Gaussian[Covariance]
    model: ErrorModel
    known: Covariance | None = None
    centred: bool = False
    stated: Tensor | None = None

    @functools.cached_property
    def _means(self) -> MeanModel:
        return MeanModel(self.advice.covariance, self.model.structure, self.stated)

    @functools.cached_property
    def _components(self) -> ComponentPriors:
        return ComponentPriors(self.model.structure, self.model.settings)

    def _read(self, rows: Rows) -> CalibratedRows:
        return CalibratedRows(rows, self.advice.mean, self._means, self.model.scores.sizes[-1])

    def fit(self, rows: Rows) -> Fit:
        """A fitted covariance comes as an update of the advised one."""
        if self.known is not None:
            return self._read(rows).fit_mean(self.known, self.model.weights)
        if self.kind == "joint":
            return self._read(rows).fit_both(self._components, self.model.weights)[0]
        mean = torch.zeros_like(rows.mean) if self.centred else rows.mean
        gaussian = Gaussian(mean, self._fit_covariance(rows))
        return Fit(gaussian, torch.zeros_like(rows.count), functools.partial(self._held_out, rows, gaussian))

    def _held_out(self, rows: Rows, gaussian: Gaussian[Covariance]) -> HeldOut:
        """This model has no closed form for it, so each fold is left out in turn."""
        stretch = rows.count / (rows.count - int(not self.centred)).clamp_min(1)
        residuals = rows.about(gaussian.mean) * stretch.sqrt()[..., None, None]
        by_fold = self._fit_covariance(rows.leave_out()).mahalanobis(residuals).movedim(0, -2)
        distances = safe_divide((rows.shares * by_fold).sum(-2), rows.weights)
        return HeldOut(distances, gaussian.covariance.mahalanobis(residuals), rows.weights)

    def _fit_covariance(self, rows: Rows) -> Covariance:
        return self._read(rows).fit_covariance(self._components, self.centred)
