"""The posterior of a mean, from its gap to a prior mean, the prior's variance and its own noise.

The prior is a scale mixture of Gaussians, so a small gap is mostly noise, and a large one is left alone. The components
lie along a last axis of length K.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tensors import constant

# A component's variance is a multiple of the prior's, plus one of the noise, which lets even a sure prior be wrong.
_OF_PRIOR = (0.1, 1, 3, 10, 100, 1e4)
_OF_NOISE = (0, 0, 1, 10, 100, 1e4)
# The components' weights before any gap is seen, and the number of gaps that those count as.
DEFAULT_WEIGHTS = (0.1, 0.8, 0.08, 0.015, 0.004, 0.001)
_DEFAULT_COUNT = 20
_EM_STEPS = 50


def component_variances(prior: Tensor, noise: Tensor) -> Tensor:
    """(..., K), from the ``prior``'s variance and a plain mean's ``noise``, both (...)."""
    of_prior, of_noise = constant((_OF_PRIOR, _OF_NOISE), prior)
    return of_prior * prior[..., None] + of_noise * noise[..., None]


def log_evidence(gap: Tensor, variances: Tensor, noise: Tensor) -> Tensor:
    """Each component's log-density of the gap, up to a constant. The arguments broadcast to (..., K)."""
    total = variances + noise
    return -(gap.square() / total + total.log()) / 2


def fit_weights(evidence: Tensor, default: Tensor, count: float = _DEFAULT_COUNT) -> Tensor:
    """A mixture's weights (..., K) by EM, from the log ``evidence`` (..., m, K) of m cases.

    Their Dirichlet prior is the ``default`` weights, as if seen in ``count`` more cases.
    """
    likelihood = evidence.softmax(-1)
    weights = default.expand(*evidence.shape[:-2], -1)
    for _ in range(_EM_STEPS):
        density = likelihood @ weights[..., None]
        weights = weights * (density.reciprocal().mT @ likelihood)[..., 0, :] + count * default
        weights = weights / weights.sum(-1, keepdim=True)
    return weights


def fit_column_weights(evidence: Tensor, default: Tensor, own_count: float, count: float = _DEFAULT_COUNT) -> Tensor:
    """Each column's weights (d, K), from ``evidence`` (d, m, K). Those of all columns count as ``own_count`` cases."""
    return fit_weights(evidence, fit_weights(evidence.flatten(0, 1), default, count), own_count)


class Shrunk(NamedTuple):
    """The posterior, as a mixture of Gaussians. Each field is (..., K).

    Attributes:
        weights: the components' posterior probabilities.
        effects, variances: each one's posterior mean less the prior mean, and its posterior variance.
    """

    weights: Tensor
    effects: Tensor
    variances: Tensor

    @property
    def effect(self) -> Tensor:
        """(...), the posterior mean less the prior mean."""
        return (self.weights * self.effects).sum(-1)

    @property
    def variance(self) -> Tensor:
        """(...), of the whole mixture."""
        return (self.weights * (self.variances + (self.effects - self.effect[..., None]).square())).sum(-1)


def shrink(gap: Tensor, variances: Tensor, noise: Tensor, log_weights: Tensor) -> Shrunk:
    """``gap`` is the plain mean less the prior mean. The arguments broadcast to (..., K)."""
    kept = variances / (variances + noise)
    weights = torch.softmax(log_weights + log_evidence(gap, variances, noise), -1)
    return Shrunk(weights, kept * gap, kept * noise)
