"""Test the model on held-out groups, column by column: how much of it to use, and how wide its intervals must be."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import constant
from ...data.groups import Groups
from ...data.outcomes import Outcomes, Prediction, Splits, score
from ...data.pooling import sum_by
from ...gaussians.uncertainty import TAILS
from ..components import ComponentPriors
from ..mean import partly_shrunk
from ..model import ByColumn, HeldOutScores, Settings
from .spreads import group_variances
from .trials import FittedFold, Trial, cycle_through_groups

# A quantile is taken from at most this many scores.
_MOST_SCORES = 2**20
# The units are few and the groups of one unit alike, so a new unit lies beyond a held-out quantile more often than
# the held-out ones did. Tail shares are lowered as if this many more units had all been within it.
_UNIT_MARGIN = 2
# Each column's width is set at this tail share, less its standard error, but not under the second one.
_USUAL_TAIL = 0.1
_LEAST_TAIL = 0.02
# With this many units a column narrows only half as far as they suggest.
_UNITS_TO_NARROW = 10
# The prior on the slope of a column's residual on its shift has mean 1, and this variance.
_PRIOR_VARIANCE = 0.25
# A share s changes the squared error by s (s − 2 slope) shift², so it does no harm below twice the slope.
# This factor on the slope leaves a sound model's shares all at 1.
_SHARE_FACTOR = 1.6


def _by_unit(values: Tensor, units: Tensor) -> Tensor:
    """The sums of ``values`` (episodes, d), as (units, d)."""
    names, unit = units.unique(return_inverse=True)
    return sum_by(values, unit, len(names))


def _standardized_errors(outcomes: Outcomes, shares: Tensor, n: int) -> Tensor:
    """Errors over their stated deviation. The other rows stand in for the true mean, and add their noise."""
    variance = partly_shrunk(outcomes.mean_variance, outcomes.row_variance / n, shares)
    variance = variance + outcomes.row_variance / outcomes.n_other
    return (shares * outcomes.shift - outcomes.residual).abs() / variance.sqrt()


def _quantiles(scores: Tensor, tails: np.ndarray, n_units: int) -> Tensor:
    lowered = tails * (1 - (1 - tails) * _UNIT_MARGIN / (n_units + _UNIT_MARGIN))
    return constant(np.quantile(scores[:: len(scores) // _MOST_SCORES + 1].numpy(), 1 - lowered), scores)


def _shares(outcomes: Outcomes, units: Tensor, variances: Tensor) -> Tensor:
    """The regression of each column's residual on its shift, relative to the groups' own ``variances`` (G, d)."""
    owner, shift = outcomes.owner, outcomes.shift
    products, sizes = (_by_unit(x * shift / variances[owner], units[owner]) for x in (outcomes.residual, shift))
    n_units = len(sizes)
    size = sizes.mean(0)
    slope = products.mean(0) / size
    # A unit that outweighs the others leaves no residual, so one more is taken to be off by the whole shift.
    noise = (1 + (products - slope * sizes).square().mean(0) / size.square()) / max(n_units - 1, 1)
    posterior = 1 + (slope - 1) * _PRIOR_VARIANCE / (_PRIOR_VARIANCE + noise)
    # Where a few narrow groups decide the size of the shift, a narrower one is still to come.
    standard_error = sizes.std(0, correction=0) / math.sqrt(max(n_units - 1, 1))
    return (_SHARE_FACTOR * posterior * size / (size + standard_error)).nan_to_num(1).clamp(0, 1)


def _widths(scores: Tensor, units: Tensor, n_units: int) -> tuple[Tensor, Tensor]:
    """The quantile of all columns, and each one's factor on it. A factor below 1 is shrunk toward 1."""
    common = _quantiles(scores.flatten(), np.array(_USUAL_TAIL), n_units)
    # Where the misses come from a few units, the next units may have many more.
    missed = (scores > scores.quantile(1 - _USUAL_TAIL, dim=0)).double()
    standard_error = _by_unit(missed - missed.mean(0), units).norm(dim=0) / len(scores)
    rank = (1 - (_USUAL_TAIL - standard_error).clamp_min(_LEAST_TAIL)) * len(scores)
    own = scores.sort(0).values.gather(0, rank.long()[None])[0]
    ratio = (own / common).where(own * common > 0, 1)
    return common, ratio.maximum(ratio ** (n_units / (n_units + _UNITS_TO_NARROW)))


def _report(
    outcomes: Outcomes, folds: Sequence[FittedFold], units: Tensor, variances: Tensor, n: int, n_units: int
) -> tuple[Tensor, Tensor]:
    """Each column's error over the plain mean's and its coverage, with shares and widths from the other folds."""
    shares, limits = torch.ones_like(outcomes.shift), torch.full_like(outcomes.shift, torch.inf)
    for fold in folds:
        held = torch.isin(outcomes.owner, fold.positions)
        others = outcomes if held.all() else outcomes.select(~held)
        shares[held] = share = _shares(others, units, variances)
        common, widths = _widths(_standardized_errors(others, share, n), units[others.owner], n_units)
        limits[held] = common * widths
    advised, plain = (
        (squares / variances[outcomes.owner]).sum(0)
        for squares in (outcomes.squared_errors(shares), outcomes.plain_squared_errors())
    )
    coverage = (_standardized_errors(outcomes, shares, n) <= limits).double().mean(0)
    return (advised / plain).nan_to_num(1, 1, 1).clamp_min(0).sqrt(), coverage


def _predictions(
    folds: Sequence[FittedFold], components: Sequence[ComponentPriors], n: int, count: int, generator: torch.Generator
) -> Iterator[tuple[Splits, Prediction]]:
    """For about ``count`` episodes of ``n`` rows."""
    usable = [int((fold.groups.sizes > n).sum()) for fold in folds]
    for fold, priors, n_usable in zip(folds, components, usable, strict=True):
        if n_usable:
            index = cycle_through_groups(fold, math.ceil(count * n_usable / sum(usable)), generator, n)
            trial = Trial(fold, index, torch.full_like(index, n), generator)
            yield trial.splits, trial.predict(priors)


@torch.no_grad()
def take_scores(
    groups: Groups,
    folds: Sequence[FittedFold],
    settings: Settings,
    count: int,
    generator: torch.Generator,
    tick: Callable[[float], object],
) -> HeldOutScores:
    """From about ``count`` episodes at each size. ``tick`` is told each share of the work as it is done."""
    sizes, units, n_units, variances = folds[0].sizes, groups.units, groups.repeated_units, group_variances(groups)
    components = [ComponentPriors(fold.structure, settings) for fold in folds]
    lines = []
    for n in sizes:
        outcomes = score(_predictions(folds, components, n, count, generator))
        shares = _shares(outcomes, units, variances)
        scores = _standardized_errors(outcomes, shares, n)
        distances = outcomes.distances[~outcomes.distances.isnan()]
        quantiles = (_quantiles(x, TAILS, n_units) for x in (scores.flatten(), distances))
        _, widths = _widths(scores, units[outcomes.owner], n_units)
        lines.append((*quantiles, shares, widths, *_report(outcomes, folds, units, variances, n, n_units)))
        tick(1 / len(sizes))
    errors, distance_quantiles, *columns = map(torch.stack, zip(*lines, strict=True))
    counts = constant([n_units, min(len(groups.rows), len(distances)), int(groups.sizes.median())], errors)
    return HeldOutScores(constant(sizes, errors), errors, distance_quantiles, ByColumn(*columns), *counts)
