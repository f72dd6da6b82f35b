"""Optimize: correct the advised covariance, and then the advised mean in the coordinates that the result whitens."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.linalg import diagonal, eigenvalues, eye_like, outer
from ...common.tensors import exact
from ...gaussians.covariance import Covariance, Full
from ...gaussians.gaussian import Gaussian
from ...gaussians.low_rank import scaled, update
from ...optimizers.columns import score_columns
from ...optimizers.covariance_blend import blend_covariance, weigh
from ...optimizers.fit import Fit
from ...optimizers.folds import ALL_ROWS, EACH_FOLD, Folds
from ...optimizers.sdp_constraints import sdp_floor, sdp_radius
from ...optimizers.span import Span
from ...optimizers.spectral import average_variance, has_dependent_columns, score_spectral
from ...optimizers.thresholds import blend_mean, lasso_radius
from ...optimizers.trust import LEAST_WORTH, Worth
from ...projections.l1_ball import project_l1_ball
from ...projections.sdp import project_covariance
from ...rows import Data, Rows, as_moments
from ...testers.covariance_bounds import covariance_l1_bound, spectral_floor
from ..options import Options
from .reduce import Sums, cross_validation_sums

# The gap to a trusted mean counts as at most this many usual residuals, so misplaced trust costs one odd row.
_LARGEST_RESIDUAL = 4


# Relative to the variance that every direction gets, what keeps the low-rank part's Cholesky factor defined.
_JITTER_POWER = 0.5


class _Corrected(NamedTuple):
    covariance: Covariance
    held_out: Callable[[Tensor], Tensor] | None = None


def _change_of_folds(old: Folds, new: Folds) -> Tensor:
    """How a candidate's deviance changes with what the folds hold out, judged by the rescaled advice."""
    scale = average_variance(diagonal(new.sample[..., -1, :, :]), new.dof[..., -1], new.hidden)
    dim = new.sample.shape[-1] + new.hidden
    traces = diagonal(new.held_out - old.held_out).sum((-2, -1))
    return traces / scale + (new.held_dof - old.held_dof).sum(-1) * dim * scale.log()


@dataclass(frozen=True, eq=False)
class Optimizer:
    """The advice, and the settings that say how to correct it. Only a ``joint`` one reads the advised mean."""

    options: Options
    advice: Gaussian[Covariance]
    worth: Worth | None
    radius: Tensor | None
    mean_radius: Tensor | None
    floor: Tensor | None

    @property
    def joint(self) -> bool:
        return self.options.kind == "joint"

    @property
    def _trusted_mean(self) -> Tensor | None:
        """The advised mean's worth, where it acts as in a conjugate prior."""
        acts = self.joint and self.options.method != "sdp"
        return self.worth.mean if acts and self.worth is not None else None

    def fit(self, data: Data, wide_rows: bool) -> Fit:
        """``wide_rows``: work in the span of the rows, and keep the result compact."""
        if wide_rows and isinstance(data, Rows):
            count = data.count
            mean = torch.zeros_like(data.mean) if self.options.assume_centered else data.mean
            corrected = self._correct_wide(data, mean)
        else:
            sums = cross_validation_sums(as_moments(data), self.options.assume_centered)
            count, mean = sums.part(-1).n, sums.part(-1).mean
            corrected = self._correct_dense(sums)
        if not self.joint:
            return Fit(Gaussian(mean, corrected.covariance), torch.zeros_like(count), corrected.held_out)
        if isinstance(data, Rows):
            count = count * data.information
        removed = self._shrink_mean(count, mean, corrected.covariance)
        mean = mean - corrected.covariance.restore_vector(removed) / count.sqrt()[..., None]
        covariance = corrected.covariance
        if (worth := self._trusted_mean) is not None:
            # New rows also scatter by the error that the mean is believed to have left.
            covariance = scaled(covariance, 1 + 1 / (worth + count))
        return Fit(Gaussian(mean, covariance), removed.square().sum(-1), corrected.held_out)

    def _folds(self, sums: Sums, scatter: Tensor, offsets: Callable[[], Tensor], hidden: int = 0) -> Folds:
        """From a whitened ``scatter``. A trusted mean gives one more residual: the ``offsets`` of the means from it."""
        worth = self._trusted_mean
        if worth is None:
            return Folds.of(scatter, sums.dof.expand(scatter.shape[:-2]), hidden)
        offset = offsets()
        weight = sums.n / (1 + sums.n / worth.clamp_min(LEAST_WORTH)[..., None])
        usual = diagonal(scatter).sum(-1) / sums.dof.clamp_min(1)
        usual = usual.where((sums.dof > 0) & (usual > 0), offset.shape[-1] + hidden)
        excess = weight * offset.square().sum(-1) / (_LARGEST_RESIDUAL * usual)
        scatter = scatter + (weight / excess.clamp_min(1))[..., None, None] * outer(offset)
        return Folds.of(scatter, (sums.dof + (sums.n > 0)).expand(scatter.shape[:-2]), hidden)

    def _correct_dense(self, sums: Sums) -> _Corrected:
        advised = self.advice.dense_form
        whitened = advised.whitening.unsqueeze().scatter(sums.scatter)
        folds = self._folds(sums, whitened, lambda: advised.whiten(sums.mean - self.advice.mean[..., None, :]))
        if self.options.method == "sdp":
            return _Corrected(Full(advised.restore_scatter(self._solve_sdp(folds, whitened[..., -1, :, :]))))
        total = sums.part(-1)
        dependent = has_dependent_columns(total.scatter, total.dof)
        average = blend_covariance(folds, dependent, self.worth, self.options.solver)

        def held_out(residuals: Tensor) -> Tensor:
            return Full(average(EACH_FOLD)).mahalanobis(advised.whiten(residuals)[..., None, :, :])

        return _Corrected(Full(advised.restore_scatter(average(ALL_ROWS)[..., 0, :, :])), held_out)

    def _spanned(self, offsets: Tensor, mean: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The vectors to span, as they are and whitened, and the length of the last one: the mean's gap, or zero."""
        gap = (mean - self.advice.mean)[..., None, :] * (self._trusted_mean is not None)
        batch = torch.broadcast_shapes(offsets.shape[:-2], gap.shape[:-2])
        vectors = torch.cat([offsets.expand(*batch, -1, -1), gap.expand(*batch, -1, -1)], -2)
        whitened = self.advice.covariance.whiten(vectors)
        # A gap that dwarfs the rows would leave none of their digits in the span.
        norms = torch.linalg.vector_norm(whitened.detach(), dim=-1)
        usual = norms[..., :-1].amax(-1)
        length = (norms[..., -1] / usual.where(usual > 0, math.inf)).clamp_min(1)
        units = torch.nn.functional.pad(length[..., None], (offsets.shape[-2], 0), value=1)[..., None]
        return vectors / units, whitened / units, length

    def _correct_wide(self, rows: Rows, mean: Tensor) -> _Corrected:
        advised = self.advice.covariance
        centred = self.options.assume_centered
        offsets = rows.about(mean)
        vectors, whitened, length = self._spanned(offsets, mean)
        span = Span.of(whitened)
        inside = replace(rows, values=span.coordinates[..., :-1, :])
        sums = cross_validation_sums(inside.moments(), centred)
        gap = span.coordinates[..., -1:, :] * length[..., None, None]
        folds = self._folds(sums, sums.scatter, lambda: sums.mean + gap, rows.dim - gap.shape[-1])
        spectral = score_spectral(folds, torch.zeros_like(folds.dof[..., 0], dtype=torch.bool))
        plain = Folds.of(sums.scatter, sums.dof)
        columns = score_columns(rows, offsets, advised, plain, centred)
        if self._trusted_mean is not None:
            columns = columns._replace(deviance=columns.deviance + _change_of_folds(plain, folds)[..., None])
        on_spectral, on_columns = weigh([spectral, columns], self.worth)

        matrix = spectral.combine(on_spectral, ALL_ROWS)[..., 0, :, :]
        everywhere = matrix[..., -1, -1]
        variances = everywhere[..., None] + columns.combine(on_columns, ALL_ROWS)[..., 0, :]
        jitter = torch.finfo(matrix.dtype).eps ** _JITTER_POWER * (variances.mean(-1) + diagonal(matrix).amax(-1))
        root = Full(matrix + (jitter.detach() - everywhere)[..., None, None] * eye_like(matrix)).factor
        factor = (root.mT @ span.inverse) @ vectors

        def held_out(residuals: Tensor) -> Tensor:
            fitted = spectral.combine(on_spectral, EACH_FOLD)
            level = fitted[..., -1, -1] + columns.combine(on_columns, EACH_FOLD).mean(-1)
            fitted = fitted + (level - fitted[..., -1, -1])[..., None, None] * eye_like(fitted)
            z = advised.whiten(residuals)
            coordinates = z @ span.basis.mT
            rest = (z.square().sum(-1) - coordinates.square().sum(-1)).clamp_min(0)
            return Full(fitted).mahalanobis(coordinates[..., None, :, :]) + rest[..., None, :] / level[..., None]

        return _Corrected(update(advised, variances.sqrt(), factor[..., :-1, :].mT), held_out)

    def _solve_sdp(self, folds: Folds, scatter: Tensor) -> Tensor:
        dim = scatter.shape[-1]
        dof = folds.dof[..., -1]
        sample = folds.sample[..., -1, :, :].where(dof[..., None, None] > 0, eye_like(scatter))
        radius = self.radius
        if radius is None:
            certified, _ = covariance_l1_bound(exact(scatter), exact(dof), self.options.delta)
            radius = sdp_radius(folds).minimum(certified.to(sample.dtype).to(sample.device))
            if self.floor is not None:
                radius = radius.maximum(dim * (self.floor - 1))
        floor = self.floor
        if floor is None:
            proven = spectral_floor(eigenvalues(sample)[..., 0], dof.clamp_min(1), dim, self.options.delta)
            floor = sdp_floor(sample, proven, dof)
        return project_covariance(sample, radius, floor, self.options.solver, validate=self.options.validate)

    def _shrink_mean(self, count: Tensor, mean: Tensor, covariance: Covariance) -> Tensor:
        """What shrinking takes off the empirical mean, in standard errors."""
        root = count.sqrt()
        z = covariance.whiten_vector(mean - self.advice.mean) * root[..., None]
        if self.options.method == "sdp":
            radius = lasso_radius(z) if self.mean_radius is None else self.mean_radius * root
            return z - project_l1_ball(z, radius, validate=False)
        return z - blend_mean(z, None if self.worth is None else self.worth.per_sample(count), learn_errors=True)
