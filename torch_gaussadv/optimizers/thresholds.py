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
from ..projections.l1_ball import project_l1_ball
from .error_distribution import learned_candidate
from .stated import Stated
from .tables import CELLS, DIVERGENCE, KNOTS, cell_sums, squared_change
from .trust import CheckedTrust, trusted_prior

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


class _Candidates(NamedTuple):
    """Rows: the empirical mean, the advice, the linear ones, the soft thresholds at c = 1, then the rest.

    A row of ``changes`` is what its candidate does to z: 1 less its slope in each cell, and then its intercepts.
    """

    changes: np.ndarray
    risk: np.ndarray
    prior: np.ndarray
    log_prior: np.ndarray
    prior_sizes: np.ndarray


@functools.cache
def _candidates() -> _Candidates:
    def soft(threshold: float) -> np.ndarray:
        return np.outer([1.0, -threshold], threshold <= KNOTS)

    shapes = [c * soft(0) for c in (1, 0, *(_ODDS / (1 + _ODDS)))]
    shapes += [c * soft(t) for c in _SCALES[::-1] for t in _THRESHOLDS]
    # Relaxing leaves large errors unshrunk, and so removes their bias.
    shapes += [c * (2 * soft(t) - soft(2 * t)) for c in _SCALES[-3:] for t in _THRESHOLDS]
    slope, intercept = np.stack(shapes, 1)
    risk = np.hstack(squared_change(slope, intercept)) + 2 * slope @ DIVERGENCE
    others = len(shapes) - _SOFT.start
    prior = np.full(len(shapes), _PRIOR_THRESHOLDS / others)
    prior[_EXTREMES] = _PRIOR_EMPIRICAL, _PRIOR_ADVICE
    prior[_LINEAR] = _PRIOR_LINEAR / len(_ODDS)
    prior_sizes = np.full(len(shapes), np.inf)
    prior_sizes[_LINEAR] = 1 / _ODDS
    return _Candidates(np.hstack([1 - slope, intercept]), risk.T.copy(), prior, np.log(prior), prior_sizes)


def _blend(
    z: Tensor, trust: CheckedTrust | None, learn_errors: bool, stated: Stated | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Average scaled and relaxed soft thresholds of ``z`` (..., d), with weights prior · exp(−risk / 4).

    It gives that average, 1 less its slope in each cell, and the ``cell_sums``. ``trust.mean`` is a multiple of the
    samples behind ``z``. ``learn_errors`` adds the candidate that learns the errors' distribution. The ``stated``
    candidates are no tables, so they are in the average alone.
    """
    table = _candidates()
    sums, cell = cell_sums(z.abs())
    risks, log_prior = sums @ constant(table.risk, z), constant(table.log_prior, z)
    evidence: Tensor | float = 1.0
    if trust is not None:
        log_prior = trusted_prior(constant(table.prior, z), constant(table.prior_sizes, z), trust.mean).log()
        evidence = trust.evidence[..., None]
        risks = risks * evidence
    scores = log_prior.sub(risks, alpha=1 / _TEMPERATURE)
    learned = learned_candidate(sums, z.shape[-1]) if learn_errors else None
    if learned is not None:
        score = learned.log_prior - evidence * learned.risk / _TEMPERATURE
        scores = torch.cat([scores, score.expand(*scores.shape[:-1], 1)], -1)
    weights = scores.softmax(-1)
    # What is taken off z, so that a huge z that is left alone comes back exactly.
    average = weights[..., : len(table.prior)] @ constant(table.changes, z)
    if learned is not None:
        average = average.addcmul(weights[..., -1:], torch.cat([1 - learned.slope, learned.intercept], -1))
    taken, intercept = average.split(CELLS, -1)
    fit = z.addcmul(intercept.gather(-1, cell), z.detach().sign()).addcmul(taken.gather(-1, cell), z, value=-1)
    if stated is not None:
        changes = stated.effects - z[..., None, :]
        risks = changes.square().sum(-1) + 2 * stated.divergence - z.shape[-1]
        odds = stated.log_prior - risks / _TEMPERATURE - scores.logsumexp(-1, keepdim=True)
        shares = torch.nn.functional.pad(odds, (0, 1)).softmax(-1)
        fit = z + shares[..., -1:] * (fit - z) + (shares[..., :-1, None] * changes).sum(-2)
    return fit, taken, sums


def shrink_mean(
    z: Tensor, count: Tensor, method: str, radius: Tensor | None, trust: CheckedTrust | None, stated: Stated | None
) -> Tensor:
    """``z`` (..., d) is from ``count`` rows. Any ``method`` but the blend projects it onto an ℓ1 ball."""
    if method != "blend":
        return project_l1_ball(z, _lasso_radius(z) if radius is None else radius * count.sqrt(), validate=False)
    # An uncertainty takes the place of a trust, whose low evidence would keep the rows from refuting it.
    per_sample = None if trust is None or stated is not None else trust._replace(mean=trust.mean / count.clamp_min(1))
    return _blend(z, per_sample, learn_errors=True, stated=stated)[0]


def blend_with_dof(z: Tensor) -> tuple[Tensor, Tensor]:
    """The blend of the fixed candidates, and how many numbers (...) it has in effect fitted: its divergence."""
    fit, taken, sums = _blend(z, None, learn_errors=False)
    return fit, ((1 - taken) @ constant(DIVERGENCE, z) * sums).sum(-1)


def _lasso_radius(z: Tensor) -> Tensor:
    """The ℓ1 norms of the soft thresholds of ``z`` (..., d), averaged with the weights that the blend would give.

    The one of least estimated risk is often so by luck, and would jump as ``z`` moves.
    """
    size = z.abs()
    risk = cell_sums(size)[0] @ constant(_candidates().risk, z)
    rest = (1 - _PRIOR_EMPIRICAL - _PRIOR_ADVICE) / len(_THRESHOLDS)
    prior = constant([_PRIOR_EMPIRICAL, _PRIOR_ADVICE, *[rest] * len(_THRESHOLDS)], z)
    weights = (prior.log() - torch.cat([risk[..., _EXTREMES], risk[..., _SOFT]], -1) / _TEMPERATURE).softmax(-1)
    # Each norm is ‖z‖₁ less what its threshold takes off, so a huge z that is left alone comes back exactly.
    taken = [size.clamp_max(threshold).sum(-1) for threshold in (0, np.inf, *_THRESHOLDS)]
    return (size.sum(-1) - (weights * torch.stack(taken, -1)).sum(-1)).clamp_min(0)
