"""Optimize the covariance, in coordinates where the advice is the identity.

Inputs are stacks (..., folds + 1, d, d): the scatter of the rows outside each scored fold, then that of all rows.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from ..common.linalg import (
    compose,
    eigh,
    eye_like,
    log_determinant,
    matvec,
    outer,
    try_cholesky,
)
from ..common.tensors import constant
from ..projections.sdp import project_covariance
from .folds import split
from .sparse import sparse_candidate
from .spectral import STRENGTHS, average_variance, spectra
from .trust import trusted_prior


@functools.cache
def _prior() -> tuple[np.ndarray, np.ndarray]:
    """Prior and log strength of: linear toward the advice, and toward it rescaled; those two; nonlinear; sparse."""
    linear = np.full(2 * len(STRENGTHS), 0.2 / (2 * len(STRENGTHS)))
    strengths = np.concatenate([np.log(STRENGTHS), np.log(STRENGTHS), np.full(4, np.inf)])
    return np.concatenate([linear, [0.35, 0.15, 0.15, 0.15]]), strengths


def blend_covariance(
    scatter: Tensor,
    dof: Tensor,
    dependent: Tensor,
    worth: Tensor | None = None,
    evidence: Tensor | None = None,
    solver: str = "native",
) -> Tensor:
    """Average positive definite candidates, with weights prior · cross-validated likelihood.

    Args:
        scatter: (..., folds + 1, d, d).
        dof: (..., folds + 1), their degrees of freedom.
        dependent: (...), from ``has_dependent_columns``. There no candidate may be singular too.
        worth: (...), the number of samples that the advice is believed to be worth.
        evidence: (...), a factor on the log-likelihoods.
    """
    sample, held_out, held_dof = split(scatter, dof)
    values, vectors = eigh(sample)
    candidates = spectra(values, dof, average_variance(sample, dof), dependent)
    fitted, basis = candidates[..., :-1, :, :], vectors[..., :-1, :, :]
    variances = ((held_out @ basis) * basis).sum(-2).clamp_min(0)
    deviance = (held_dof[..., None] * fitted.log().sum(-1) + matvec(fitted.reciprocal(), variances)).sum(-2)

    # The likelihood falls to 0 as a matrix turns indefinite, so dropping such a candidate is continuous.
    correlation, deviations = sparse_candidate(sample, dof)
    factor, definite = try_cholesky(correlation[..., :-1, :, :])
    precision, scales = torch.cholesky_inverse(factor).mT, deviations[..., :-1, :]
    sparse_deviance = held_dof * (log_determinant(factor) + 2 * scales.log().sum(-1))
    sparse_deviance = (sparse_deviance + (matvec(precision * held_out, 1 / scales) / scales).sum(-1)).sum(-1)
    # The SDP keeps the full fit about as far from singular as a fit that earned its weight.
    floor = 0.5 / torch.linalg.matrix_norm(precision[..., 0, :, :])
    usable = (definite | (held_dof == 0)).all(-1) & definite[..., 0] & ~dependent
    final = correlation[..., -1, :, :].where(usable[..., None, None], eye_like(sample))
    sparse = project_covariance(final, math.inf, floor, solver, validate=False) * outer(deviations[..., -1, :])

    prior, strengths = (constant(part, sample) for part in _prior())
    if worth is not None:
        prior = trusted_prior(prior, strengths, worth)
    score = torch.cat([deviance, sparse_deviance[..., None]], -1) * (
        -0.5 if evidence is None else -evidence[..., None] / 2
    )
    excluded = torch.nn.functional.pad(~usable[..., None], (deviance.shape[-1], 0))
    weights = (score + prior.log()).masked_fill(excluded, -math.inf).softmax(-1)
    spectrum = (weights[..., :-1, None] * candidates[..., -1, :, :]).sum(-2)
    return compose(vectors[..., -1, :, :], spectrum) + weights[..., -1, None, None] * sparse
