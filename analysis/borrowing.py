"""Every group's means from the mixed model of the whole table."""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torch_gaussadv.effects.table.cells import GroupedRows
from torch_gaussadv.effects.table.design import Design
from torch_gaussadv.effects.table.fit import SCORES, Means, Refined, can_fit, fit_means
from torch_gaussadv.effects.table.link import Link
from torch_gaussadv.gaussians.uncertainty import Limits
from torch_gaussadv.tables.grouping import as_groups
from torch_gaussadv.tables.samples import Needs
from torch_gaussadv.tables.screening import without_outliers

from .advised import Advised
from .refined import refine

# A column that fewer groups have says nothing of a group that lacks it.
_LEAST_SEEN = 3
# A column that never moves gets this spread, relative to its size, since a covariance needs one.
_LEAST_SPREAD = 1e-6


class GroupMeans(NamedTuple):
    """In the table's units, (groups, d): the ``mean`` of so many ``cells``, and one row's standard ``deviation``.

    ``quantiles`` (groups, d, len(SCORES)) are those of the mean's posterior, and NaN where it has none.
    """

    mean: Tensor
    deviation: Tensor
    cells: Tensor
    quantiles: Tensor

    def limits(self, level: float, bounds: tuple[Tensor, Tensor]) -> Limits:
        """Linear in the normal score between the quantiles and the mean, and beyond the outermost two."""
        middle = len(SCORES) // 2
        scores, wanted = (0, *SCORES[middle:]), float(special.ndtri((1 + level) / 2))
        k = min(int(np.searchsorted(scores, wanted)), middle)
        limits = []
        for side in (self.quantiles[..., :middle].flip(-1), self.quantiles[..., middle:]):
            knots = torch.cat([self.mean[..., None], side], -1)
            share = (wanted - scores[k - 1]) / (scores[k] - scores[k - 1])
            limits.append(knots[..., k - 1].lerp(knots[..., k], share).clamp(*bounds))
        return Limits(*limits)


class Borrowed(NamedTuple):
    """The ``means``, the ``prior`` (groups, d) that each had from all others, and ``Means.shares`` (d, terms + 3)."""

    means: GroupMeans
    prior: Tensor
    shares: Tensor


def _codes(labels: object) -> Tensor:
    """By their sorted order, so that the rows' own does not matter."""
    return torch.from_numpy(np.unique(np.asarray(labels, dtype=str), return_inverse=True)[1])


@dataclass(frozen=True, eq=False)
class TableModel:
    """Of the ``advised`` table. Its rows are taken group by group."""

    advised: Advised
    unit: str | None
    robust: bool

    @functools.cached_property
    def _factors(self) -> dict[str, Tensor]:
        groups = self.advised.samples.groups
        keys = zip(*(group.key for group in groups), strict=True)
        return dict(zip(groups[0].typed, map(_codes, keys), strict=True))

    @functools.cached_property
    def _units(self) -> Tensor:
        samples = self.advised.samples
        if self.unit:
            return _codes(samples.table.labels(self.unit)[samples.first_rows])
        return torch.stack(list(self._factors.values()), -1).unique(dim=0, return_inverse=True)[1]

    @functools.cached_property
    def design(self) -> Design:
        unit = (self.unit, self._units) if self.unit else None
        return Design.of(self._factors, unit, len(self.advised.samples.columns))

    @functools.cached_property
    def _all_rows(self) -> GroupedRows:
        samples = self.advised.samples
        weights = None if samples.weights is None else samples.weights[samples.order]
        owner = torch.from_numpy(samples.owner[samples.order])
        return GroupedRows.of(samples.rows[samples.order], weights, owner, len(samples.groups))

    @functools.cached_property
    def _rows(self) -> GroupedRows:
        if not self.robust:
            return self._all_rows
        groups = as_groups(self.advised.samples, [], Needs(), None).groups
        kept = without_outliers(replace(groups, rows=self.advised.scales.apply(groups.rows))).rows.isfinite()
        return self._all_rows._replace(weights=self._all_rows.weights * kept.mT)

    @functools.cached_property
    def refined(self) -> Refined | None:
        predicted = self.advised.predicted
        return None if predicted is None else refine(predicted, self._rows, self.advised.scales, self._units)

    def _fit(self, advice: Tensor | None, used: Tensor) -> Means:
        """Columns that show no noise keep their plain means. Those that never move within a group are sure of them."""
        rows, scales = self._rows, self.advised.scales
        bounds = Link(scales.low[:, None], scales.high[:, None])
        cells = rows._replace(weights=rows.weights * used).cells().filled()
        sure = (cells.count > 0) & (cells.dof > 0).any(-1, keepdim=True)
        # Without repeats, the spread of all rows stands in for that within a group.
        overall = rows._replace(owner=0 * rows.owner, n_groups=1, weights=rows.weights.sign()).cells()
        spread = (overall.squares / overall.dof.clamp_min(1)).sqrt() * ~sure.any(-1, keepdim=True)
        plain = Means(
            mean=cells.mean,
            deviation=spread.maximum(_LEAST_SPREAD * cells.mean.abs().where(cells.mean != 0, 1)),
            quantiles=cells.mean.where(sure, math.nan)[..., None].repeat(1, 1, len(SCORES)),
            prior=cells.overall_mean.expand_as(cells.mean),
            shares=cells.mean.new_full((len(cells.mean), len(self.design.terms) + 3), math.nan),
        )
        if not (chosen := can_fit(rows, bounds) & cells.count.any(-1)).any():
            return plain
        own = rows._replace(values=rows.values[chosen], weights=rows.weights[chosen])
        add_up = advice is None or not self.advised.is_outside

        def of_cells(x: Tensor) -> Tensor:
            return x.where(x.isfinite().all(-1, keepdim=True), x.nanmean(0)).mT[chosen]

        refined = None if advice is None or self.refined is None else Refined(*map(of_cells, self.refined))
        advice = None if advice is None else of_cells(advice)
        found = fit_means(own, self.design, Link(*(x[chosen] for x in bounds)), advice, add_up, used, refined)
        means = Means(*(x.index_put((chosen,), y) for x, y in zip(plain, found, strict=True)))
        unknown = (cells.count == 0) & ((cells.count > 0).sum(-1, keepdim=True) < _LEAST_SEEN)
        return means._replace(quantiles=means.quantiles.masked_fill(unknown[..., None], math.nan))

    def fit(self, used: Tensor | None = None) -> Borrowed:
        """From the rows that the mask ``used`` (N,) marks. Groups that lack advice are fitted apart, without any."""
        predicted, owner = self.advised.predicted, self._rows.owner
        used = torch.ones_like(owner, dtype=torch.bool) if used is None else used
        if predicted is None:
            found = self._fit(None, used)
        else:
            has = predicted.isfinite().all(-1)
            found = self._fit(predicted, used & has[owner])
            if not has.all():
                lacking = ~has | found.mean.isnan()
                for mine, other in zip(found[:-1], self._fit(None, used), strict=False):
                    mine[lacking] = other[lacking]
        mean, deviation, quantiles, prior = (x.transpose(0, 1).contiguous() for x in found[:-1])
        return Borrowed(GroupMeans(mean, deviation, self._all_rows.cells().count.mT, quantiles), prior, found.shares)
