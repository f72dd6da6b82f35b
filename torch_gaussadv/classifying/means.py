"""The classes' means as random effects about a line on their advice.

Classes with advice form one population and those without it another, along a first axis of length 2.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.linalg import safe_root, weighted_average
from ..common.tensors import constant
from ..effects.line import error_variance, fit_line
from ..effects.shrinkage import DEFAULT_WEIGHTS, component_variances, log_evidence
from .prior import Prior
from .support import Support

_SLOPES = (0.0, 2.0)
# One row a class cannot separate the variance within classes from that between them. So the former has a prior: the
# share s + (1 − s) ρ of the means' variance about their line, with s this and ρ the correlation of means and advice.
_NOISE_SHARE = 0.25
# That prior's sample size, in rows.
_GUESS_SAMPLE_SIZE = 0.25
# Classes differ in spread, which all of their columns share. So those count as at most this many independent ones.
_MOST_EFFECTIVE_DIM = 18


class Means(NamedTuple):
    """The posterior. Its variances are multiples of a row's.

    Attributes:
        values: (..., C, d).
        anchors: (..., C, d). The scatter of a class's rows about its anchor is the posterior's: that about their own
            mean, plus the term for that mean's distance from its prior mean.
        variance: (..., C, 1), of each mean, were its line known.
        offset_loadings: (..., C, 2). Inner products of these give the covariance that the lines' offsets add.
        scale: (..., 1, 1), the variance of the rows over the prior's.
    """

    values: Tensor
    anchors: Tensor
    variance: Tensor
    offset_loadings: Tensor
    scale: Tensor

    @property
    def whole_variance(self) -> Tensor:
        return self.variance + self.offset_loadings.square().sum(-1, keepdim=True)


def _over_classes(x: Tensor) -> Tensor:
    return x.sum(-2, keepdim=True)


def _class_errors(usual: Tensor, misses: Tensor, counts: Tensor, dim: Tensor) -> Tensor:
    """(..., C, 1), the variance of a Gaussian prior that gives each class the posterior mean of ``shrinkage.py``.

    A class's columns share one component, and ``misses`` is their mean square about the line.
    """
    noise = 1 / counts.where(counts > 0, 1)
    variances = component_variances(usual, noise)[..., 0, :]
    evidence = dim * log_evidence(safe_root(misses), variances, noise)
    precisions = (constant(DEFAULT_WEIGHTS, noise).log() + evidence).softmax(-1) / (variances + noise)
    return weighted_average(precisions[..., None, :], variances[..., None])[..., 0].where(counts > 0, usual)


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

    misses = prior.mean_squares(means - sloped - kept * line.bias)
    about_line = _over_classes(misses * members)
    about_centre = _over_classes(prior.mean_squares(means - line.centre - line.bias) * members)
    correlation = safe_root((about_centre - about_line) / about_centre.where(about_centre > 0, 1))
    correlation = torch.stack([correlation[0], torch.zeros_like(correlation[1])])
    dof = count - kept
    all_dof = dof.sum(0)
    guess = ((_NOISE_SHARE + (1 - _NOISE_SHARE) * correlation) * about_line).sum(0) / all_dof.where(all_dof > 0, 1)
    guess_size = _GUESS_SAMPLE_SIZE * (all_dof > 0).to(guess.dtype)
    squares = _over_classes(prior.mean_squares(support.residuals)) + guess_size * guess + prior.sample_size
    scale = squares / (support.dof + guess_size + prior.sample_size)

    # The variance of the means about their line: their mean square about it, less their sampling variance.
    noise = weighted_average(members.mT, 1 / support.counts.where(support.counts > 0, 1))
    posterior_dof = dof + prior.sample_size
    excess = (about_line / scale - dof * noise + prior.sample_size * prior.error) / posterior_dof
    effective_dim = prior.dim.clamp_max(_MOST_EFFECTIVE_DIM)
    error = error_variance(excess, noise.where(count > 0, 1), posterior_dof.clamp_min(1) * effective_dim)
    error = _class_errors(error, misses / scale, support.counts, effective_dim)

    # A posterior mean gives this weight to the line, and the rest to the class's plain mean.
    shrinkage = belongs / (1 + support.counts * error)
    precisions = support.counts * shrinkage
    deviations = belongs * (means - sloped - kept * weighted_average(precisions.mT, means - sloped))
    offset_variance = kept / _over_classes(precisions).where(count > 0, 1)
    return Means(
        values=means - (shrinkage * deviations).sum(0),
        anchors=means - (safe_root(shrinkage) * deviations).sum(0),
        variance=(shrinkage * error).sum(0),
        offset_loadings=(shrinkage * safe_root(offset_variance))[..., 0].movedim(0, -1),
        scale=scale,
    )
