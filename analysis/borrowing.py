"""Every group's means from the mixed model of the whole table."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_gaussadv.common.linalg import safe_divide, safe_root
from torch_gaussadv.common.tensors import constant
from torch_gaussadv.effects.table.cells import Cells, GroupedRows
from torch_gaussadv.effects.table.control import RowPredictions, as_advice, each_alone
from torch_gaussadv.effects.table.design import Design
from torch_gaussadv.effects.table.fit import SCORES, Means, Refined, can_fit, fit_means
from torch_gaussadv.effects.table.link import Link
from torch_gaussadv.tables.samples import SampleTable
from torch_gaussadv.tables.scale_choice import observed_bounds

from .advised import Advised, Running
from .means import GroupMeans
from .observations import Observations
from .refined import refine

# A column that fewer groups have says nothing of a group that lacks it.
_LEAST_SEEN = 3
# A column that never moves gets this spread, relative to its size, since a covariance needs one.
_LEAST_SPREAD = 1e-6


class Borrowed(NamedTuple):
    """The ``means``, the ``prior`` (groups, d) that each had from all others, and ``Means.shares`` (d, terms + 3)."""

    means: GroupMeans
    prior: Tensor
    shares: Tensor


def _codes(labels: object) -> Tensor:
    """By their sorted order, so that the rows' own does not matter."""
    return torch.from_numpy(np.unique(np.asarray(labels, dtype=str), return_inverse=True)[1])


def _with_wild_cells(means: GroupMeans, samples: SampleTable) -> GroupMeans:
    """The model has not seen them. Each is one event, which may be a slip or may recur, so its group's limits reach
    out on that side: at a normal score of 1, as far as the cell would move the mean."""
    if not samples.wild.nnz:
        return means
    rows, columns = samples.wild.nonzero()
    cells = torch.from_numpy(samples.owner[rows]), torch.from_numpy(columns).long()
    gaps = samples.wild_values - means.mean[cells]
    shares = (1 if samples.weights is None else samples.weights[rows]) / means.cells[cells]
    scores, excess = constant(SCORES, gaps), (shares * gaps)[:, None]
    reach = excess * scores.abs() * (scores * excess > 0)
    return means._replace(quantiles=means.quantiles.index_put(cells, reach, accumulate=True))


@dataclass(frozen=True, eq=False)
class TableModel:
    """Of the ``advised`` table. ``refine``: let the shared network try.

    Its rows are taken group by group, and the work is on the device. What comes in and goes out is on the CPU.
    """

    advised: Advised
    unit: str | None
    robust: bool
    refine: bool = True
    running: Running = Running()

    @functools.cached_property
    def _factors(self) -> dict[str, Tensor]:
        groups = self.advised.groups
        keys = zip(*(group.key for group in groups), strict=True)
        return dict(zip(groups[0].typed, map(_codes, keys), strict=True))

    @functools.cached_property
    def _units(self) -> Tensor:
        samples = self.advised.samples
        if self.unit:
            return _codes([*samples.table.labels(self.unit)[samples.first_rows], *self.advised.empty.units])
        return _codes(["\t".join(group.key) for group in self.advised.groups])

    @functools.cached_property
    def design(self) -> Design:
        unit = (self.unit, self._units) if self.unit else None
        return self.running.placed(Design.of(self._factors, unit, len(self.advised.samples.columns)))

    @functools.cached_property
    def observed(self) -> Observations:
        samples = self.advised.samples
        order, owner = torch.from_numpy(samples.order), torch.from_numpy(samples.owner)
        weights = None if samples.weights is None else samples.weights[order]
        subject = None if samples.subject_column is None else torch.from_numpy(samples.subjects)[order]

        def read(columns: Tensor) -> Tensor:
            return samples.tame(columns.numpy()).mT.index_select(1, order).mT

        n_groups, scales = len(self.advised.groups), self.advised.scales
        return Observations(read, weights, owner[order], subject, n_groups, scales, self.running, self.robust)

    @property
    def row_factors(self) -> Tensor | None:
        """``Observations.row_factors``, in the table's order."""
        factors = self.observed.row_factors
        return None if factors is None else factors[self.advised.samples.order.argsort()]

    @functools.cached_property
    def _predictions(self) -> RowPredictions | None:
        """A group's mean prediction is an estimate too, which matters where it has few rows in all."""
        if self.advised.rows is None:
            return None
        columns, own, values, weights, owner, subjects = self.advised.rows
        n_groups, bounds = len(self.advised.groups), observed_bounds(values)
        found = self._fit(
            Observations(lambda j: values[:, j], weights, owner, subjects, n_groups, bounds, self.running)
        )
        variance = ((found.quantiles[..., -2] - found.quantiles[..., 1]) / (2 * SCORES[-2])).square().nan_to_num(0)
        blank, places = found.mean.new_zeros(own.shape[-1], n_groups), (torch.tensor(columns),)
        own = self.observed.averaged(self.running.placed(own[self.advised.samples.order].mT))
        return RowPredictions(own, blank.index_put(places, found.mean), blank.index_put(places, variance))

    @functools.cached_property
    def _advice(self) -> Tensor | None:
        if self._predictions is None:
            return self.running.placed(self.advised.predicted)
        return self.running.placed(self.advised.scales).clip(
            as_advice(self.observed.rows.whole(), self._predictions).mT
        )

    @functools.cached_property
    def refined(self) -> Refined | None:
        if self._advice is None or not self.refine or self.advised.obstacle:
            return None
        return self.running.placed(refine(self._advice.cpu(), self.observed.rows, self.advised.scales, self._units))

    def _fit(
        self,
        observed: Observations,
        used: Tensor | None = None,
        advice: Tensor | None = None,
        predictions: RowPredictions | None = None,
    ) -> Means:
        """Columns that show no noise keep their plain means. Those that never move within a group are sure of them."""
        rows, single, scales = observed.rows, observed.single, self.running.placed(observed.scales)
        bounds = Link(scales.low[:, None], scales.high[:, None])
        cells = rows.cells_of(used).filled()
        sure = (cells.count > 0) & (cells.dof > 0).any(-1, keepdim=True)
        # Without repeats, the spread of all rows stands in for that within a group.
        unrepeated, spread = ~sure.any(-1), torch.zeros_like(bounds.low)
        as_one = Cells(
            *rows.select(unrepeated).collect(
                lambda x, _: GroupedRows(x.values, x.weights.sign(), 0 * x.owner, 1).cells()
            )
        )
        spread[unrepeated] = (as_one.squares / as_one.dof.clamp_min(1)).sqrt()
        plain = Means(
            mean=cells.mean,
            deviation=spread.maximum(_LEAST_SPREAD * cells.mean.abs().where(cells.mean != 0, 1)),
            quantiles=cells.mean.where(sure, math.nan)[..., None].repeat(1, 1, len(SCORES)),
            prior=cells.overall_mean.expand_as(cells.mean),
            common=torch.zeros_like(cells.mean),
            shares=cells.mean.new_full((len(cells.mean), len(self.design.terms) + 3), math.nan),
        )
        if self.advised.obstacle:
            mean, deviation, quantiles = each_alone(rows.whole(), bounds, scales.whole, predictions, SCORES)
            # A few visits, or one, may show less of the rows' spread than those do themselves.
            shown = safe_root(safe_divide(single.cells.squares, single.cells.dof)).maximum(plain.deviation)
            return plain._replace(mean=mean, deviation=deviation.maximum(shown), quantiles=quantiles)
        if not (chosen := can_fit(rows.cells, bounds) & cells.count.any(-1)).any():
            return plain
        add_up = advice is None or not self.advised.is_outside

        def of_cells(x: Tensor) -> Tensor:
            return x.where(x.isfinite().all(-1, keepdim=True), x.nanmean(0)).mT[chosen]

        refined = None if advice is None or self.refined is None else Refined(*map(of_cells, self.refined))
        advice = None if advice is None else of_cells(advice)
        predictions = None if predictions is None else RowPredictions(*(x[chosen] for x in predictions))
        own, bounds = rows.select(chosen), bounds.select(chosen)
        found = fit_means(own, self.design, bounds, advice, add_up, used, refined, predictions, single.select(chosen))
        means = Means(*(x.index_put((chosen,), y) for x, y in zip(plain, found, strict=True)))
        unknown = (cells.count == 0) & ((cells.count > 0).sum(-1, keepdim=True) < _LEAST_SEEN)
        return means._replace(quantiles=means.quantiles.masked_fill(unknown[..., None], math.nan))

    def fit(self, used: Tensor | None = None) -> Borrowed:
        """From the observations that the mask ``used`` marks. Groups that lack advice are fitted apart, without any."""
        observed, advice, used = self.observed, self._advice, self.running.placed(used)
        if advice is None:
            found = self._fit(observed, used)
        else:
            has = advice.isfinite().all(-1)
            advised = used if has.all() else has[observed.rows.owner] & (True if used is None else used)
            found = self._fit(observed, advised, advice, self._predictions)
            if not has.all():
                lacking = ~has | found.mean.isnan()
                for mine, other in zip(found[:-1], self._fit(observed, used), strict=False):
                    mine[lacking] = other[lacking]
        mean, deviation, quantiles, prior, common = (x.transpose(0, 1).contiguous().cpu() for x in found[:-1])
        # The groups of a unit may share their noise as well.
        common = torch.ones_like(common) if self.unit else common
        counts = pad(self.advised.samples.counts, (0, 0, 0, len(self.advised.empty.labels)))
        means = GroupMeans(mean, deviation, counts, quantiles, common)
        if used is None and not self.robust:
            means = _with_wild_cells(means, self.advised.samples)
        return Borrowed(means, prior, found.shares.cpu())
