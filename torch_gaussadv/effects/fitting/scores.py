"""Test the model on held-out groups, column by column: how much of it to use, and how wide its intervals must be."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import constant
from ...data.pooling import sum_by
from ...gaussians.uncertainty import TAILS
from ..components import KindPriors
from ..mean import partly_pulled
from ..model import ByColumn, HeldOutScores, Settings
from .trials import Fold, Trial, spread_over_groups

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
# Before the groups are seen, the best share of a column's pull is believed to be 1, with this variance.
_SHARE_VARIANCE = 0.25
# Harm begins at twice the best share. Going this far past it leaves a sound model's columns all at 1.
_LENIENCY = 1.6


class _Outcomes(NamedTuple):
    """Episodes of one size, as (episodes, d) or (episodes,).

    Attributes:
        pull, miss: from the plain mean to the model's, and to the mean of the group's ``others`` rows.
        variance, row_variance: as in ``Belief``.
        own_variance: what all of the group's rows show.
    """

    fold: Tensor
    unit: Tensor
    others: Tensor
    pull: Tensor
    miss: Tensor
    variance: Tensor
    row_variance: Tensor
    own_variance: Tensor

    def select(self, mask: Tensor) -> "_Outcomes":
        return _Outcomes(*(x[mask] for x in self))

    def by_unit(self, values: Tensor) -> Tensor:
        """The sums of ``values`` (episodes, d), as (units, d)."""
        names, unit = self.unit.unique(return_inverse=True)
        return sum_by(values, unit, len(names))

    def scores(self, shares: Tensor, n: int) -> Tensor:
        """Errors over their believed deviation. The other rows stand in for the true mean, and add their noise."""
        variance = (
            partly_pulled(self.variance, self.row_variance / n, shares) + self.row_variance / self.others[:, None]
        )
        return (shares * self.pull - self.miss).abs() / variance.sqrt()


def _quantiles(scores: Tensor, tails: np.ndarray, n_units: int) -> Tensor:
    lowered = tails * (1 - (1 - tails) * _UNIT_MARGIN / (n_units + _UNIT_MARGIN))
    return constant(np.quantile(scores[:: len(scores) // _MOST_SCORES + 1].numpy(), 1 - lowered), scores)


def _shares(outcomes: _Outcomes) -> Tensor:
    """The regression of each column's miss on its pull, relative to each group's own spread."""
    gains, sizes = (outcomes.by_unit(x * outcomes.pull / outcomes.own_variance) for x in (outcomes.miss, outcomes.pull))
    n_units = len(sizes)
    size = sizes.mean(0)
    best = gains.mean(0) / size
    # A unit that outweighs the others leaves no residual, so one more is taken to be off by the whole pull.
    noise = (1 + (gains - best * sizes).square().mean(0) / size.square()) / max(n_units - 1, 1)
    believed = 1 + (best - 1) * _SHARE_VARIANCE / (_SHARE_VARIANCE + noise)
    # Where a few narrow groups decide the size of the pull, a narrower one is still to come.
    unsure = sizes.std(0, correction=0) / math.sqrt(max(n_units - 1, 1))
    return (_LENIENCY * believed * size / (size + unsure)).nan_to_num(1).clamp(0, 1)


def _widths(outcomes: _Outcomes, scores: Tensor, n_units: int) -> tuple[Tensor, Tensor]:
    """The quantile of all columns, and each one's factor on it. A column widens at once, and narrows with caution."""
    common = _quantiles(scores.flatten(), np.array(_USUAL_TAIL), n_units)
    # Where the misses come from a few units, the next units may have many more.
    missed = (scores > scores.quantile(1 - _USUAL_TAIL, dim=0)).double()
    unsure = outcomes.by_unit(missed - missed.mean(0)).norm(dim=0) / len(scores)
    rank = (1 - (_USUAL_TAIL - unsure).clamp_min(_LEAST_TAIL)) * len(scores)
    own = scores.sort(0).values.gather(0, rank.long()[None])[0]
    ratio = (own / common).where(own * common > 0, 1)
    return common, ratio.maximum(ratio ** (n_units / (n_units + _UNITS_TO_NARROW)))


def _report(outcomes: _Outcomes, n: int, n_units: int) -> tuple[Tensor, Tensor]:
    """Each column's error over the plain mean's and its coverage, with shares and widths from the other folds."""
    shares, limits = torch.ones_like(outcomes.pull), torch.full_like(outcomes.pull, torch.inf)
    for fold in outcomes.fold.unique():
        held = outcomes.fold == fold
        others = outcomes if held.all() else outcomes.select(~held)
        shares[held] = share = _shares(others)
        common, widths = _widths(others, others.scores(share, n), n_units)
        limits[held] = common * widths
    # The miss holds the plain mean's error and the other rows' own, in the ratio of their numbers.
    plain = outcomes.miss.square() * (outcomes.others / (outcomes.others + n))[:, None]
    gain = outcomes.miss.square() - (outcomes.miss - shares * outcomes.pull).square()
    left = 1 - (gain / outcomes.own_variance).sum(0) / (plain / outcomes.own_variance).sum(0)
    return left.nan_to_num(1, 1, 1).clamp_min(0).sqrt(), (outcomes.scores(shares, n) <= limits).double().mean(0)


def _run(
    folds: Sequence[Fold], n: int, kinds: Sequence[KindPriors], count: int, generator: torch.Generator
) -> tuple[_Outcomes, Tensor]:
    """About ``count`` episodes of ``n`` rows, and the squared distances of their other rows."""
    usable = [int((fold.groups.sizes > n).sum()) for fold in folds]
    outcomes, distances = [], []
    for number, fold in enumerate(folds):
        if not usable[number]:
            continue
        index = spread_over_groups(fold, math.ceil(count * usable[number] / sum(usable)), generator, n)
        trial = Trial(fold, index, torch.full_like(index, n), generator)
        fit, episodes, plain = trial.fit(kinds[number]), trial.episodes, trial.rows.mean
        others = fold.groups.sizes[index].double() - n
        outcomes.append(
            _Outcomes(
                fold=torch.full_like(index, number),
                unit=fold.groups.units[index],
                others=others,
                pull=fit.gaussian.mean - plain,
                miss=(episodes.mean - plain) * (1 + n / others[:, None]),
                variance=fit.mean_variance,
                row_variance=fit.row_variance,
                own_variance=fold.own_variances[index],
            )
        )
        distances.append(trial.distances(fit)[episodes.query_weights > 0])
    return _Outcomes(*map(torch.cat, zip(*outcomes, strict=True))), torch.cat(distances)


@torch.no_grad()
def take_scores(
    folds: Sequence[Fold], settings: Settings, count: int, generator: torch.Generator, tick: Callable[[float], object]
) -> HeldOutScores:
    """From about ``count`` episodes at each size. ``tick`` is told each share of the work as it is done."""
    sizes = folds[0].sizes
    group_rows = torch.cat([fold.groups.sizes for fold in folds]).double()
    n_units = sum(fold.groups.repeated_units for fold in folds)
    kinds = [KindPriors(fold.structure, settings) for fold in folds]
    lines = []
    for n in sizes:
        outcomes, distances = _run(folds, n, kinds, count, generator)
        shares = _shares(outcomes)
        scores = outcomes.scores(shares, n)
        errors = _quantiles(scores.flatten(), TAILS, n_units)
        ranks = _quantiles(distances, TAILS, n_units)
        lines.append((errors, ranks, shares, _widths(outcomes, scores, n_units)[1], *_report(outcomes, n, n_units)))
        tick(1 / len(sizes))
    errors, ranks, *columns = map(torch.stack, zip(*lines, strict=True))
    counts = constant([n_units, min(int(group_rows.sum()), len(distances)), float(group_rows.median())], errors)
    return HeldOutScores(constant(sizes, errors), errors, ranks, ByColumn(*columns), *counts)
