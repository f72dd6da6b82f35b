"""Optimize: correct the advised covariance, and then the advised mean in the coordinates that the result whitens."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from ...common.linalg import safe_divide
from ...common.tensors import exact
from ...data.rows import Rows
from ...data.sums import Sums, cross_validation_sums, with_added_variance
from ...gaussians.covariance import Covariance, Full, Identity
from ...gaussians.gaussian import Gaussian
from ...gaussians.low_rank import LowRank, scaled, update
from ...optimizers.covariance_blend import Blend
from ...optimizers.fit import Fit, HeldOut
from ...optimizers.residuals import Residuals
from ...optimizers.sdp_constraints import choose_constraints, choose_floor, sample_or_advice
from ...optimizers.stated import stated_candidates
from ...optimizers.thresholds import shrink_mean
from ...optimizers.trust import CheckedTrust
from ...projections.sdp import project_covariance
from ...testers.covariance_bounds import covariance_l1_bound
from ..options import Options


@dataclass(frozen=True, eq=False)
class Optimizer:
    """The settings that say how to correct advice. Only a ``joint`` one reads the advised mean."""

    options: Options
    trust: CheckedTrust | None
    radius: Tensor | None
    mean_radius: Tensor | None
    floor: Tensor | None
    uncertainty: LowRank | None = None

    @property
    def joint(self) -> bool:
        return self.options.kind == "joint"

    @property
    def _trusted_mean(self) -> Tensor | None:
        """The advised mean's prior sample size, where it acts as in a conjugate prior."""
        acts = self.joint and self.options.method != "sdp"
        return self.trust.mean if acts and self.trust is not None else None

    def fit(self, rows: Rows, advice: Gaussian[Covariance], wide: bool) -> Fit:
        centred, prior_size = self.options.assume_centered, self._trusted_mean
        blend = held_out = None
        covariance: Covariance
        if self.options.method == "sdp":
            sums = with_added_variance(
                cross_validation_sums(rows.moments, centred), rows.added_variance, advice.covariance
            )
            centre, whitened = sums.mean[-1], self._solve_sdp(sums.whitened(advice.full()))
            covariance = Full(advice.dense_form.restore_scatter(whitened))
        else:
            residuals, centre = Residuals.of(rows, advice.covariance, centred, wide)
            if prior_size is not None:
                residuals = residuals.with_gap(centre - advice.mean, rows.count, prior_size, advice.covariance)
            blend = Blend(residuals, advice.covariance, self.trust, wide)
            covariance, held_out = blend.covariance, functools.partial(self._held_out, rows, residuals, blend)
        count = rows.count * rows.information * rows.repeats
        if not self.joint:
            return Fit(Gaussian(centre, covariance), torch.zeros_like(count), held_out)
        first, second = (Identity.like(centre), covariance) if blend is None else (blend.target, blend.inside())
        root = count.sqrt()[..., None]
        z = second.whiten_vector(first.whiten_vector(centre - advice.mean)) * root
        stated = None
        if self.uncertainty is not None:
            noise = covariance
            if wide and blend is not None:
                # A group's mean often errs along its own rows' directions, which the uncertainty cannot know. With
                # those in the noise, that error would be shrunk away, where the whitened risk hardly sees it.
                noise = update(blend.target, (covariance.variance / blend.target.variance).sqrt())
            stated = stated_candidates(centre - advice.mean, self.uncertainty, noise, count)
            stated = stated._replace(effects=second.whiten(first.whiten(stated.effects)))
        removed = z - shrink_mean(z, count, self.options.method, self.mean_radius, self.trust, stated)
        mean = centre.addcdiv(first.restore_vector(second.restore_vector(removed)), root, value=-1)
        if prior_size is not None:
            # New rows also scatter by the error that the mean is believed to have left.
            covariance = scaled(covariance, 1 + 1 / (prior_size + count))
        return Fit(Gaussian(mean, covariance), removed.square().sum(-1), held_out)

    def _held_out(self, rows: Rows, residuals: Residuals, blend: Blend) -> HeldOut:
        """Without the residual that a trusted mean has added, and in the order of the ``rows``."""
        distances, in_sample = blend.distances(own_variances=not self.options.independent_advice)
        length = rows.length if residuals.index is None else residuals.index.shape[-1]
        shares = residuals.shares[..., :length]
        weights = shares * safe_divide(rows.count, shares.sum(-1))[..., None]
        parts = torch.stack(torch.broadcast_tensors(distances[..., :length], in_sample[..., :length], weights))
        if residuals.index is not None:
            empty = parts.new_zeros(*parts.shape[:-1], rows.length)
            parts = empty.scatter_add(-1, residuals.index.expand_as(parts), parts * (weights > 0))
        return HeldOut(*parts)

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
