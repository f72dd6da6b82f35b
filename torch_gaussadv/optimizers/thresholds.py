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
from .trust import trusted_prior

_WIDTH = 1 / 4
_CELLS = 38
_THRESHOLDS = np.array([0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 2.5, 3, 3.5, 4, 4.5])
_SCALES = np.array([0.3, 0.55, 0.75, 0.9, 1])
# The odds c / (1 − c) of the purely linear candidates are the samples' weight against the advice's.
_ODDS = 2.0 ** np.arange(-7, 7.1, 0.5)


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
    others = len(shapes) - 2 - len(_ODDS)
    prior = np.concatenate([[0.5, 0.25], np.full(len(_ODDS), 0.08 / len(_ODDS)), np.full(others, 0.17 / others)])
    return _Candidates(slope, intercept, np.ascontiguousarray(risk.T), prior)


def _risks(size: Tensor) -> tuple[Tensor, Tensor]:
    """The estimated risk of each candidate, (..., candidates), and the cell of each coordinate."""
    cell = (size.detach() / _WIDTH).nan_to_num_(0).clamp_max_(_CELLS - 1).long()
    empty = size.new_zeros(*size.shape[:-1], _CELLS)
    # Past this size only candidates of slope 1 keep any weight, so the cap changes nothing but averts overflow.
    size = size.clamp_max(1e12)
    sums = [empty.scatter_add(-1, cell, power) for power in (size.new_ones(()).expand_as(size), size, size.square())]
    return torch.cat(sums, -1) @ constant(_candidates().risk, size), cell


def blend_mean(z: Tensor, worth: Tensor | None = None, evidence: Tensor | None = None) -> Tensor:
    """Average scaled and relaxed soft thresholds of ``z`` (..., d), with weights prior · exp(−risk / 4).

    Args:
        worth: (...), the advice's believed worth as a multiple of the samples behind ``z``.
        evidence: (...), a factor on the risks.
    """
    table, size = _candidates(), z.abs()
    risk, cell = _risks(size)
    prior = constant(table.prior, z)
    if worth is not None:
        strengths = np.full(len(table.prior), np.inf)
        strengths[2 : 2 + len(_ODDS)] = -np.log(_ODDS)
        prior = trusted_prior(prior, constant(strengths, z), worth)
    weights = (prior.log() - (risk if evidence is None else risk * evidence[..., None]) / 4).softmax(-1)
    # What is taken off z, so that a huge z that is left alone comes back exactly.
    taken, intercept = ((weights @ constant(part, z)).gather(-1, cell) for part in (1 - table.slope, table.intercept))
    return z + torch.addcmul(intercept * z.detach().sign(), taken, z, value=-1)


def lasso_radius(z: Tensor) -> Tensor:
    """The ℓ1 norm of the soft threshold of ``z`` (..., d) that has the least estimated risk."""
    first = 2 + len(_ODDS)
    risk = _risks(z.detach().abs())[0]
    best = torch.cat([risk[..., :2], risk[..., first : first + len(_THRESHOLDS)]], -1).argmin(-1, keepdim=True)
    return (z.abs() - constant([0, np.inf, *_THRESHOLDS], z)[best]).clamp_min(0).sum(-1)
