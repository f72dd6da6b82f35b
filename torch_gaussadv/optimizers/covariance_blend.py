"""Weigh the covariance candidates by cross-validation, and average them."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..common.linalg import diagonal, outer
from ..common.tensors import constant
from ..gaussians.covariance import Covariance
from ..sums import ALL_ROWS, EACH_FOLD, Sums
from .columns import score_columns
from .fit import HeldOut, Scored
from .frames import Frame
from .precision import score_precision
from .sparse import score_sparse
from .spectral import STRENGTHS, average_variance, score_spectral
from .trust import LEAST_WORTH, Worth, trusted_prior

# The gap to a trusted mean counts as at most this many usual residuals, so misplaced trust costs one odd row.
_LARGEST_RESIDUAL = 4


def _with_gap(sums: Sums, worth: Tensor) -> Sums:
    """A trusted mean gives one more residual, as in a conjugate prior: the gap between it and the rows' own."""
    weight = sums.n / (1 + sums.n / worth.clamp_min(LEAST_WORTH))
    usual = diagonal(sums.scatter).sum(-1) / sums.dof.clamp_min(1)
    usual = usual.where((sums.dof > 0) & (usual > 0), sums.mean.shape[-1] + sums.hidden)
    excess = weight * sums.mean.square().sum(-1) / (_LARGEST_RESIDUAL * usual)
    gap = (weight / excess.clamp_min(1))[..., None, None] * outer(sums.mean)
    return replace(sums, dof=sums.dof + (sums.n > 0)).plus(gap)


def _deviance_of_gap(plain: Sums, sums: Sums) -> Tensor:
    """What that residual adds to the deviance of a candidate that has not seen it, judged by the rescaled advice."""
    scale = average_variance(diagonal(sums.sample[-1]), sums.dof[-1], sums.hidden)
    dim = sums.mean.shape[-1] + sums.hidden
    traces = diagonal(sums.held_out - plain.held_out).sum((0, -1))
    return traces / scale + (sums.held_dof - plain.held_dof).sum(0) * dim * scale.log()


def _weigh(families: Sequence[Scored], entrywise: Tensor, worth: Worth | None) -> Sequence[Tensor]:
    """Prior · cross-validated likelihood. The families after the first two compete for the share ``entrywise``."""
    batch = torch.broadcast_shapes(*(family.deviance.shape[:-1] for family in families))
    sizes = [len(family.prior) for family in families]
    likelihood = torch.cat([family.deviance.expand(*batch, -1) for family in families], -1) / -2
    usable = torch.cat([x.usable[..., None].expand(*batch, len(x.prior)) for x in families], -1)
    prior = constant([weight for family in families for weight in family.prior], likelihood)
    if worth is not None:
        linear = np.tile(np.log(STRENGTHS), 2)
        strengths = np.pad(linear, (0, len(prior) - len(linear)), constant_values=np.inf)
        prior = trusted_prior(prior, constant(strengths, prior), worth.covariance)
        likelihood = likelihood * worth.evidence[..., None]
    scores = (likelihood + prior.log()).masked_fill(~usable, -math.inf)
    without = torch.nn.functional.pad(scores[..., : sum(sizes[:2])].softmax(-1), (0, sum(sizes[2:])))
    return torch.lerp(without, scores.softmax(-1), entrywise[..., None]).split(sizes, -1)


def blend_covariance(
    frame: Frame, worth: Worth | None = None, mean_worth: Tensor | None = None, solver: str = "native"
) -> tuple[Covariance, HeldOut]:
    """``mean_worth`` is that of the advised mean, if it is to count as a residual."""
    sums = frame.sums
    columns = score_columns(frame)
    if mean_worth is not None:
        sums = _with_gap(sums, mean_worth)
        columns = columns._replace(deviance=columns.deviance + _deviance_of_gap(frame.sums, sums)[..., None])
    families = [score_spectral(sums, frame.rank), columns]
    wanted = frame.entrywise > 0
    if not sums.hidden and wanted.any():
        families += filter(None, [score_sparse(sums, wanted, solver), score_precision(sums, wanted)])
    weights = _weigh(families, frame.entrywise, worth)

    def average(which: slice) -> tuple[Tensor, Tensor]:
        spectral, variances, *others = (x.combine(own, which) for x, own in zip(families, weights, strict=True))
        return functools.reduce(torch.add, others, spectral), variances

    held_out = HeldOut(
        len(sums.held_dof),
        lambda: frame.covariance(*average(EACH_FOLD)),
        lambda rows: frame.distances(*average(EACH_FOLD), rows),
    )
    return frame.covariance(*(x[0] for x in average(ALL_ROWS))), held_out
