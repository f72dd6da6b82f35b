"""One step of REML for the variance components, under a prior that the columns share.

Given all other effects, a term's levels are like q means with the variance τ² + c, where c is their noise. The prior is
on t = ln(1 + τ²/c), and the step matches the posterior mean of the shrinkage factor c/(τ² + c) = exp(−t).
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import constant
from ..shrinkage import fit_weights

_GRID = np.geomspace(1e-3, 60, 192)
# Before any column is seen, t is gamma with this scale. The columns reweigh bands of the grid, and that prior counts as
# so many of them.
_PRIOR_SCALE = 2
_BANDS = 12
_PRIOR_COLUMNS = 4


class Scores(NamedTuple):
    """With P the precision of the responses y and Z a term's design, let a = ZᵀP(y − E y) and b = diag(ZᵀPZ).

    These are the sums of their products over its levels, (T, d) each.
    """

    aa: Tensor
    ab: Tensor
    b: Tensor
    bb: Tensor


def next_variances(
    variance: Tensor, scores: Scores, shape: Tensor, usual: Tensor, centres: Tensor
) -> tuple[Tensor, Tensor]:
    """Each term's new ``variance`` (T, d), and the step of its prior mean.

    Args:
        shape: (T,), of the gamma prior. A small one expects many terms to be absent.
        usual: (d, 1). The prior is also multiplied by (1 + τ² / usual)⁻².
        centres: (T, d, M), the prior means that are possible, less the present one.
    """
    aa, ab, b, bb = (x[..., None] for x in scores)
    tiny = torch.finfo(b.dtype).tiny ** 0.25
    b, bb = b.clamp_min(tiny), bb.clamp_min(tiny**2)
    dof, whole = b.square() / bb, b / bb
    noise = (whole - variance[..., None]).maximum(torch.finfo(b.dtype).eps * whole)
    shown = (aa - 2 * ab * centres + bb * centres.square()) / bb / noise

    t = constant(_GRID, b)
    factors = (-t).exp()
    log_prior = (shape[:, None, None, None] * t.log() - t / _PRIOR_SCALE).log_softmax(-1)
    likelihood = -dof[..., None] / 2 * (t + shown[..., None] * factors)
    joint = log_prior - 2 * (noise * t.expm1() / usual).log1p()[..., None, :] + likelihood
    joint, default = joint.unflatten(-1, (_BANDS, -1)), log_prior.unflatten(-1, (_BANDS, -1)).logsumexp(-1)
    count = centres.shape[-1]
    evidence = (joint.logsumexp(-1) - default).flatten(-2)
    weights = fit_weights(evidence, default[:, 0, 0].exp().repeat(1, count) / count, _PRIOR_COLUMNS)
    change = weights.log().view(-1, 1, count, _BANDS) - default
    shrinkage = (joint + change[..., None]).flatten(2).softmax(-1).unflatten(-1, (count, -1)) @ factors
    overall = shrinkage.sum(-1)
    return noise[..., 0] * (1 / overall - 1), (shrinkage * centres).sum(-1) / overall
