"""Which kind of group a group is. Learning the kinds and using them both ask it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.linalg import diagonal, eye_like
from ..error_model import Hierarchy, Settings, Shapes
from ..gaussians.covariance import Full

# Real rows say less about a covariance than Gaussian ones, so their likelihood is raised to this power.
EVIDENCE = 0.35
# A group differs from its kind, so its rows stop telling the kinds apart at about this many.
_TELLING_ROWS = 6
# The last kind is "unlike any before": how common it is, what its scale is worth, and its errors over the usual ones.
_VAGUE_SHARE = 0.01
_VAGUE_WORTH = 0.05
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


class Kinship(NamedTuple):
    """The posterior ``weights`` (..., k + 1) of the kinds, and the ``shape`` and the ``scale`` that they suggest."""

    weights: Tensor
    shape: Shapes
    scale: Tensor


def on_leading(shapes: Shapes) -> Full:
    """The covariance of the leading coordinates."""
    return Full(shapes.block + shapes.rest[..., None, None] * eye_like(shapes.block))


def common_shape(structure: Hierarchy, settings: Settings) -> Shapes:
    pooled = structure.pooled
    advised = Shapes(torch.zeros_like(pooled.block), torch.ones_like(pooled.rest))
    return advised.toward(pooled, settings.pooled_share)


def _with_vague(known: Tensor, vague: float) -> Tensor:
    return torch.cat([known, torch.full_like(known[:1], vague)])


def weigh_kinds(structure: Hierarchy, settings: Settings, group: Summary) -> Kinship:
    kinds = structure.kinds
    size, dim = structure.leading.shape
    common = common_shape(structure, settings)
    own = Shapes(*(torch.cat([known, vague[None]]) for known, vague in zip(kinds.shapes, common, strict=True)))
    support = _with_vague(kinds.dof, 0) + _LEAST_DOF
    shapes = common.toward(own, support / (support + settings.kind_worth))
    leading = on_leading(shapes)
    usual = _with_vague(kinds.scales, 1)
    worth = _with_vague(settings.scale_worth.expand_as(kinds.scales), _VAGUE_WORTH)

    dof = group.dof[..., None]
    outside = (group.trace - diagonal(group.block).sum(-1)).clamp_min(0)[..., None]
    seen = (group.block.flatten(-2) @ leading.precision.flatten(-2).mT + outside / shapes.rest) / dim
    scales = (worth * usual + seen) / (worth + dof)

    # The scatter's likelihood, with an inverse gamma scale integrated out.
    power = EVIDENCE / (1 + dof / _TELLING_ROWS)
    before, after = power * dim * worth / 2, power * dim * (worth + dof) / 2
    score = before * (before * usual).log() - before.lgamma() - after * (after * scales).log() + after.lgamma()
    score = score - power * dof * (leading.log_determinant + (dim - size) * shapes.rest.log()) / 2

    if group.gap is not None:
        centres = _with_vague(kinds.errors * (1 - settings.kind_width).sqrt(), 0)
        widths = _with_vague(settings.kind_width.expand_as(kinds.scales), _VAGUE_WIDTH)
        noise = scales[..., None] * leading.variance / group.n[..., None, None]
        variance = widths[:, None] * structure.errors[:size] + noise
        deviance = ((group.gap[..., None, :] - centres).square() / variance + variance.log()).sum(-1)
        score = score - settings.location_evidence * deviance / 2
    weights = (score + _with_vague(kinds.shares, _VAGUE_SHARE).log()).softmax(-1)

    # An average of many kinds rests on more rows than any one does, and keeps more of its own shape.
    scale = (weights * scales).sum(-1)
    parts = weights * scales / scale[..., None]
    average = Shapes((parts @ own.block.flatten(-2)).unflatten(-1, (size, size)), parts @ own.rest)
    share = 1 / (1 + settings.kind_worth * (parts.square() / support).sum(-1))
    return Kinship(weights, common.toward(average, share), scale)
