"""A group's covariance under a calibration: an inverse-Wishart posterior about that of its component."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.linalg import diagonal, eye_like, positive_or, safe_root, weighted_average
from ..common.tensors import constant
from ..data.rows import Rows
from ..gaussians.covariance import Covariance, Full
from ..gaussians.in_basis import InBasis, UpdatedInBasis, root_rows
from .components import EVIDENCE, ComponentPriors, Summary
from .model import Hierarchy, Shapes

# Rows have Student tails with this many degrees of freedom.
_TAIL_DOF = 12
# With the second probability a group is unlike its component. Its shape's prior sample size is then at most the first
# number, and its columns' the second, so that its rows soon overrule what does not fit.
_LIKENESS_PRIOR = (0.97, 0.03)
_UNLIKE_SHAPE_SIZE = 3
_UNLIKE_COLUMN_SIZE = 1


def _by_direction(seen: Tensor, trace: Tensor, dim: int) -> Tensor:
    """``along``, from the rows' coordinates in the basis and the sum of all of their squares."""
    squares = seen.square().sum(-2)
    outside = (trace - squares.sum(-1)).clamp_min(0)
    return torch.cat([squares, outside[..., None] / max(dim - seen.shape[-1], 1)], -1)


def along(whitened: Tensor, basis: Tensor) -> Tensor:
    """The sum of squares of rows (..., m, d) along each direction, and last along each of the others."""
    return _by_direction(whitened @ basis.mT, whitened.square().sum((-2, -1)), basis.shape[-1])


class CovariancePosterior(NamedTuple):
    """The covariance is the ``prior`` with its columns times ``scales``, plus the scatter of ``rows`` (..., m, d).

    Attributes:
        noise: its whitened variance along each direction, and last along each of the others.
        unlike: from 0 to 1, how far the group is of no known component, or scatters more than any.
    """

    prior: Shapes
    scales: Tensor
    rows: Tensor
    noise: Tensor
    unlike: Tensor


@dataclass(frozen=True, eq=False)
class CovarianceModel:
    """``directions`` (..., r, d) are the basis in the columns' units. Up to ``most_rows`` were calibrated for."""

    advised: Covariance
    directions: Tensor
    structure: Hierarchy
    components: ComponentPriors
    most_rows: Tensor

    def posterior(self, rows: Rows, gap: Tensor | None, centred: bool) -> CovariancePosterior:
        """``gap`` is the whitened distance of the rows' mean from the advised one, if there is one."""
        structure = self.structure
        dof = rows.count if centred else (rows.count - 1).clamp_min(0)
        whitened = self._scatter_rows(rows, dof, centred)
        seen, trace = whitened @ structure.basis.mT, whitened.square().sum((-2, -1))
        leading = seen[..., : len(structure.leading)]
        location = None if gap is None else gap @ structure.leading.mT
        summary = Summary(rows.count, dof, leading.mT @ leading, trace, location)
        mixture = self.components.mixture_prior(summary)
        prior = mixture.prior

        offsets = self.advised.restore(whitened)
        on_rows, scales = self._likeness(self._in_columns(prior), offsets, rows, dof)
        on_prior = 1 - on_rows * dof
        beyond = mixture.scale[..., None] * structure.noise[leading.shape[-1] :]
        noise = on_prior[..., None] * torch.cat([diagonal(prior.block) + prior.rest[..., None], beyond], -1)
        noise = noise + on_rows[..., None] * _by_direction(seen, trace, rows.dim)
        weighted = offsets * on_rows.sqrt()[..., None, None]
        known = (structure.kinds.scales.amax() / mixture.scale).clamp_max(1) * (1 - mixture.vague)
        prior = prior.times(on_prior * self.components.settings.inflation)
        return CovariancePosterior(prior, scales, weighted, noise, 1 - known)

    def covariance(self, posterior: CovariancePosterior, added: Tensor | None) -> Covariance:
        """In the form for wide rows. No column has less than its ``added`` variance."""
        prior, scales = self._in_columns(posterior.prior), posterior.scales
        if added is not None:
            scales = scales.square().maximum(added / prior.variance).sqrt()
        return UpdatedInBasis(prior, scales, posterior.rows.mT)

    def _in_columns(self, shape: Shapes) -> InBasis:
        leading = self.structure.leading
        return InBasis(self.advised, leading, self.directions[..., : len(leading), :], *shape)

    def _scatter_rows(self, rows: Rows, dof: Tensor, centred: bool) -> Tensor:
        """At most d whitened rows whose scatter is the group's, with the weights of a Student fit."""
        whitened = self.advised.whiten(rows.about(torch.zeros_like(rows.mean) if centred else rows.mean))
        weights = rows.weights if rows.is_pooled else rows.weights * self._tail_weights(whitened, rows, dof)
        if not centred:
            whitened = whitened - weighted_average(weights[..., None, :], whitened)
        whitened = whitened * safe_root(weights)[..., None]
        if rows.unseen is not None:
            return root_rows(whitened.mT @ whitened + self.advised.whiten_scatter(rows.unseen.sum(-3)))
        return whitened if rows.length <= rows.dim else root_rows(whitened.mT @ whitened)

    def _tail_weights(self, whitened: Tensor, rows: Rows, dof: Tensor) -> Tensor:
        distances = self.components.common_distances(whitened @ self.structure.leading.mT, whitened.square().sum(-1))
        prior_size = self.components.settings.scale_worth
        scale = (prior_size + (rows.weights * distances).sum(-1) / rows.dim) / (prior_size + dof)
        distances = distances * (rows.count / dof.clamp_min(1) / scale)[..., None]
        # The weights must give way to the plain sample covariance as the rows grow many.
        tail_dof = _TAIL_DOF * (rows.count / self.most_rows).clamp_min(1)[..., None]
        return (tail_dof + rows.dim) / (tail_dof + distances)

    def _likeness(self, prior: InBasis, offsets: Tensor, rows: Rows, dof: Tensor) -> tuple[Tensor, Tensor]:
        """The weight (...) of the scatter and the columns' scales (..., d), averaged over how alike the group is."""
        settings, chances = self.components.settings, constant(_LIKENESS_PRIOR, dof)
        dof = dof[..., None]
        squares = offsets.square().sum(-2)
        ratios = (
            squares if rows.added_variance is None else squares + rows.count[..., None] * rows.added_variance
        ) / prior.variance
        column_size = settings.column_worth / self.structure.spreads.variance
        column_size = torch.stack([column_size, column_size.clamp_max(_UNLIKE_COLUMN_SIZE)])
        scales, cost = _column_scales(ratios[..., None, :], column_size, dof[..., None])

        rescaled = offsets[..., None, :, :] * scales.reciprocal()[..., None, :]
        prior_size = torch.stack([settings.shape_worth, settings.shape_worth.clamp_max(_UNLIKE_SHAPE_SIZE)])
        evidence = (
            _wishart_evidence(prior.gram(rescaled), prior_size, dof, rows.dim) - dof * scales.log().sum(-1) - cost
        )
        weights = (chances.log() + EVIDENCE * evidence).softmax(-1)
        return (weights / (prior_size + dof)).sum(-1), (weights[..., None] * scales).sum(-2)


def _column_scales(ratios: Tensor, prior_size: Tensor, dof: Tensor) -> tuple[Tensor, Tensor]:
    """How the columns' deviations differ from their common scale, and what fitting them costs in evidence."""
    average = ratios.mean(-1, keepdim=True)
    ratios = (ratios / positive_or(average, 1)).where(average > 0, 1)
    variances = (prior_size + dof * ratios) / (prior_size + dof)
    # Laplace's approximation under an inverse gamma prior.
    cost = (dof / prior_size).log1p() + prior_size * (variances.log() + 1 / variances - 1)
    return variances.sqrt(), cost.sum(-1) / 2


def _wishart_evidence(gram: Tensor, prior_size: Tensor, dof: Tensor, dim: int) -> Tensor:
    """The log-likelihood of rows with that ``gram`` matrix, under an inverse-Wishart prior of mean I."""
    before = prior_size + dim + 1
    steps = torch.arange(dim, dtype=gram.dtype, device=gram.device)
    gammas = (((before + dof)[..., None] - steps) / 2).lgamma() - ((before[..., None] - steps) / 2).lgamma()
    growth = Full(eye_like(gram) + gram / prior_size[..., None, None]).log_determinant
    return gammas.sum(-1) - (dof * dim * prior_size.log() + (before + dof) * growth) / 2
