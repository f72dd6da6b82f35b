"""Optimize: correct the advised covariance, and then the advised mean in the coordinates that the result whitens."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...common.tensors import exact
from ...gaussians.covariance import Covariance, Full
from ...gaussians.gaussian import Gaussian
from ...gaussians.low_rank import scaled
from ...optimizers.covariance_blend import blend_covariance
from ...optimizers.fit import Fit
from ...optimizers.frames import Dense, Frame, Span
from ...optimizers.sdp_constraints import choose_constraints, choose_floor, sample_or_advice
from ...optimizers.thresholds import blend_mean, lasso_radius
from ...optimizers.trust import Worth
from ...projections.l1_ball import project_l1_ball
from ...projections.sdp import project_covariance
from ...rows import Rows
from ...sums import Sums, cross_validation_sums, most_scored_folds
from ...testers.covariance_bounds import covariance_l1_bound
from ..options import Options


@dataclass(frozen=True, eq=False)
class Optimizer:
    """The settings that say how to correct advice. Only a ``joint`` one reads the advised mean."""

    options: Options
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

    def _frame(self, rows: Rows, advice: Gaussian[Covariance]) -> Frame:
        centred = self.options.assume_centered
        if advice.covariance.is_wide:
            return Span(rows, advice, centred, trusted=self._trusted_mean is not None)
        moments = rows.moments[None] if rows.by_fold is None else rows.views().moments
        n_scored = most_scored_folds(rows.length) if rows.dealt is None else None
        rank = rows.length if rows.spare is None and rows.unseen is None else None
        return Dense(cross_validation_sums(moments, centred, n_scored), advice, rows.spare, rank)

    def fit(self, rows: Rows, advice: Gaussian[Covariance]) -> Fit:
        frame = self._frame(rows, advice)
        covariance: Covariance
        if self.options.method == "sdp":
            covariance, held_out = Full(advice.covariance.restore_scatter(self._solve_sdp(frame.sums))), None
        else:
            covariance, held_out = blend_covariance(frame, self.worth, self._trusted_mean, self.options.solver)
        count = rows.count * rows.information * rows.repeats
        if not self.joint:
            return Fit(Gaussian(frame.mean, covariance), torch.zeros_like(count), held_out)
        removed = self._shrink_mean(count, covariance.whiten_vector(frame.mean - advice.mean))
        mean = frame.mean - covariance.restore_vector(removed) / count.sqrt()[..., None]
        if (worth := self._trusted_mean) is not None:
            # New rows also scatter by the error that the mean is believed to have left.
            covariance = scaled(covariance, 1 + 1 / (worth + count))
        return Fit(Gaussian(mean, covariance), removed.square().sum(-1), held_out)

    def _solve_sdp(self, sums: Sums) -> Tensor:
        sample = sample_or_advice(sums)[-1]
        if self.radius is None:
            radius, floor = choose_constraints(sums, self.floor)
            certified, _ = covariance_l1_bound(exact(sums.scatter[-1]), exact(sums.dof[-1]), self.options.delta)
            radius = radius.minimum(certified.to(sample.dtype).to(sample.device))
            # A smaller ball would hold no matrix above the floor.
            radius = radius.maximum(sample.shape[-1] * (floor - 1))
        else:
            radius, floor = self.radius, choose_floor(sums, self.radius) if self.floor is None else self.floor
        return project_covariance(sample, radius, floor, self.options.solver, validate=self.options.validate)

    def _shrink_mean(self, count: Tensor, gap: Tensor) -> Tensor:
        """What shrinking takes off the whitened ``gap`` between the two means, in standard errors."""
        root = count.sqrt()
        z = gap * root[..., None]
        if self.options.method == "sdp":
            radius = lasso_radius(z) if self.mean_radius is None else self.mean_radius * root
            return z - project_l1_ball(z, radius, validate=False)
        return z - blend_mean(z, None if self.worth is None else self.worth.per_sample(count), learn_errors=True)
