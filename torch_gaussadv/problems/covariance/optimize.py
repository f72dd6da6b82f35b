"""Optimize: correct the advised covariance, and then the advised mean in the coordinates that the result whitens."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.linalg import diagonal, eigenvalues, eye_like, outer
from ...common.tensors import exact
from ...gaussians.covariance import Full
from ...gaussians.gaussian import Gaussian
from ...optimizers.covariance_blend import blend_covariance
from ...optimizers.folds import Folds
from ...optimizers.sdp_constraints import sdp_floor, sdp_radius
from ...optimizers.spectral import has_dependent_columns
from ...optimizers.thresholds import blend_mean, lasso_radius
from ...optimizers.trust import LEAST_WORTH, Worth
from ...projections.l1_ball import project_l1_ball
from ...projections.sdp import project_covariance
from ...testers.covariance_bounds import covariance_l1_bound, spectral_floor
from ..options import Options
from .reduce import Sums

# The gap to a trusted mean counts as at most this many usual residuals, so misplaced trust costs one odd row.
_LARGEST_RESIDUAL = 4


class Fit(NamedTuple):
    """An estimate, and the squared distance of its mean from the empirical one in standard units."""

    gaussian: Gaussian[Full]
    mean_shift: Tensor


@dataclass(frozen=True, eq=False)
class Optimizer:
    """The ``advice`` and the settings that say how to correct it. Its methods take ``cross_validation_sums``."""

    options: Options
    advice: Gaussian[Full]
    worth: Worth | None
    radius: Tensor | None
    mean_radius: Tensor | None
    floor: Tensor | None

    def fit_covariance(self, sums: Sums) -> Fit:
        """The covariance, beside the empirical mean."""
        total = sums.part(-1)
        covariance = self._correct(sums, self._whiten(sums.scatter), sums.dof)
        return Fit(Gaussian(total.mean, covariance), torch.zeros_like(total.n))

    def fit_both(self, sums: Sums) -> Fit:
        total = sums.part(-1)
        scatter = self._whiten(sums.scatter)
        if self.worth is None or self.options.method == "sdp":
            return self._correct_mean(total, self._correct(sums, scatter, sums.dof))
        scatter = scatter + self._advised_residual(sums, scatter, self.worth.mean)
        fit = self._correct_mean(total, self._correct(sums, scatter, sums.dof + (sums.n > 0)))
        # New rows also scatter by the error that the mean is believed to have left.
        growth = 1 + 1 / (self.worth.mean + total.n)
        covariance = Full(fit.gaussian.covariance.matrix * growth[..., None, None])
        return fit._replace(gaussian=Gaussian(fit.gaussian.mean, covariance))

    def _whiten(self, stack: Tensor) -> Tensor:
        return self.advice.covariance.whitening.unsqueeze().scatter(stack)

    def _advised_residual(self, sums: Sums, scatter: Tensor, worth: Tensor) -> Tensor:
        """The scatter of the one more residual that a trusted mean gives, as a conjugate prior does."""
        weight = sums.n / (1 + sums.n / worth.clamp_min(LEAST_WORTH)[..., None])
        offset = self.advice.covariance.whiten(sums.mean - self.advice.mean[..., None, :])
        usual = diagonal(scatter).sum(-1) / sums.dof.clamp_min(1)
        usual = usual.where((sums.dof > 0) & (usual > 0), offset.shape[-1])
        excess = weight * offset.square().sum(-1) / (_LARGEST_RESIDUAL * usual)
        return (weight / excess.clamp_min(1))[..., None, None] * outer(offset)

    def _correct(self, sums: Sums, whitened: Tensor, dof: Tensor) -> Full:
        folds = Folds.of(whitened, dof.expand(whitened.shape[:-2]))
        if self.options.method == "sdp":
            corrected = self._solve_sdp(folds, whitened[..., -1, :, :])
        else:
            total = sums.part(-1)
            dependent = has_dependent_columns(total.scatter, total.dof)
            corrected = blend_covariance(folds, dependent, self.worth, self.options.solver)
        return Full(self.advice.covariance.restore_scatter(corrected))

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

    def _correct_mean(self, total: Sums, covariance: Full) -> Fit:
        root = total.n.sqrt()
        z = covariance.whiten_vector(total.mean - self.advice.mean) * root[..., None]
        if self.options.method == "sdp":
            radius = lasso_radius(z) if self.mean_radius is None else self.mean_radius * root
            shrunk = project_l1_ball(z, radius, validate=False)
        else:
            shrunk = blend_mean(z, None if self.worth is None else self.worth.per_sample(total.n))
        removed = z - shrunk
        mean = total.mean - covariance.restore_vector(removed) / root[..., None]
        return Fit(Gaussian(mean, covariance), removed.square().sum(-1))
