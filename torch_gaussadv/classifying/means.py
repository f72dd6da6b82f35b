"""The classes' means as random effects about a line on their advice.

Classes with advice form one population and those without it another, along a first axis of length 2.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.linalg import safe_root, weighted_average
from ..effects.line import error_variance, fit_line
from ..effects.mean import MOST_TELLING
from .prior import Prior
from .support import Support

_SLOPES = (0.0, 2.0)
# One row a class does not show how much of its miss is noise. The share is believed to be this without advice, and
# to rise to 1 with the correlation of rows and advice. That belief is worth a quarter of a row.
_NOISE_SHARE = 0.25
_SHARE_WORTH = 0.25


class Means(NamedTuple):
    """The posterior. Its variances are multiples of a row's.

    Attributes:
        values: (..., C, d).
        anchors: (..., C, d). The scatter of a class's rows about its anchor is the posterior's: that about their own
            mean, plus what the mean's miss shows of the covariance.
        variance: (..., C, 1), of each mean, were its line known.
        leaning: (..., C, 2). Inner products of these give the covariance that the lines' offsets add.
        scale: (..., 1, 1), the variance of the rows over the prior's.
    """

    values: Tensor
    anchors: Tensor
    variance: Tensor
    leaning: Tensor
    scale: Tensor

    @property
    def whole_variance(self) -> Tensor:
        return self.variance + self.leaning.square().sum(-1, keepdim=True)


def _over_classes(x: Tensor) -> Tensor:
    return x.sum(-2, keepdim=True)


def fit_means(support: Support, prior: Prior) -> Means:
    advised = support.advised[..., None]
    belongs = torch.stack([advised, ~advised])
    members = (belongs & (support.counts > 0)).to(support.rows.dtype)
    count = _over_classes(members)
    means, advice = support.means, torch.stack([support.advice, torch.zeros_like(support.advice)])
    line = fit_line(means, advice, members, prior.covariance.whiten, count, _SLOPES)
    # Without advice there is no offset to fall back on.
    kept = torch.stack([line.kept[0], count[1].clamp_max(1)])
    sloped = line.centre + line.slope * (advice - line.centre)

    missed = _over_classes(prior.sizes(means - sloped - kept * line.bias) * members)
    spread = _over_classes(prior.sizes(means - line.centre - line.bias) * members)
    correlation = safe_root((spread - missed) / spread.where(spread > 0, 1))
    correlation = torch.stack([correlation[0], torch.zeros_like(correlation[1])])
    dof = count - kept
    all_dof = dof.sum(0)
    guess = ((_NOISE_SHARE + (1 - _NOISE_SHARE) * correlation) * missed).sum(0) / all_dof.where(all_dof > 0, 1)
    guess_worth = _SHARE_WORTH * (all_dof > 0).to(guess.dtype)
    squares = _over_classes(prior.sizes(support.residuals)) + guess_worth * guess + prior.worth
    scale = squares / (support.dof + guess_worth + prior.worth)

    # The variance of the means about their line: what they miss by, less their own noise.
    noise = weighted_average(members.mT, 1 / support.counts.where(support.counts > 0, 1))
    worth = dof + prior.worth
    excess = (missed / scale - dof * noise + prior.worth * prior.error) / worth
    error = error_variance(excess, noise.where(count > 0, 1), worth.clamp_min(1) * prior.dim.clamp_max(MOST_TELLING))

    pull = belongs / (1 + support.counts * error)
    precisions = support.counts * pull
    missing = belongs * (means - sloped - kept * weighted_average(precisions.mT, means - sloped))
    offset_variance = kept / _over_classes(precisions).where(count > 0, 1)
    return Means(
        values=means - (pull * missing).sum(0),
        anchors=means - (safe_root(pull) * missing).sum(0),
        variance=(pull * error).sum(0),
        leaning=(pull * safe_root(offset_variance))[..., 0].movedim(0, -1),
        scale=scale,
    )
