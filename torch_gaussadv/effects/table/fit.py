"""From rows in groups to every cell's mean and limits. docs/method.md states the model."""

from typing import Any, NamedTuple

import torch
from scipy import special
from torch import Tensor

from ...common.linalg import rounding_noise, safe_divide, safe_reciprocal, safe_root
from ...common.tensors import constant, precise
from .cells import Cells, GroupedRows, LazyRows, in_pieces, total
from .control import Control, RowPredictions, controlled
from .design import Design
from .factors import fit_factors
from .likelihood import Likelihood
from .link import Link
from .noise import fit_noise, moderated_dispersions
from .posterior import Posterior, fit_posterior
from .prior import Prior, advised_effects, fit_prior, pooled_with

# The normal scores at which a posterior's quantiles are kept: the limits of 50%, 90% and 99% intervals.
_SCORE_50, _SCORE_90, _SCORE_99 = special.ndtri([0.75, 0.95, 0.995]).tolist()
SCORES = (-_SCORE_99, -_SCORE_90, -_SCORE_50, _SCORE_50, _SCORE_90, _SCORE_99)
# In fitting the prior, no cell has less than this quantile of its column's dispersions.
_USUAL_DISPERSION = 0.75
# Student's t is not approximated below these degrees of freedom.
_LEAST_DOF = 2
# A column is skewed if its rows reach this many times further on one side. A threshold that is so much closer to their
# median than a given bound replaces it.
_SKEWED = 2
_LONG_SIDE = 0.995
# A gamma's variance is as uncertain as a Gaussian's from 1 + 3 CV² times fewer rows. The CV counts as at most 1.
_KURTOSIS_FACTOR = 3
# A bound that is this many standard deviations from every row is as good as none, and would cost digits.
_FAR_BOUND = 1e6


class Refined(NamedTuple):
    """Advice that knows its errors: a ``mean`` for each cell, and the variance of its error, the ``uncertainty``."""

    mean: Tensor
    uncertainty: Tensor


class Means(NamedTuple):
    """In the rows' units.

    Attributes:
        mean, deviation: (d, G), each cell's mean, and the standard deviation of its rows.
        quantiles: (d, G, len(SCORES)), of the mean's posterior, without a gradient.
        prior: (d, G), the mean that all the other cells predict.
        common: (d, G), the share of the posterior's variance that comes from effects which other groups have too.
        shares: (d, terms + 3), of a row's variance: the advice's, each term's, the groups' own, and that within them.
    """

    mean: Tensor
    deviation: Tensor
    quantiles: Tensor
    prior: Tensor
    common: Tensor
    shares: Tensor


def _working_bounds(rows: GroupedRows, bounds: Link, deviation: Tensor) -> Link:
    """Those that the link and the noise refer to. A skewed column, such as a delay, gets one on its short side.

    That is a three-parameter log-normal's threshold, from the extremes and the median (Stedinger, 1980).
    """
    ordered, last = rows.values.where(rows.weights > 0, torch.inf).sort(-1).values, total(rows.weights > 0) - 1
    # The long side leaves out at least one row, which may be a slip.
    tail = (_LONG_SIDE * last.to(ordered)).long()
    places = torch.cat([last // 2, (last + 1) // 2, 0 * last, last, tail, last - tail], -1)
    middles, ends, tails = ordered.gather(-1, places.clamp_min(0)).split(2, -1)
    middle, limits = middles.mean(-1, keepdim=True), []
    for bound, end, far, sign in zip(bounds, ends.split(1, -1), tails.split(1, -1), (-1, 1), strict=True):
        long = sign * (middle - far)
        short = (end - middle).abs()
        excess = long - _SKEWED * short
        threshold = end + sign * short * _SKEWED * short * safe_reciprocal(excess)
        is_closer = (excess > 0) & (_SKEWED * (threshold - middle).abs() < (bound - middle).abs())
        limit = threshold.where(is_closer, bound)
        limits.append(limit.where((limit - end).abs() < _FAR_BOUND * deviation, sign * torch.inf))
    return Link(*limits)


def _jumps(rows: GroupedRows, bounds: Link, unit: Tensor) -> Tensor:
    """Where rows lie on a bound, the least step off it, in that ``unit``.

    Without any, that is to the other bound, or 1.
    """
    distances = (rows.values - bounds.low).minimum(bounds.high - rows.values).where(rows.weights > 0, torch.inf)
    least = distances.where(distances > 0, torch.inf).amin(-1, keepdim=True).minimum(bounds.high - bounds.low)
    return (least.nan_to_num(posinf=0) / unit).where(least.isfinite(), 1) * (distances == 0).any(-1, keepdim=True)


def _inner_limits(cells: Cells, bounds: Link, jump: Tensor) -> tuple[Tensor, Tensor]:
    """Halfway from each bound to the nearest mean off it, or to the column's. With no event at all, half of one."""
    limits = []
    for bound, sign in ((bounds.low, 1), (bounds.high, -1)):
        distances = sign * (cells.mean - bound.nan_to_num(0, 0, 0))
        least = distances.where(distances > 0, torch.inf).amin(-1, keepdim=True)
        margin = least.minimum(distances.mean(-1, keepdim=True)).where(least.isfinite(), jump / total(cells.count)) / 2
        limits.append(bound + sign * margin.maximum(rounding_noise(margin) * bound.abs().nan_to_num(posinf=0)))
    return limits[0], limits[1]


def _added_up(mean: Tensor, cells: Cells, room: Tensor, bounds: Link) -> Tensor:
    """Benchmarking: all means move by one amount, until their total is the rows' own.

    None goes further than back to its plain mean, or than its ``room``.
    """
    lacking = total(cells.count * (cells.mean - mean))
    direction = lacking.sign()
    reach = direction * ((mean + direction * room).clamp(*bounds) - mean)
    reach = reach.maximum(direction * (cells.mean - mean) * (cells.count > 0))
    # If the k shortest reaches are used up, the others share the rest. The largest such share is the true one.
    ordered, order = reach.sort(-1)
    counts = cells.count.gather(-1, order)
    used, left = (counts * ordered).cumsum(-1) - counts * ordered, counts.flip(-1).cumsum(-1).flip(-1)
    return mean + direction * reach.minimum(safe_divide(lacking.abs() - used, left).amax(-1, keepdim=True))


def _quantiles(posterior: Posterior, *arguments: Any) -> tuple[Tensor, ...]:
    return tuple(posterior.quantile(score, *arguments) for score in SCORES)


@torch.no_grad()
def _widened(quantiles: Tensor, mode: Tensor, mean: Tensor, cells: Cells, noise: Tensor, bounds: Link) -> Tensor:
    """The limits hold the posterior both before and after its move to ``mean``, and a bound that no row has left.

    A posterior covers on average, but seldom an effect that it took for noise. So the 90% limits also hold the plain
    mean's 50% limits, which such an effect passes one time in four.
    """
    scores = constant(SCORES, mean)[:, None, None]
    side, is_seen = scores.sign(), cells.count > 0
    reach = (side * (quantiles - mode)).clamp_min(0) + (side * (mode - mean)).clamp_min(0)
    past_plain = (side * (cells.mean - mean) + _SCORE_50 * noise) * scores.abs() / _SCORE_90
    limits = (mean + side * reach.maximum(past_plain * is_seen)).clamp(*bounds)
    edge = bounds.low.where(side < 0, bounds.high)
    return edge.where(is_seen & (cells.mean == edge), limits)


def _standard_errors(likelihood: Likelihood, prior: Prior) -> Tensor:
    """Of the plain means: at their own level as far as they outweigh the prior, so a narrow cell stays narrow."""
    shrinkage = 1 / (1 + likelihood.linearized(prior.position)[1] * prior.variance)
    means = likelihood.mean.clamp(*likelihood.inner), likelihood.at(prior.position)
    own, fitted = (likelihood.noise.variance(x).log() for x in means)
    return safe_root(safe_divide(own.lerp(fitted, shrinkage).exp(), likelihood.weight))


def _shares(likelihoods: list[Likelihood], priors: list[Prior], posterior: Posterior, cells: Cells) -> Tensor:
    shares = []
    for likelihood, prior in zip(likelihoods, priors, strict=True):
        within = safe_divide(cells.count, likelihood.linearized(prior.position)[1])
        advised = prior.regression.var(-1, correction=0, keepdim=True)
        parts = torch.cat([advised, prior.components, total(within) / total(cells.count > 0)], -1)
        shares.append(parts / total(parts))
    return (posterior.weights.sum(1).mean(-1, keepdim=True) * torch.stack(shares)).sum(0)


def _common_share(likelihood: Likelihood, prior: Prior) -> Tensor:
    """All of the prior's variance but the group's own, as far as the posterior rests on the prior."""
    shrinkage = 1 / (1 + likelihood.linearized(prior.position)[1] * prior.variance)
    return shrinkage * (1 - prior.components[:, -1:] / prior.variance).clamp_min(0)


def _fit_scaled(
    rows: LazyRows,
    jump: Tensor,
    used: Tensor | None,
    design: Design,
    bounds: Link,
    advice: Tensor | None,
    refined: Refined | None,
    control: Control | None,
    add_up: bool,
) -> Means:
    whole, cells = rows.cells.filled(), rows.cells_of(used).filled()
    noise = fit_noise(whole, bounds, jump)
    dispersion, dof = moderated_dispersions(noise, cells)
    inner = _inner_limits(cells, bounds, noise.jump)
    # A row's own variance is V times the first, and its noise V times the second.
    row_dispersion, unknown = dispersion, torch.zeros_like(dispersion)
    if control is not None:
        rows, unknown = LazyRows.of(control.rows), control.variance
        cells, dispersion = control.applied(cells, rows.cells_of(used).filled().mean, noise, dispersion)
    # Half an event keeps a column without any off its bound, as Jeffreys's prior does.
    plain = cells.mean.where(bounds.slope(cells.overall_mean) > 0, cells.mean.clamp(*inner))
    curved = Likelihood(plain, cells.count / dispersion, noise, bounds, inner)
    likelihoods = [curved, curved._replace(link=bounds.straightened())] if bounds.is_curved.any() else [curved]
    # A narrow cell protects itself, but says no more of the others than a usual one: on skewed rows it is also low.
    influence = (dispersion / dispersion.quantile(_USUAL_DISPERSION, -1, keepdim=True)).clamp_max(1)

    def prior_of(likelihood: Likelihood, *scores: Tensor) -> Prior:
        likelihood = likelihood._replace(weight=likelihood.weight * influence)
        if refined is not None and advice is not None:
            # The advice as it came stays a covariate, for a column in which the shared rule is wrong.
            scores = (advised_effects(likelihood, advice)[0][..., None], *scores)
        said = advice if refined is None else refined.mean
        return fit_prior(likelihood, design, said, torch.cat(scores, -1) if scores else None)

    first = priors = list(map(prior_of, likelihoods))

    variance = noise.variance(curved.at(priors[0].position)) * dispersion
    given = likelihoods
    if (factors := fit_factors(rows, variance, curved, priors[0], design)) is not None:
        # The noise that the scores reveal is taken out, or it would pass for what they predict.
        corrected = bounds.moved(plain, -_standard_errors(curved, priors[0]) * factors.noise)
        given = [x._replace(mean=corrected, weight=x.weight / (1 - factors.explained)) for x in likelihoods]
        priors = [prior_of(x, factors.scores) for x in given]
        unknown = unknown + safe_divide(factors.uncertainty * variance, cells.count)
    if refined is not None:
        priors = [pooled_with(*pair, *refined) for pair in zip(given, priors, strict=True)]
    posterior = fit_posterior(given, priors)
    # What was taken out of the plain means is itself an estimate.
    slopes = torch.stack([x.link.slope(x.at(prior.position)) for x, prior in zip(given, priors, strict=True)])
    posterior = posterior._replace(variances=posterior.variances + (unknown / slopes.square())[:, None])

    mode, uncertainty = posterior.moments(bounds)
    inside = mode.clamp(*inner)
    mean, sampling = mode, safe_divide(noise.variance(inside) * dispersion, cells.count)
    if add_up:
        shrinkage = (1 - safe_divide(uncertainty, sampling)).clamp_min(0)
        mean = _added_up(mode, cells, shrinkage.square() * safe_root(sampling / dispersion.clamp_min(1)), bounds)
    variance = noise.variance(mean.clamp(*inner)) * row_dispersion
    relative = variance * (bounds.slope_derivatives(inside)[0] / bounds.slope(inside)).square()
    dof = (1 / (1 / dof + (1 + _KURTOSIS_FACTOR * relative.clamp_max(1)) / total(whole.dof))).clamp_min(_LEAST_DOF)
    numbers = posterior.weights[..., 0, :].numel()
    quantiles = torch.stack(in_pieces(_quantiles, numbers, posterior, dof, bounds, inside, uncertainty.sqrt()))
    quantiles = _widened(quantiles, mode, mean, cells, safe_root(sampling), bounds)
    predicted = curved.at(first[0].mean)
    common = _common_share(curved, first[0])
    return Means(mean, variance.sqrt(), quantiles, predicted, common, _shares(likelihoods, first, posterior, cells))


def can_fit(cells: Cells, bounds: Link) -> Tensor:
    """(d,): the columns whose rows show their noise, by differing within a group or by lying on the bounds alone."""
    on_bounds = ((bounds.slope(cells.mean) == 0) | (cells.count == 0)).all(-1, keepdim=True)
    return (((cells.squares > 0) | on_bounds) & (cells.dof > 0)).any(-1)


def fit_means(
    rows: GroupedRows | LazyRows,
    design: Design,
    bounds: Link,
    advice: Tensor | None = None,
    add_up: bool = True,
    used: Tensor | None = None,
    refined: Refined | None = None,
    predictions: RowPredictions | None = None,
    observed: LazyRows | None = None,
) -> Means:
    """Of columns that ``can_fit``. The means are differentiable in the rows and the advice.

    Args:
        bounds: those of the columns, which may be infinite.
        advice: (d, G), predicted means.
        add_up: make the row-weighted means add up to the rows' total.
        used: (N,), a mask of the only rows to estimate from. The others show how a column's rows scatter.
        refined: what the shared network makes of the advice.
        predictions: of the single rows, whose noise they then reduce.
        observed: where the ``rows`` are means or were adjusted, the single ones, which show how far values reach.
    """
    dtype = (rows.cells.mean if isinstance(rows, LazyRows) else rows.values).dtype
    rows, bounds = rows if isinstance(rows, LazyRows) else LazyRows.of(rows), Link(*map(precise, bounds))
    cells = rows.cells.filled()
    unit = safe_root(total(cells.squares) / total(cells.dof))
    unit = unit.where(unit > 0, 1)

    def extremes(piece: GroupedRows, columns: Tensor) -> tuple[Tensor, ...]:
        limits = _working_bounds(piece, bounds.select(columns), unit[columns])
        return _jumps(piece, limits, unit[columns]), *limits

    jump, *limits = (observed or rows).collect(extremes)
    near = Link(*limits)
    origin = near.low.where(near.low.isfinite(), near.high.where(near.high.isfinite(), cells.overall_mean))

    def scaled(x: Tensor) -> Tensor:
        return ((x.nan_to_num(0, 0, 0) - origin) / unit).where(x.isfinite(), x)

    rows = rows.rescaled(origin, unit)
    found = _fit_scaled(
        rows,
        jump,
        used,
        design,
        Link(*map(scaled, near)),
        None if advice is None else scaled(advice).clamp(-(_FAR_BOUND**2), _FAR_BOUND**2),
        None if refined is None else Refined(scaled(refined.mean), precise(refined.uncertainty) / unit.square()),
        None if predictions is None else controlled(rows.whole(), predictions),
        add_up,
    )
    mean, prior = ((origin + unit * x).clamp(*bounds) for x in (found.mean, found.prior))
    quantiles = (origin + unit * found.quantiles).clamp(*bounds).movedim(0, -1).detach()
    return Means(*(x.to(dtype) for x in (mean, unit * found.deviation, quantiles, prior, found.common, found.shares)))
