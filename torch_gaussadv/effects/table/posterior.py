"""Each cell's posterior: the heavy-tailed mixture about its prior on each link, by Laplace's approximation."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.linalg import safe_reciprocal
from ...common.tensors import constant
from ..shrinkage import DEFAULT_WEIGHTS, component_variances, fit_column_weights, fit_weights
from .cells import in_pieces
from .likelihood import Likelihood
from .link import Link
from .prior import Prior

_NEWTON_STEPS = 6
# The even prior on the links counts as this many cells of a column, and the components' weights in all columns as the
# second number.
_LINK_CELLS = 3
_SHARED_CELLS = 100
# A quantile is sought within sinh of this many standard deviations of the mean, in so many halvings.
_REACH = 8.0
_HALVINGS = 14


class Posterior(NamedTuple):
    """A mixture on the L ``links``. The other fields are (L, K, d, G)."""

    links: list[Link]
    weights: Tensor
    positions: Tensor
    variances: Tensor
    skewness: Tensor

    def moments(self, bounds: Link) -> tuple[Tensor, Tensor]:
        """The average of the components' modes, and the variance about it by the delta method, (d, G)."""
        means = torch.stack([link.invert(x) for link, x in zip(self.links, self.positions, strict=True)]).clamp(*bounds)
        slopes = torch.stack([link.slope(x) for link, x in zip(self.links, means, strict=True)])
        mean = (self.weights * means).sum((0, 1))
        return mean, (self.weights * (self.variances * slopes.square() + (means - mean).square())).sum((0, 1))

    @torch.no_grad()
    def quantile(self, score: float, dof: Tensor, bounds: Link, centre: Tensor, deviation: Tensor) -> Tensor:
        """At that normal ``score``, with each component widened as Student's t is. It is sought about ``centre``."""
        # Peizer and Pratt's approximation of the t quantile.
        student = (dof * (score**2 * (dof - 1.5) / (dof - 1).square()).expm1()).sqrt()
        scales = abs(score) / (student * self.variances.sqrt())
        # Cornish and Fisher's term, about the mode.
        centres = self.positions + self.variances.sqrt() * self.skewness * (score**2 + 2) / 6
        level = torch.special.ndtr(dof.new_tensor(score))
        start, unit = bounds.apply(centre), deviation / bounds.slope(centre)
        place = torch.zeros_like(start)
        for halving in range(1, _HALVINGS + 1):
            point = bounds.invert(start + unit * place.sinh())
            positions = torch.stack([link.apply(point) for link in self.links])[:, None]
            under = (self.weights * torch.special.ndtr((positions - centres) * scales)).sum((0, 1))
            place = place + (level - under).sign() * _REACH / 2**halving
        return bounds.invert(start + unit * place.sinh())


def _components(likelihood: Likelihood, prior: Prior) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each one's mode, variance, skewness and log evidence, (K, d, G)."""
    precision = likelihood.linearized(prior.position)[1]
    noise = safe_reciprocal(precision)
    # On a curved link, a rare event's noise is no measure of how far a mean may be.
    noise = noise.clamp_max(1).where(likelihood.link.is_curved, noise)
    variances = component_variances(prior.variance, noise).movedim(-1, 0)
    start = torch.lerp(likelihood.position(likelihood.mean), prior.mean, 1 / (1 + precision * variances))
    modes = likelihood.mode(prior.mean, variances, start, _NEWTON_STEPS)
    precision = likelihood.linearized(modes)[1]
    evidence = -(likelihood.surprise(prior.mean, variances, modes) + (precision * variances).log1p()) / 2
    left = 1 / (precision + 1 / variances)
    return modes, left, likelihood.skewness(modes, left.sqrt()), evidence


def fit_posterior(likelihoods: Sequence[Likelihood], priors: Sequence[Prior]) -> Posterior:
    """One likelihood and prior for each link. The weights of the links and of the components are fitted by EM."""
    numbers = len(DEFAULT_WEIGHTS) * priors[0].mean.shape[-1]
    by_link = (in_pieces(_components, numbers, *pair) for pair in zip(likelihoods, priors, strict=True))
    modes, variances, skewness, evidence = map(torch.stack, zip(*by_link, strict=True))
    evidence = evidence.permute(2, 3, 0, 1)
    default = constant(DEFAULT_WEIGHTS, evidence)
    even = evidence.new_full((len(priors),), 1 / len(priors))
    evidence = (
        evidence + fit_weights((evidence + default.log()).logsumexp(-1), even, _LINK_CELLS).log()[:, None, :, None]
    )
    evidence = evidence + fit_column_weights(evidence.logsumexp(-2), default, _SHARED_CELLS).log()[:, None, None]
    weights = evidence.flatten(-2).softmax(-1).view_as(evidence).permute(2, 3, 0, 1)
    return Posterior([likelihood.link for likelihood in likelihoods], weights, modes, variances, skewness)
