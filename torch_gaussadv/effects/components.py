"""The responsibilities of the mixture's components for a group: for EM, and for the posterior."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.linalg import diagonal, eye_like
from ..gaussians.covariance import Full
from .model import Hierarchy, Settings, Shapes

# Real rows say less about a covariance than Gaussian ones, so their likelihood is raised to this power.
EVIDENCE = 0.35
# A group differs from its component, so the effective number of its rows saturates at this.
_MOST_EFFECTIVE_ROWS = 6
# The last component is vague: its weight, its scale's prior sample size, and its errors' variance over the usual one.
_VAGUE_SHARE = 0.01
_VAGUE_PRIOR_SIZE = 0.05
_VAGUE_WIDTH = 10.0
_LEAST_DOF = 0.01


class Summary(NamedTuple):
    """A group in whitened coordinates.

    Attributes:
        block, trace: its scatter on the leading directions, and the trace of all of it.
        gap: its mean less the advised one on those directions, unless the mean is not advised.
    """

    n: Tensor
    dof: Tensor
    block: Tensor
    trace: Tensor
    gap: Tensor | None


class MixturePrior(NamedTuple):
    """The ``vague`` component's probability, the mixture's ``prior`` covariance, and its ``scale``."""

    vague: Tensor
    prior: Shapes
    scale: Tensor


def _with_vague(known: Tensor, vague: float) -> Tensor:
    return torch.cat([known, torch.full_like(known[:1], vague)])


class ComponentPriors:
    """What each component expects of a group under these ``settings``, worked out once for all groups."""

    def __init__(self, structure: Hierarchy, settings: Settings) -> None:
        self.settings = settings
        components, pooled = structure.kinds, structure.pooled
        size, self._dim = structure.leading.shape
        share = settings.pooled_share
        common = Shapes(share * pooled.block, 1 + share * (pooled.rest - 1))
        pairs = zip(components.shapes, common, strict=True)
        self._own = Shapes(*(torch.cat([known, vague[None]]) for known, vague in pairs))
        self._support = _with_vague(components.dof, 0) + _LEAST_DOF
        block, self._rest = common.toward(self._own, self._support / (self._support + settings.kind_worth))
        shapes = Full(block.addcmul(self._rest[:, None, None], eye_like(block)))
        self._precision = shapes.precision
        self._log_determinant = shapes.log_determinant + (self._dim - size) * self._rest.log()
        self._variance = diagonal(block) + self._rest[:, None]
        self._usual = _with_vague(components.scales, 1)
        self._prior_size = _with_vague(settings.scale_worth.expand_as(components.scales), _VAGUE_PRIOR_SIZE)
        self._centres = _with_vague(components.errors * (1 - settings.kind_width).sqrt(), 0)
        widths = _with_vague(settings.kind_width.expand_as(components.scales), _VAGUE_WIDTH)
        self._errors = widths[:, None] * structure.errors[:size]
        self._log_shares = _with_vague(components.shares, _VAGUE_SHARE).log()

    def common_distances(self, leading: Tensor, squares: Tensor) -> Tensor:
        """Of whitened rows under the common shape, from their ``leading`` part and their ``squares``."""
        outside = (squares - leading.square().sum(-1)).clamp_min(0)
        return (leading @ self._precision[-1] * leading).sum(-1) + outside / self._rest[-1]

    def weigh(self, group: Summary) -> tuple[Tensor, Tensor]:
        """The posterior weights (..., k + 1) of the components, and the group's scale under each."""
        dim, usual, prior_size, dof = self._dim, self._usual, self._prior_size, group.dof[..., None]
        outside = (group.trace - diagonal(group.block).sum(-1)).clamp_min(0)[..., None]
        seen = (group.block.flatten(-2) @ self._precision.flatten(-2).mT + outside / self._rest) / dim
        scales = (prior_size * usual + seen) / (prior_size + dof)

        # The scatter's likelihood, with an inverse gamma scale integrated out.
        power = EVIDENCE / (1 + dof / _MOST_EFFECTIVE_ROWS)
        before, after = power * dim * prior_size / 2, power * dim * (prior_size + dof) / 2
        score = before * (before * usual).log() - before.lgamma() - after * (after * scales).log() + after.lgamma()
        score = score - power * dof * self._log_determinant / 2

        if group.gap is not None:
            variance = self._errors.addcmul((scales / group.n[..., None])[..., None], self._variance)
            deviance = variance.log().addcdiv((group.gap[..., None, :] - self._centres).square(), variance).sum(-1)
            score = score - self.settings.location_evidence * deviance / 2
        return (score + self._log_shares).softmax(-1), scales

    def mixture_prior(self, group: Summary) -> MixturePrior:
        weights, scales = self.weigh(group)
        # An average of many components rests on more rows than any one does, and keeps more of its own shape.
        scale = (weights * scales).sum(-1, keepdim=True)
        parts = weights * scales / scale
        share = 1 / (1 + self.settings.kind_worth * (parts.square() / self._support).sum(-1, keepdim=True))
        # The remainder goes to the last component, whose shape is the common one.
        parts = scale * (share * parts + torch.nn.functional.pad(1 - share, (len(self._support) - 1, 0)))
        block = (parts @ self._own.block.flatten(-2)).unflatten(-1, group.block.shape[-2:])
        return MixturePrior(weights[..., -1], Shapes(block, parts @ self._own.rest), scale[..., 0])


# Its name in the pickles of earlier releases.
KindPriors = ComponentPriors
