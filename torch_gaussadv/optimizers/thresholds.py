"""Optimize the mean: estimate θ from z ~ N(θ, I), where θ = 0 is the advice.

Every candidate is odd and piecewise linear in |z|, with knots on one grid. So three sums per grid cell give the
unbiased risk estimate of them all in one matrix product, and their average is one table look-up per coordinate.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common.tensors import constant
from .trust import Worth, trusted_prior

_WIDTH = 1 / 4
_CELLS = 38
_THRESHOLDS = np.array([0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 2.5, 3, 3.5, 4, 4.5])
_SCALES = np.array([0.3, 0.55, 0.75, 0.9, 1])
# The odds c / (1 − c) of the purely linear candidates are the samples' weight against the advice's.
_ODDS = 2.0 ** np.arange(-7, 7.1, 0.5)


# Where each family stands among the candidates.
_EXTREMES = slice(0, 2)
_LINEAR = slice(_EXTREMES.stop, _EXTREMES.stop + len(_ODDS))
_SOFT = slice(_LINEAR.stop, _LINEAR.stop + len(_THRESHOLDS))
# Half of the prior on the empirical mean protects small d.
_PRIOR_EMPIRICAL = 0.5
_PRIOR_ADVICE = 0.25
_PRIOR_LINEAR = 0.08
_PRIOR_THRESHOLDS = 0.17
# At four times the noise's variance, the average of linear candidates is provably about as good as the best.
_TEMPERATURE = 4
# Past this size only candidates of slope 1 keep any weight, so the cap changes nothing but averts overflow.
_LARGEST_SIZE = 1e12


class _Candidates(NamedTuple):
    """Rows: the empirical mean, the advice, the linear ones, the soft thresholds at c = 1, then the rest."""

    slope: np.ndarray
    intercept: np.ndarray
    risk: np.ndarray
    prior: np.ndarray


@functools.cache
def _candidates() -> _Candidates:
    left = np.arange(_CELLS) * _WIDTH

    def soft(threshold: float) -> np.ndarray:
        return np.stack([left >= threshold, -threshold * (left >= threshold)]).astype(float)

    shapes = [c * soft(0) for c in (1, 0, *(_ODDS / (1 + _ODDS)))]
    shapes += [c * soft(t) for c in _SCALES[::-1] for t in _THRESHOLDS]
    # Relaxing leaves large errors unshrunk, and so removes their bias.
    shapes += [c * (2 * soft(t) - soft(2 * t)) for c in _SCALES[-3:] for t in _THRESHOLDS]
    slope, intercept = np.stack(shapes, 1)
    # Stein's estimate ‖z − f‖² + 2 div f − d. The divergence uses the slope interpolated between knots, which makes
    # the estimate continuous in z, so that gradients see all of its change.
    at_knot = (slope + np.concatenate([slope[:, :1], slope[:, :-1]], 1)) / 2
    rise = np.diff(at_knot, append=at_knot[:, -1:]) / _WIDTH
    kept = 1 - slope
    risk = np.concatenate([intercept**2 + 2 * (at_knot - rise * left) - 1, 2 * (rise - kept * intercept), kept**2], 1)
    others = len(shapes) - _SOFT.start
    prior = np.full(len(shapes), _PRIOR_THRESHOLDS / others)
    prior[_EXTREMES] = _PRIOR_EMPIRICAL, _PRIOR_ADVICE
    prior[_LINEAR] = _PRIOR_LINEAR / len(_ODDS)
    return _Candidates(slope, intercept, np.ascontiguousarray(risk.T), prior)


def _risks(size: Tensor) -> tuple[Tensor, Tensor]:
    """The estimated risk of each candidate, (..., candidates), and the cell of each coordinate."""
    cell = (size.detach() / _WIDTH).nan_to_num_(0).clamp_max_(_CELLS - 1).long()
    empty = size.new_zeros(*size.shape[:-1], _CELLS)
    size = size.clamp_max(_LARGEST_SIZE)
    sums = [empty.scatter_add(-1, cell, power) for power in (size.new_ones(()).expand_as(size), size, size.square())]
    return torch.cat(sums, -1) @ constant(_candidates().risk, size), cell


def blend_mean(z: Tensor, worth: Worth | None = None) -> Tensor:
    """Average scaled and relaxed soft thresholds of ``z`` (..., d), with weights prior · exp(−risk / 4).

    ``worth.mean`` is the advice's believed worth as a multiple of the samples behind ``z``.
    """
    table = _candidates()
    risk, cell = _risks(z.abs())
    prior = constant(table.prior, z)
    if worth is not None:
        strengths = np.full(len(table.prior), np.inf)
        strengths[_LINEAR] = -np.log(_ODDS)
        prior = trusted_prior(prior, constant(strengths, z), worth.mean)
        risk = risk * worth.evidence[..., None]
    weights = (prior.log() - risk / _TEMPERATURE).softmax(-1)
    # What is taken off z, so that a huge z that is left alone comes back exactly.
    taken = (weights @ constant(1 - table.slope, z)).gather(-1, cell)
    intercept = (weights @ constant(table.intercept, z)).gather(-1, cell)
    return z + torch.addcmul(intercept * z.detach().sign(), taken, z, value=-1)


def lasso_radius(z: Tensor) -> Tensor:
    """The ℓ1 norm of the soft threshold of ``z`` (..., d) that has the least estimated risk."""
    risk = _risks(z.detach().abs())[0]
    best = torch.cat([risk[..., _EXTREMES], risk[..., _SOFT]], -1).argmin(-1, keepdim=True)
    return (z.abs() - constant([0, np.inf, *_THRESHOLDS], z)[best]).clamp_min(0).sum(-1)
