"""Test the model on held-out groups, column by column: how much of it to use, and how wide its intervals must be."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import constant
from ...data.groups import Groups
from ...data.outcomes import Outcomes, Prediction, Splits, floored_variances, score
from ...data.pooling import sum_by
from ...gaussians.uncertainty import TAILS
from ..components import ComponentPriors
from ..model import ColumnScores, HeldOutScores, Settings, Weights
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


def _by_unit(values: Tensor, units: Tensor) -> Tensor:
    """The sums of ``values`` (episodes, d), as (units, d)."""
    names, unit = units.unique(return_inverse=True)
    return sum_by(values, unit, len(names))


def _standardized_errors(outcomes: Outcomes) -> Tensor:
    """Errors over their stated deviation. The other rows stand in for the true mean, and add their noise."""
    variance = outcomes.mean_variance + outcomes.row_variance / outcomes.n_other
    return (outcomes.shift - outcomes.residual).abs() / variance.sqrt()


def _quantiles(scores: Tensor, tails: np.ndarray, n_units: int) -> Tensor:
    lowered = tails * (1 - (1 - tails) * _UNIT_MARGIN / (n_units + _UNIT_MARGIN))
    return constant(np.quantile(scores[:: len(scores) // _MOST_SCORES + 1].numpy(), 1 - lowered), scores)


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


def _error_ratios(outcomes: Outcomes, variances: Tensor) -> Tensor:
    """Each column's error over the plain mean's, in units of the groups' own ``variances`` (G, d)."""
    advised, plain = (
        (squares / variances[outcomes.owner]).sum(0)
        for squares in (outcomes.squared_errors(), outcomes.plain_squared_errors())
    )
    return (advised / plain).nan_to_num(1, 1, 1).clamp_min(0).sqrt()


def _coverages(scores: Tensor, owner: Tensor, folds: Sequence[FittedFold], units: Tensor, n_units: int) -> Tensor:
    """Of each column, with the widths from the other folds."""
    limits = torch.full_like(scores, torch.inf)
    for fold in folds:
        held = torch.isin(owner, fold.positions)
        others = held if held.all() else ~held
        common, widths = _widths(scores[others], units[owner[others]], n_units)
        limits[held] = common * widths
    return (scores <= limits).double().mean(0)


def _predictions(
    folds: Sequence[FittedFold],
    components: Sequence[ComponentPriors],
    weights: Weights,
    n: int,
    count: int,
    generator: torch.Generator,
) -> Iterator[tuple[Splits, Prediction]]:
    """For about ``count`` episodes of ``n`` rows."""
    usable = [int((fold.groups.sizes > n).sum()) for fold in folds]
    for fold, priors, n_usable in zip(folds, components, usable, strict=True):
        if n_usable:
            index = cycle_through_groups(fold, math.ceil(count * n_usable / sum(usable)), generator, n)
            trial = Trial(fold, index, torch.full_like(index, n), generator)
            yield trial.splits, trial.predict(priors, weights)


@torch.no_grad()
def take_scores(
    groups: Groups,
    folds: Sequence[FittedFold],
    settings: Settings,
    weights: Weights,
    count: int,
    generator: torch.Generator,
    tick: Callable[[float], object],
) -> HeldOutScores:
    """From about ``count`` episodes at each size. ``tick`` is told each share of the work as it is done."""
    sizes, units, n_units = folds[0].sizes, groups.units, groups.repeated_units
    variances = floored_variances(group_variances(groups), (groups.rows == groups.rows.round()).all(0))
    components = [ComponentPriors(fold.structure, settings) for fold in folds]
    lines = []
    for n in sizes:
        outcomes = score(_predictions(folds, components, weights, n, count, generator))
        scores = _standardized_errors(outcomes)
        distances = outcomes.distances[~outcomes.distances.isnan()]
        quantiles = (_quantiles(x, TAILS, n_units) for x in (scores.flatten(), distances))
        _, widths = _widths(scores, units[outcomes.owner], n_units)
        coverages = _coverages(scores, outcomes.owner, folds, units, n_units)
        lines.append((*quantiles, widths, _error_ratios(outcomes, variances), coverages))
        tick(1 / len(sizes))
    errors, distance_quantiles, *columns = map(torch.stack, zip(*lines, strict=True))
    counts = constant([n_units, min(len(groups.rows), len(distances)), int(groups.sizes.median())], errors)
    return HeldOutScores(constant(sizes, errors), errors, distance_quantiles, ColumnScores(*columns), *counts)
