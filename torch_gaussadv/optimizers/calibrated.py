"""Mean and covariance from a prior that held-out groups have shaped. docs/calibration.md has the formulas."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.linalg import diagonal, eye_like
from ..common.tensors import constant
from ..error_model import Settings, Shapes, Structure, Tuning
from ..gaussians.covariance import Covariance, Full
from ..gaussians.gaussian import Gaussian
from ..gaussians.low_rank import update
from ..rows import Rows
from .fit import Belief, Fit
from .projected import Projected, Scatter

# A group's errors may be this many times the usual size, with these prior probabilities.
_SIZES = (0.1, 0.3, 1.0, 3.0, 10.0, 100.0, 1e4)
_SIZE_PRIOR = (0.1, 0.2, 0.4, 0.2, 0.09, 0.009, 0.001)
# Keeps the Cholesky factor of a block that is only semidefinite defined.
_JITTER_POWER = 0.5
_LEAST_SCALE = 1e-30


class _Shape(NamedTuple):
    """``rest`` · I plus a ``block`` on the leading directions."""

    block: Tensor
    rest: Tensor

    def toward(self, other: Shapes, share: Tensor) -> "_Shape":
        block = self.block + share[..., None, None] * (other.block - self.block)
        return _Shape(block, self.rest + share * (other.rest - self.rest))

    def times(self, factor: Tensor) -> "_Shape":
        return _Shape(self.block * factor[..., None, None], self.rest * factor)

    def leading(self) -> Full:
        return Full(self.block + self.rest[..., None, None] * eye_like(self.block))


class _Prior(NamedTuple):
    """For this group: the covariance's ``shape`` and ``scale``, and the error that groups like it had."""

    shape: _Shape
    leading: Full
    scale: Tensor
    error: Tensor


class _Weighed(NamedTuple):
    """The covariance is ``on_rows`` times the group's scatter plus ``on_prior`` times the prior's shape."""

    group: Projected
    settings: Settings
    prior: _Prior
    on_rows: Tensor
    on_prior: Tensor


class _Posterior(NamedTuple):
    """The whitened error of the advised mean. Its ``variance`` and the ``prior``'s are along each direction of the
    basis, and last along each of the others."""

    error: Tensor
    variance: Tensor
    prior: Tensor


@dataclass(frozen=True, eq=False)
class CalibratedOptimizer:
    """The corrected ``advice`` with what is known of its errors. The mean module gives its ``known`` covariance."""

    kind: str
    advice: Gaussian[Covariance]
    structure: Structure
    tuning: Tuning
    known: Covariance | None = None
    centred: bool = False

    @property
    def _dim(self) -> int:
        return self.structure.basis.shape[-1]

    @property
    def _size(self) -> int:
        return self.structure.pooled.block.shape[-1]

    @functools.cached_property
    def _directions(self) -> Tensor:
        """The basis in the columns' own units, (..., r, d)."""
        return self.advice.covariance.restore(self.structure.basis)

    def fit(self, rows: Rows) -> Fit:
        """The covariance is an update of the advised one, as far as the rows show all of their scatter."""
        if self.known is not None:
            return self._fit_mean(rows, self.known)
        return self.fit_both(rows) if self.kind == "joint" else self._fit_covariance(rows)

    def _weigh(self, rows: Rows) -> _Weighed:
        group = Projected.of(rows, self.advice.covariance, self.structure.basis, self._size, self.centred)
        settings = self.tuning.at(group.count)
        # What was tuned for few rows must give way to the plain sample covariance as they grow many.
        fade = (self.tuning.most_rows / group.count).clamp_max(1)
        prior = self._prior(group, settings)
        if rows.source is None:
            group = group.reweighted(self._tail_weights(group, prior, settings.tail_dof / fade))
            prior = self._prior(group, settings)
        on_rows = settings.inflation**fade / (settings.shape_worth + group.dof)
        return _Weighed(group, settings, prior, on_rows, on_rows * settings.shape_worth * prior.scale)

    def _fit_covariance(self, rows: Rows) -> Fit:
        group, settings, prior, on_rows, on_prior = self._weigh(rows)
        expected = self._restore(prior.shape.times(on_prior), self._column_scales(group, prior, settings))
        mean = torch.zeros_like(group.mean) if self.centred else rows.mean
        return Fit(Gaussian(mean, group.add_to(expected, on_rows)), torch.zeros_like(group.count))

    def fit_both(self, rows: Rows) -> Belief:
        group, settings, prior, on_rows, on_prior = self._weigh(rows)
        noise = on_prior[..., None] * self._variances(prior) + on_rows[..., None] * self._along(group.scatter)
        gap = self.advice.covariance.whiten_vector(group.mean - self.advice.mean)
        posterior = self._posterior(gap, noise / group.count[..., None], prior.error, settings)
        shape = self._add_leftover(prior.shape.times(on_prior), posterior, settings)
        covariance = group.add_to(self._restore(shape, self._column_scales(group, prior, settings)), on_rows)
        shift = group.count * (gap - posterior.error).square().sum(-1) / prior.scale
        return self._result(group.mean, gap, posterior, covariance, shift)

    def _result(
        self, mean: Tensor, gap: Tensor, posterior: _Posterior, covariance: Covariance, shift: Tensor
    ) -> Belief:
        # From the empirical mean, so that advice which is far off leaves no rounding error behind.
        gaussian = Gaussian(mean - self.advice.covariance.restore_vector(gap - posterior.error), covariance)
        variance, prior = self._by_column(posterior.variance), self._by_column(posterior.prior)
        return Belief(gaussian, shift, mean_variance=variance, prior_variance=prior)

    def _fit_mean(self, rows: Rows, known: Covariance) -> Belief:
        count, mean = rows.count, rows.mean
        settings = self.tuning.at(count)
        # A whitened coordinate along q is x · A⁻¹ (q in the columns' units).
        along = known.along(self.advice.covariance.solve(self._directions))
        noise = torch.cat([along, along.mean(-1, keepdim=True)], -1) / count[..., None]
        gap = self.advice.covariance.whiten_vector(mean - self.advice.mean)
        nearness = self._nearness(gap, count, settings)
        error = settings.neighbour_share[..., None] * (nearness.softmax(-1) @ self.structure.group_errors)
        posterior = self._posterior(gap, noise, error, settings)
        shift = (gap - posterior.error).square().sum(-1) / noise[..., -1]
        return self._result(mean, gap, posterior, known, shift)

    # The covariance.

    def _prior(self, group: Projected, settings: Settings) -> _Prior:
        """Weigh the earlier groups by how like this one they are, and rescale their average to its rows."""
        structure, fixed = self.structure, self.tuning.fixed
        identity = _Shape(torch.zeros_like(structure.pooled.block), torch.ones_like(structure.pooled.rest))
        common = identity.toward(structure.pooled, fixed.pooled_share)
        candidates = common.toward(structure.groups, fixed.own_share)
        leading = candidates.leading()
        dof = group.dof[..., None]
        outside = (group.scatter.trace - diagonal(group.scatter.block).sum(-1)).clamp_min(0)
        traces = (
            group.scatter.block.flatten(-2) @ leading.precision.flatten(-2).mT + outside[..., None] / candidates.rest
        )
        logs = (traces / (dof.clamp_min(1) * self._dim)).clamp_min(_LEAST_SCALE).log()
        determinants = leading.log_determinant + (self._dim - self._size) * candidates.rest.log()
        score = settings.shape_evidence[..., None] * dof * -(self._dim * logs + determinants) / 2
        score = score - settings.scale_evidence[..., None] * dof.clamp_max(1) * (logs - structure.group_scales).square()
        if self.kind == "joint":
            gap = self.advice.covariance.whiten_vector(group.mean - self.advice.mean)
            score = score + self._nearness(gap, group.count, settings)
        weights = score.softmax(-1)

        block = (weights @ candidates.block.flatten(-2)).unflatten(-1, (self._size, self._size))
        shape = common.toward(Shapes(block, weights @ candidates.rest), settings.groups_share)
        own = shape.leading()
        seen = ((own.precision * group.scatter.block).sum((-2, -1)) + outside / shape.rest) / self._dim
        expected = settings.prior_scale * (settings.groups_share * (weights @ structure.group_scales)).exp()
        scale = (settings.scale_worth * expected + seen) / (settings.scale_worth + group.dof)
        return _Prior(shape, own, scale, settings.neighbour_share[..., None] * (weights @ structure.group_errors))

    def _tail_weights(self, group: Projected, prior: _Prior, tail_dof: Tensor) -> Tensor:
        """The weights of a Student t fit."""
        leading = group.turned[..., : self._size]
        outside = (group.whitened.square().sum(-1) - leading.square().sum(-1)).clamp_min(0)
        distances = (prior.leading.solve(leading) * leading).sum(-1) + outside / prior.shape.rest[..., None]
        distances = distances * (group.count / group.dof.clamp_min(1) / prior.scale)[..., None]
        return (tail_dof[..., None] + self._dim) / (tail_dof[..., None] + distances)

    def _column_scales(self, group: Projected, prior: _Prior, settings: Settings) -> Tensor:
        """How each column's deviation differs from the prior's, beyond their common scale."""
        leading = self._directions[..., : self._size, :]
        expected = prior.shape.rest[..., None] * self.advice.covariance.variance
        expected = expected + ((prior.shape.block @ leading) * leading).sum(-2)
        ratio = group.scatter.columns / expected
        average = ratio.mean(-1, keepdim=True)
        ratio = (ratio / average.where(average > 0, 1)).where(average > 0, 1)
        worth = settings.column_worth[..., None]
        return ((worth + group.dof[..., None] * ratio) / (worth + group.dof[..., None])).sqrt()

    def _restore(self, shape: _Shape, scale: Tensor) -> Covariance:
        """A shape in the columns' own units, with each column multiplied by ``scale``."""
        jitter = torch.finfo(scale.dtype).eps ** _JITTER_POWER * shape.rest[..., None, None] * eye_like(shape.block)
        factor = (Full(shape.block + jitter).factor.mT @ self._directions[..., : self._size, :]).mT
        return update(self.advice.covariance, scale * shape.rest.sqrt()[..., None], factor * scale[..., None])

    def _variances(self, prior: _Prior) -> Tensor:
        """The prior's shape along each direction, and last along the others."""
        leading = prior.leading.variance
        return torch.cat([leading, self.structure.noise[self._size :].expand(*leading.shape[:-1], -1)], -1)

    def _along(self, scatter: Scatter) -> Tensor:
        others = (scatter.trace - scatter.along.sum(-1)).clamp_min(0) / max(self._dim - scatter.along.shape[-1], 1)
        return torch.cat([scatter.along, others[..., None]], -1)

    # The mean.

    def _spectrum(self, settings: Settings) -> Tensor:
        """The prior variance of the mean's error along each direction, and last along the others."""
        structure = self.structure
        flat = structure.flat.expand_as(structure.errors)
        sizes = settings.from_errors, settings.from_spread, settings.from_flat
        return torch.stack(sizes, -1) @ torch.stack([structure.errors, structure.spread, flat])

    def _nearness(self, gap: Tensor, count: Tensor, settings: Settings) -> Tensor:
        """A tempered log-likelihood, for each earlier group, that this one's error is near its own."""
        seen = gap @ self.structure.basis[: self._size].mT
        width = settings.error_width[..., None] * self._spectrum(settings)[..., : self._size] + 1 / count[..., None]
        others = self.structure.group_errors
        squares = (1 / width) @ others.square().mT - 2 * (seen / width) @ others.mT
        return -settings.error_evidence[..., None] * squares / 2

    def _posterior(self, gap: Tensor, noise: Tensor, expected: Tensor, settings: Settings) -> _Posterior:
        """From the whitened ``gap`` between the empirical and the advised mean, whose variances are ``noise``."""
        basis = self.structure.basis
        others = self._dim - len(basis)
        seen = gap @ basis.mT
        outside = gap - seen @ basis
        expected = torch.nn.functional.pad(expected, (0, len(basis) - self._size))
        surprise = seen - expected
        squares = torch.cat([surprise.square(), outside.square().sum(-1, keepdim=True) * min(others, 1)], -1)
        counts = constant([1] * len(basis) + [others], gap)
        spectrum = self._spectrum(settings)
        sized = constant(_SIZES, gap)[:, None] * spectrum[..., None, :]
        total = sized + noise[..., None, :]
        deviance = (squares[..., None, :] / total + counts * total.log()).sum(-1)
        weights = (constant(_SIZE_PRIOR, gap).log() - settings.size_evidence[..., None] * deviance / 2).softmax(-1)
        gain = (weights[..., None] * sized / total).sum(-2)
        error = (expected + gain[..., :-1] * surprise) @ basis + gain[..., -1:] * outside
        variance = gain * noise
        return _Posterior(error, variance, spectrum.maximum(variance))

    def _add_leftover(self, shape: _Shape, posterior: _Posterior, settings: Settings) -> _Shape:
        """New rows also scatter by what is left of the mean's error."""
        variance = settings.leftover[..., None] * posterior.variance
        beyond = self._dim - self._size
        others = self._dim - len(self.structure.basis)
        flat = (variance[..., self._size : -1].sum(-1) + others * variance[..., -1]) / max(beyond, 1)
        return _Shape(shape.block + torch.diag_embed(variance[..., : self._size]), shape.rest + flat)

    def _by_column(self, variance: Tensor) -> Tensor:
        """From variances along the directions to those of the columns."""
        squares = self._directions.square()
        outside = (self.advice.covariance.variance - squares.sum(-2)).clamp_min(0)
        return (variance[..., None, :-1] @ squares)[..., 0, :] + variance[..., -1:] * outside
