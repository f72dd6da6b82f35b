"""Missing cells, by EM with the advice as the prior: fill them in, fit as usual, and repeat."""

from dataclasses import replace

import torch
from torch import Tensor

from ..gaussians.covariance import Conditioned, Covariance, Full, condition
from ..gaussians.gaussian import Gaussian
from ..gaussians.low_rank import update
from ..optimizers.fit import Belief, Fit
from ..rows import Rows
from .problem import Problem
from .sample import Sample

_FITS = 3
# Before the first fit come steps with a plain conjugate prior, which are cheap, and do most of the converging.
_CHEAP_STEPS = 10
# Differences between the columns' variances count at the start only if they are this many times their noise.
_NOISE_MARGIN = 4


def _start(problem: Problem, sample: Sample, factors: Tensor | float) -> Gaussian[Covariance]:
    """The observed column means, and the advised covariance at the columns' own scale."""
    columns = sample.columns(factors)
    advice = problem.advice
    mean = columns.mean.where(columns.count > 0, advice.mean)
    seen = (columns.count > 0)[..., None, :]
    if problem.options.kind != "covariance" and not seen.all():
        # A column that was never seen is off by what the others' errors suggest.
        mean = advice.mean + advice.covariance.complete((mean - advice.mean)[..., None, :], seen).rows[..., 0, :]
    if problem.options.kind == "mean":
        return Gaussian(mean, advice.covariance)
    dof = (columns.count - 1).clamp_min(0) * (columns.squares > torch.finfo(mean.dtype).eps ** 1.5 * mean.square())
    ratio = columns.squares / dof.clamp_min(1) / advice.covariance.variance
    logs = ratio.where(dof > 0, 1).log() + 1 / dof.clamp_min(1)
    total = dof.sum(-1, keepdim=True).clamp_min(1)
    centre = (dof * logs).sum(-1, keepdim=True) / total
    # James and Stein's shrinkage: noise in the scales would spoil the advice's strong correlations.
    spread = (dof * (logs - centre).square()).sum(-1, keepdim=True) / (2 * mean.shape[-1])
    kept = (1 - _NOISE_MARGIN / spread.clamp_min(_NOISE_MARGIN)) * (dof > 0)
    scale = ((centre + kept * (logs - centre)) / 2).exp()
    return Gaussian(mean, update(advice.covariance, scale, mean.new_zeros(mean.shape[-1], 0)))


def _unseen_scatter(conditioned: Conditioned, shares: Tensor, dim: int) -> Tensor:
    """The conditional covariances of the missing cells, added up in each fold."""
    columns = conditioned.columns
    cells = (columns[..., :, None] * dim + columns[..., None, :]).flatten(-3)[..., None, :]
    weighted = (shares[..., None, None] * conditioned.covariance[..., None, :, :, :]).flatten(-3)
    empty = weighted.new_zeros(*weighted.shape[:-1], dim * dim)
    return empty.scatter_add(-1, cells.expand_as(weighted), weighted).unflatten(-1, (dim, dim))


def _stretched(rows: Rows, observed: Tensor) -> Rows:
    """Make up for the missing cells' own scatter where a compact result has no room for it: in whitened coordinates
    each of them has taken one unit of variance from its row."""
    stretch = (rows.dim / observed.sum(-1, keepdim=True).clamp_min(1).to(rows.values.dtype)).sqrt()
    offsets = replace(rows, values=rows.about(rows.mean) * stretch)
    return replace(rows, values=rows.mean[..., None, :] + offsets.about(offsets.mean))


def _expect(sample: Sample, rows: Rows, gaussian: Gaussian[Covariance], with_scatter: bool) -> Rows:
    """The E step."""
    mean = gaussian.mean[..., None, :]
    offsets = (sample.values - mean) * sample.observed
    if not with_scatter:
        filled = gaussian.covariance.complete(offsets, sample.observed).rows
        return replace(rows, values=sample.values.where(sample.observed, mean + filled))
    conditioned = condition(gaussian.dense_form, offsets, sample.observed)
    unseen = _unseen_scatter(conditioned, rows.shares, rows.dim)
    return replace(rows, values=sample.values.where(sample.observed, mean + conditioned.rows), unseen=unseen)


def _cheap_step(rows: Rows, start: Covariance) -> Gaussian[Covariance]:
    """The covariance at the ``start`` is worth d rows."""
    if rows.unseen is None:
        return Gaussian(rows.mean, start)
    offsets = rows.about(rows.mean)
    scatter = (offsets.mT * rows.weights[..., None, :]) @ offsets + rows.unseen.sum(-3)
    return Gaussian(rows.mean, Full((rows.dim * start.dense() + scatter) / (rows.dim + rows.count)[..., None, None]))


def fit_incomplete(problem: Problem, sample: Sample, factors: Tensor, wide_rows: bool) -> tuple[Fit, Rows]:
    """The fit with each row's weight multiplied by ``factors``, and the completed rows that it was made from."""
    rows = sample.rows().reweighted(factors)
    if not sample.incomplete.any():
        return problem.fit(rows, wide_rows), rows
    cells = sample.observed.to(rows.values.dtype).mean(-1)
    rows = replace(rows, information=(rows.weights * cells).sum(-1) / rows.count)
    with_scatter = problem.options.kind != "mean" and not wide_rows
    gaussian = _start(problem, sample, factors)
    if with_scatter:
        gaussian = gaussian.full()
    start = gaussian.covariance
    for _ in range(_CHEAP_STEPS):
        gaussian = _cheap_step(_expect(sample, rows, gaussian, with_scatter), start)
    for _ in range(_FITS):
        rows = _expect(sample, rows, gaussian, with_scatter)
        fit = problem.fit(_stretched(rows, sample.observed) if wide_rows else rows, wide_rows)
        # Without a calibration, the mean's shrinkage learns from the cells themselves, and must not feed on itself.
        gaussian = Gaussian(fit.gaussian.mean if isinstance(fit, Belief) else rows.mean, fit.gaussian.covariance)
    return fit, rows
