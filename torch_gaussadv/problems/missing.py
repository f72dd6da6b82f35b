"""Missing cells, by EM with the advice as the prior: fill them in, fit as usual, and repeat."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..common.linalg import is_positive_definite, outer, positive_or, safe_reciprocal
from ..data.rows import Rows
from ..gaussians.covariance import Conditioned, Covariance, Full, Gaps, condition
from ..gaussians.gaussian import Gaussian
from ..gaussians.low_rank import mixed, update
from ..optimizers.fit import Belief, Fit, HeldOut
from .problem import Problem

_FITS = 4
# A filled cell repeats the noise of the rows that it was predicted from. Where EM has settled on them, this share of
# the missing cells' scatter counts as such noise.
_REPEATED_NOISE = 0.5
# The fits start at the advised mean if its squared distance is at most this many advised variances a column.
_PLAUSIBLE_GAP = 4
# A fitted start replaces a plainer one where it lowers the deviance by this much a parameter.
_GAIN_A_PARAMETER = 1.5
# EM has settled when its limit is thought to lie within this many standard errors, or after that many extrapolations.
_TOLERANCE = 0.1
_MOST_CYCLES = 30
# The longest extrapolation grows by this factor each time that it was needed and has worked.
_GROWTH = 4
# Differences between the columns' variances count at the start only if they are this many times their noise.
_NOISE_MARGIN = 4


def _deviance(rows: Rows, gaussian: Gaussian[Covariance]) -> Tensor:
    completed = gaussian.covariance.complete(rows.about(gaussian.mean) * rows.observed, rows.observed)
    return (rows.weights * (gaussian.covariance.mahalanobis(completed.rows) + completed.log_determinant)).sum(-1)


def _preference(rows: Rows, plain: Gaussian[Covariance], fitted: Gaussian[Covariance], parameters: float) -> Tensor:
    """From 0 to 1, as the observed cells clearly prefer the one with that many more ``parameters``."""
    return ((_deviance(rows, plain) - _deviance(rows, fitted) - _GAIN_A_PARAMETER * parameters) / 2).clamp(0, 1)


def _start(problem: Problem, rows: Rows) -> Gaussian[Covariance]:
    """The observed column means, and the advised covariance at the columns' own scale."""
    count, mean, squares = rows.column_sums()
    advice = problem.advice
    mean = mean.where(count > 0, advice.mean)
    if problem.options.kind == "joint":
        # Where two columns are never seen together, only the advice knows how their means relate.
        gap = ((mean - advice.mean).square() / advice.covariance.variance).mean(-1, keepdim=True)
        mean = mean.lerp(advice.mean, (2 - gap / _PLAUSIBLE_GAP).clamp(0, 1))
    seen = (count > 0)[..., None, :]
    if problem.options.kind != "covariance" and not seen.all():
        # A column that was never seen is off by what the others' errors suggest.
        mean = advice.mean + advice.covariance.complete((mean - advice.mean)[..., None, :], seen).rows[..., 0, :]
    if problem.options.kind == "mean":
        return Gaussian(mean, advice.covariance)
    dof = (count - 1).clamp_min(0) * (squares > torch.finfo(mean.dtype).eps ** 1.5 * mean.square())
    ratio = squares / dof.clamp_min(1) / advice.covariance.variance
    logs = ratio.where(dof > 0, 1).log() + 1 / dof.clamp_min(1)
    total = dof.sum(-1, keepdim=True) + 1
    centre = (dof * logs).sum(-1, keepdim=True) / total
    # James and Stein's shrinkage: noise in the scales would spoil the advice's strong correlations.
    spread = (dof * (logs - centre).square()).sum(-1, keepdim=True) / (2 * mean.shape[-1])
    kept = (1 - _NOISE_MARGIN / spread.clamp_min(_NOISE_MARGIN)) * (dof > 0)
    common, moves = update(advice.covariance, (centre / 2).exp()), kept * (logs - centre) / 2
    if moves.any():
        own = Gaussian(mean, update(common, moves.exp()))
        moves = moves * _preference(rows, Gaussian(mean, common), own, rows.dim)[..., None]
    start = Gaussian(mean, update(common, moves.exp()))
    return start if problem.is_wide else start.full()


def _stretched(rows: Rows, observed: Tensor) -> Rows:
    """Make up for the missing cells' own scatter where a compact result has no room for it: in whitened coordinates
    each of them has taken one unit of variance from its row."""
    stretch = (rows.dim / observed.sum(-1, keepdim=True).clamp_min(1).to(rows.values.dtype)).sqrt()
    offsets = replace(rows, given=rows.about(rows.mean) * stretch)
    return replace(rows, given=rows.mean[..., None, :] + offsets.about(offsets.mean))


@dataclass(frozen=True, eq=False)
class _Expectation:
    """The E step. Finding where the gaps are waits for the device, so that is done once for all steps."""

    rows: Rows
    with_scatter: bool

    @property
    def _observed(self) -> Tensor:
        # A row that has lost its weight is still filled in, so that it can be judged again.
        return self.rows.observed if self.rows.mask is None else self.rows.mask

    @functools.cached_property
    def _gaps(self) -> Gaps:
        return Gaps.to_fill(self._observed)

    def _unseen_scatter(self, conditioned: Conditioned) -> Tensor:
        """The sum of the missing cells' conditional covariances. The folds have it in proportion to their rows."""
        columns, rows = conditioned.columns, self.rows
        size = rows.dim + columns.shape[-1]
        cells = (columns[..., :, None] * size + columns[..., None, :]).flatten(-3)
        weighted = (rows.weights[..., None, None] * conditioned.precision.precision).flatten(-3)
        total = weighted.new_zeros(*weighted.shape[:-1], size**2).scatter_add(-1, cells.expand_as(weighted), weighted)
        folds = rows.shares.sum(-1) * safe_reciprocal(rows.count)[..., None]
        return folds[..., None, None] * total.unflatten(-1, (1, size, size))[..., : rows.dim, : rows.dim]

    def __call__(self, gaussian: Gaussian[Covariance]) -> Rows:
        rows, observed, mean = self.rows, self._observed, gaussian.mean[..., None, :]
        offsets = (rows.values - mean) * observed
        if self.with_scatter:
            conditioned = condition(gaussian.dense_form, offsets, self._gaps)
            filled, unseen = conditioned.rows, self._unseen_scatter(conditioned)
        else:
            filled, unseen = gaussian.covariance.complete(offsets, observed).rows, None
        return replace(rows, given=rows.values.where(observed, mean + filled), mask=None, unseen=unseen, with_gaps=rows)


def _fixed_point(step: Callable[[Tensor], Tensor], state: Tensor, valid: Callable[[Tensor], Tensor]) -> Tensor:
    """Of a slow ``step`` on states (..., k) in standard errors, by Varadhan and Roland's squared extrapolation.

    Each problem stops on its own.
    """
    state = step(state)
    longest = torch.full_like(state[..., :1], _GROWTH)
    settled = torch.zeros_like(longest, dtype=torch.bool)
    tiny = torch.finfo(state.dtype).eps
    for _ in range(_MOST_CYCLES):
        first = step(state)
        second = step(first)
        move, bend = first - state, second - 2 * first + state
        # About the number of plain steps that are still to come.
        length = ((move.square().sum(-1, keepdim=True) + tiny) / (bend.square().sum(-1, keepdim=True) + tiny)).sqrt()
        taken = length.clamp_min(1).minimum(longest)
        leap = state + 2 * taken * move + taken.square() * bend
        worked = valid(leap)[..., None]
        grown = longest.where(length < longest, longest * _GROWTH)
        longest = grown.where(worked, taken.detach() / _GROWTH).clamp_min(1)
        state = state.where(settled, step(leap.where(worked, second)))
        settled = settled | (length * move.abs().amax(-1, keepdim=True) < _TOLERANCE)
        if settled.all():
            break
    return state


def _settle(rows: Rows, start: Gaussian[Covariance], with_scatter: bool) -> Gaussian[Covariance]:
    """EM under a plain conjugate prior at the ``start``, which is cheap, and does most of the converging."""
    dim, expect = rows.dim, _Expectation(rows, with_scatter)
    deviation = start.covariance.variance.sqrt()
    root = rows.count.clamp_min(1).sqrt()[..., None]
    cells = rows.cell_weights.sum(-2)
    # The prior sample size is d while some column has few cells, and then fades.
    prior_size = (dim**2 / (dim + cells.where(cells > 0, rows.count[..., None]).amin(-1)))[..., None, None]

    def pack(gaussian: Gaussian[Covariance]) -> Tensor:
        state = (gaussian.mean - start.mean) / deviation
        if with_scatter:
            matrix = (gaussian.covariance.dense() / outer(deviation)).flatten(-2)
            state = torch.cat([state, matrix.expand(*state.shape[:-1], -1)], -1)
        return state * root

    def matrix_of(state: Tensor) -> Tensor:
        return (state[..., dim:] / root).unflatten(-1, (dim, dim)) * outer(deviation)

    def unpack(state: Tensor) -> Gaussian[Covariance]:
        mean = start.mean + state[..., :dim] / root * deviation
        return Gaussian(mean, Full(matrix_of(state)) if with_scatter else start.covariance)

    def step(state: Tensor) -> Tensor:
        filled = expect(unpack(state))
        if filled.unseen is None:
            return pack(Gaussian(filled.mean, start.covariance))
        offsets = filled.about(filled.mean)
        scatter = (offsets.mT * rows.weights[..., None, :]) @ offsets + filled.unseen.sum(-3)
        matrix = (prior_size * start.covariance.dense() + scatter) / (prior_size + rows.count[..., None, None])
        return pack(Gaussian(filled.mean, Full(matrix)))

    def valid(state: Tensor) -> Tensor:
        return is_positive_definite(matrix_of(state)) if with_scatter else state.isfinite().all(-1)

    return unpack(_fixed_point(step, pack(start), valid))


def _head_start(problem: Problem, rows: Rows) -> tuple[Gaussian[Covariance], Tensor]:
    """And the share of it that has settled on the rows. A few fits cannot get far from where they start, as EM moves
    at the rate of the observed share."""
    start = _settle(rows, _start(problem, rows), with_scatter=False)
    # With fewer rows than columns, a covariance that has settled would have learned them by heart.
    share = (rows.count / rows.dim - 1).clamp(0, 1)
    if not problem.learns_covariance or problem.is_wide or not share.any():
        return start, torch.zeros_like(share)
    settled = _settle(rows, start, with_scatter=True)
    share = share * _preference(rows, start, settled, rows.dim * (rows.dim + 1) / 2)
    if not share.any():
        return start, torch.zeros_like(share)
    mean = start.mean.lerp(settled.mean, share[..., None])
    return Gaussian(mean, mixed(start.covariance, settled.covariance, share)), share


def _unstretched(held_out: Callable[[], HeldOut], cells: Tensor) -> HeldOut:
    distances, in_sample, weights = held_out()
    return HeldOut(distances * cells, in_sample * cells, weights)


def fit_incomplete(problem: Problem, rows: Rows, mask: Tensor) -> tuple[Fit, Rows]:
    """The fit, and the completed rows that it was made from."""
    cells = mask.to(rows.values.dtype).mean(-1)
    rows = replace(rows, information=(rows.weights * cells).sum(-1) / positive_or(rows.count, 1))
    expect = _Expectation(rows, with_scatter=problem.learns_covariance and not problem.is_wide)
    gaussian, settled = _head_start(problem, rows)
    for _ in range(_FITS):
        filled = replace(expect(gaussian), refitted=_REPEATED_NOISE * settled)
        fit = problem.fit(_stretched(filled, rows.observed) if problem.is_wide else filled)
        # Without a calibration, the mean's shrinkage learns from the cells themselves, and must not feed on itself.
        gaussian = Gaussian(fit.gaussian.mean if isinstance(fit, Belief) else filled.mean, fit.gaussian.covariance)
    if problem.is_wide and fit.held_out is not None:
        fit = replace(fit, held_out=functools.partial(_unstretched, fit.held_out, cells))
    return fit, filled
