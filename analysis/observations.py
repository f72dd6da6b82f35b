"""What the table's model takes to be independent: a table's rows, or where they have subjects, their visits."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gaussadv.data.pooling import sum_by
from torch_gaussadv.data.scales import Scales
from torch_gaussadv.effects.table.cells import GroupedRows, LazyRows, by_column
from torch_gaussadv.effects.table.subjects import Subjects, Visits, fit_subjects
from torch_gaussadv.tables.screening import outliers

from .advised import Running
from .means import SubjectErrors


@dataclass(frozen=True, eq=False)
class Observations:
    """Of N rows in groups. ``single``, ``visits`` and ``rows`` are on the device, and all else is on the CPU.

    Attributes:
        read: from some columns' positions to their values (N, k), with NaN for gaps.
        row_weights, owner, subject: (N,), each row's weight, group and subject.
        robust: give no weight to outliers.
    """

    read: Callable[[Tensor], Tensor]
    row_weights: Tensor | None
    owner: Tensor
    subject: Tensor | None
    n_groups: int
    scales: Scales
    running: Running
    robust: bool = False

    @functools.cached_property
    def single(self) -> LazyRows:
        placed, dim = self.running.placed, len(self.scales.kind)

        def find_kept(columns: Tensor) -> list[Tensor]:
            return [~outliers(self.scales.select(columns.tolist()).apply(self.read(columns)), self.owner).mT]

        kept = by_column(find_kept, dim, self.owner)[0] if self.robust else None

        def grouped(columns: Tensor) -> GroupedRows:
            rows = GroupedRows.of(*placed((self.read(columns.cpu()), self.row_weights, self.owner)), self.n_groups)
            return rows if kept is None else rows.using(placed(kept[columns.cpu()]))

        return LazyRows.reading(grouped, dim, placed(self.owner))

    @functools.cached_property
    def visits(self) -> Visits | None:
        if self.subject is None:
            return None
        return self.running.placed(Visits.of(self.owner, self.subject, self.n_groups, len(self.scales.kind)))

    @functools.cached_property
    def _subjects(self) -> Subjects:
        visits, scales = self.visits, self.running.placed(self.scales)
        assert visits is not None
        return Subjects(*self.single.collect(lambda rows, j: fit_subjects(rows, visits, scales.select(j.tolist()))))

    @functools.cached_property
    def rows(self) -> LazyRows:
        """The M observations."""
        if self.visits is None:
            return self.single
        return LazyRows.of(self.visits.as_rows(self._subjects.means, self._subjects.weights))

    def values(self, columns: slice) -> Tensor:
        """Theirs (M, k), with NaN for gaps."""
        rows = self.rows.read(torch.arange(self.rows.dim, device=self.running.device)[columns])
        return rows.values.where(rows.weights > 0, math.nan).mT.cpu()

    @property
    def weights(self) -> Tensor | None:
        """Theirs (M,). A visit's is its average over the columns that it has."""
        if self.visits is None:
            return self.row_weights
        weights = self._subjects.weights
        return weights.where(weights > 0, math.nan).nanmean(0).nan_to_num(1).cpu()

    def averaged(self, values: Tensor) -> Tensor:
        """Other ``values`` (d, N) on the device as (d, M): over those rows of each visit that the column has."""
        if self.visits is None:
            return values
        weights = self.single.whole().weights * values.isfinite()
        each = GroupedRows(values.nan_to_num(0), weights, self.visits.of_row, len(self.rows.owner)).cells()
        return each.mean.where(each.count > 0, math.nan)

    @property
    def correlation(self) -> Tensor:
        """(d,), of two rows of one visit."""
        return self._subjects.correlation[:, 0].cpu()

    @property
    def row_factors(self) -> Tensor | None:
        """(N,), one over the design effect of each row's visit, in an average column."""
        if self.visits is None:
            return None
        visit = self.visits.of_row.cpu()
        weights = torch.ones_like(visit).to(self.correlation) if self.row_weights is None else self.row_weights
        return 1 / (1 + (sum_by(weights, visit, len(visit))[visit] - 1) * self.correlation.mean())

    @property
    def errors(self) -> SubjectErrors | None:
        if self.visits is None:
            return None
        found, blocks = self._subjects, self.visits.blocks
        parts = [x.expand_as(found.level).mT for x in (self.rows.cells.count, found.level, found.rest, found.dof)]
        parts.append(torch.arange(self.n_groups, device="cpu") if blocks is None else blocks)
        return SubjectErrors(*(x.cpu() for x in parts))
