"""Weigh the covariance candidates, in coordinates where the advice is the identity."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..common.tensors import constant
from .folds import Folds, Scored
from .precision import score_precision
from .sparse import score_sparse
from .spectral import STRENGTHS, score_spectral
from .trust import Worth, trusted_prior

_PRIOR_LINEAR = 0.2
# In the order of the families. One that is left out must come last, and the weights need not add up to 1.
_PRIOR_OTHERS = {"advice": 0.35, "rescaled advice": 0.15, "nonlinear": 0.15, "sparse": 0.15, "sparse precision": 0.1}


@functools.cache
def _prior() -> tuple[np.ndarray, np.ndarray]:
    """The prior and the log strength (∞ for none) of each candidate, in the order of the families."""
    linear = np.tile(np.log(STRENGTHS), 2)
    prior = np.concatenate([np.full(len(linear), _PRIOR_LINEAR / len(linear)), list(_PRIOR_OTHERS.values())])
    return prior, np.concatenate([linear, np.full(len(_PRIOR_OTHERS), np.inf)])


def weigh(families: Sequence[Scored], worth: Worth | None) -> Sequence[Tensor]:
    """The weights of each family's candidates: prior · cross-validated likelihood."""
    batch = torch.broadcast_shapes(*(family.deviance.shape[:-1] for family in families))
    deviances = [family.deviance.expand(*batch, -1) for family in families]
    likelihood = torch.cat(deviances, -1) / -2
    usable = torch.cat([family.usable.expand_as(x) for family, x in zip(families, deviances, strict=True)], -1)
    prior, strengths = (constant(part[: likelihood.shape[-1]], likelihood) for part in _prior())
    if worth is not None:
        prior = trusted_prior(prior, strengths, worth.covariance)
        likelihood = likelihood * worth.evidence[..., None]
    weights = (likelihood + prior.log()).masked_fill(~usable, -math.inf).softmax(-1)
    return weights.split([x.shape[-1] for x in deviances], -1)


def blend_covariance(
    folds: Folds, dependent: Tensor, worth: Worth | None = None, solver: str = "native"
) -> Callable[[slice], Tensor]:
    """The average of the candidates, as a function of ``ALL_ROWS`` or ``EACH_FOLD``. It is positive definite.

    ``dependent`` (...) comes from ``has_dependent_columns``. There no candidate may be singular too.
    """
    families = [score_spectral(folds, dependent), score_sparse(folds, dependent, solver)]
    if (precision := score_precision(folds, dependent)) is not None:
        families.append(precision)
    weights = weigh(families, worth)

    def average(which: slice) -> Tensor:
        return functools.reduce(torch.add, (x.combine(own, which) for x, own in zip(families, weights, strict=True)))

    return average
