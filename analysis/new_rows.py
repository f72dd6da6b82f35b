"""Further rows under the estimates of their groups: how unusual they are, their gaps, and their likeliest group."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_gaussadv.common.tensors import chunk_size
from torch_gaussadv.estimate import Estimate
from torch_gaussadv.gaussians.covariance import Covariance
from torch_gaussadv.gaussians.low_rank import LowRank
from torch_gaussadv.gaussians.uncertainty import Conformal
from torch_gaussadv.tables import Table
from torch_gaussadv.tables.batches import batches, pad
from torch_gaussadv.tables.filling import filled_column
from torch_gaussadv.tables.frames import as_frame
from torch_gaussadv.tables.matching import match_columns
from torch_gaussadv.tables.samples import Roles, find_groups
from torch_gaussadv.tables.table import abbreviate

from .fitted import FittedGroups
from .single_cells import cell_z_scores, gap_variances

# About this many temporaries of each size are alive at once.
_COPIES = 2
# A least p-value above this keeps a threshold that people use from ever firing.
_STRICT_ALARM = 0.005


class OutlierScores(NamedTuple):
    """Each is (rows,). NaN and ``None`` mark a row without data, or without an estimate for its group."""

    p_value: np.ndarray
    log_prob: np.ndarray
    most_to_blame: np.ndarray


@dataclass(frozen=True, eq=False)
class Applied:
    """A ``table`` beside the ``fitted`` estimates.

    Attributes:
        columns, places: the table's data columns, and where each stands among the estimates'.
        rows: in the estimates' columns, with NaN for what is missing or left out.
    """

    table: Table
    fitted: FittedGroups
    columns: list[str]
    places: list[int]
    rows: Tensor

    @staticmethod
    def of(fitted: FittedGroups, table: Table, roles: Roles) -> "Applied":
        """Of the ``roles``, the columns to use and to exclude count, and whether rows with gaps are dropped."""
        if not table.named:
            # A column of nothing but gaps still has its position.
            table = replace(table, numeric=table.numeric | table.missing.all(0))
        columns, places = match_columns(
            table, roles, fitted.columns, "the estimate", list(filter(table.has, fitted.by))
        )
        table = replace(table, keep_missing=not roles.drop_missing).complete(columns, drop=roles.drop_missing)
        rows = torch.full((len(table.lines), len(fitted.columns)), torch.nan, dtype=torch.float64, device="cpu")
        rows[:, places] = torch.from_numpy(table.numbers(columns))
        return Applied(table, fitted, columns, places, rows)

    @functools.cached_property
    def owner(self) -> np.ndarray:
        """Each row's position among the estimates; −1 where there is none for its group."""
        table, by = self.table, self.fitted.by
        if lacking := [name for name in by if not table.has(name)]:
            raise ValueError(
                f"there is an estimate for each {abbreviate(lacking)}, and {table.path} has no such column"
            )
        groups, owner = find_groups(table, by)
        found = self.fitted.index.match([group.key for group in groups])
        if table.delimiter and by:
            # A text file takes 2 and 2.0 for one label, where the estimate may have both.
            owner, spellings = pd.MultiIndex.from_arrays([owner, *table.cells(by).T]).factorize()
            groups = [groups[i] for i, *_ in spellings]
            found = np.array([self.fitted.positions.get(tuple(cells), found[i]) for i, *cells in spellings])
        without_rows = found >= self.fitted.n_with_rows
        found[without_rows] = -1
        if unknown := [group.name for group, position in zip(groups, found, strict=True) if position < 0]:
            lack = f"there is no estimate for {abbreviate(unknown)}"
            lack += " (a group without data has a mean, but no covariance)" if without_rows.any() else ""
            if len(unknown) == len(groups):
                raise ValueError(lack)
            table.warn(f"{lack}, so those rows stay as they were")
        return found[owner]

    @functools.cached_property
    def _mapped(self) -> Tensor:
        return self.fitted.scales.apply(self.rows)

    @functools.cached_property
    def gaps(self) -> np.ndarray:
        """(rows, len(columns)): the cells that can be filled."""
        return self.rows[:, self.places].isnan().numpy() & (self.owner >= 0)[:, None]

    @functools.cached_property
    def _most_gaps(self) -> int:
        return int(self.rows.isnan().sum(-1).max())

    def _costs(self, form: Covariance) -> tuple[int, int]:
        """The numbers that a group takes, and that each of its rows does."""
        dim, gaps = self.rows.shape[-1], self._most_gaps
        width = form.factor.shape[-1] if isinstance(form, LowRank) else dim
        # Conditioning a row takes a copy of the factor, or a matrix over its missing cells.
        return dim * width, _COPIES * dim + (dim * width if gaps and isinstance(form, LowRank) else _COPIES * gaps**2)

    def _batches(self, wanted: np.ndarray) -> Iterator[tuple[Estimate, Tensor]]:
        """Some groups' estimates, and the positions (groups, m) of ``wanted`` rows of theirs. A row may repeat."""
        for part in self.fitted.parts:
            chosen = np.flatnonzero(wanted & np.isin(self.owner, part.groups))
            owner = np.searchsorted(part.groups, self.owner[chosen])
            order, sizes = chosen[np.argsort(owner, kind="stable")], np.bincount(owner, minlength=len(part.groups))
            group_cost, row_cost = self._costs(part.estimate.gaussian.covariance)
            for groups in batches(sizes, functools.partial(_batch_cost, group_cost, row_cost)):
                estimate = part.estimate[torch.from_numpy(groups)]
                positions = pad(order, sizes, groups)[0]
                for piece in positions.split(chunk_size(positions.device, row_cost * len(groups)), -1):
                    yield estimate, piece

    def _note_for_scores(self) -> None:
        if count := int(self.rows[:, self.places].isnan().any(-1).sum()):
            self.table.notes.append(
                f"{count:,} row(s) have missing cells, so their log_prob and p_value are of the other columns"
            )
        for record in self.fitted.seen[-1:]:
            matched = record.matches(self.rows.numpy()).sum() if record.columns == self.fitted.columns else 0
            if record.is_reuse(matched, len(self.rows)):
                self.table.notes.append(
                    f"the estimate was made from {matched:,} of these rows, which look less unusual than new ones would"
                )

    @torch.no_grad()
    def scores(self) -> OutlierScores:
        names = np.empty(self.rows.shape[-1], dtype=object)
        names[self.places] = self.columns
        scores = OutlierScores(*(np.full(len(self.rows), nothing) for nothing in (np.nan, np.nan, None)))
        # The density in the table's own units.
        jacobian = self.fitted.scales.slope(self.rows).log().where(self.rows.isfinite(), 0).sum(-1)
        least = np.zeros(len(self.rows))
        for estimate, positions in self._batches(self.rows.isfinite().any(-1).numpy()):
            rows, index = self._mapped[positions], positions.numpy()
            observed = rows.isfinite()
            filled = rows if observed.all() else estimate.fill(rows)
            scores.p_value[index] = estimate.p_value(rows).numpy()
            scores.log_prob[index] = (estimate.log_prob(rows) + jacobian[positions]).numpy()
            scores.most_to_blame[index] = names[cell_z_scores(estimate.gaussian, filled, observed).argmax(-1).numpy()]
            if isinstance(estimate.statements, Conformal):
                least[index] = estimate.statements.least_p_value[:, None].numpy()
        if (is_least := np.isclose(scores.p_value, least, atol=0) & (least > _STRICT_ALARM)).any():
            self.table.notes.append(
                f"{is_least.sum():,} row(s) have the least p_value that the calibration can give, "
                f"{least[is_least].max():.2g}; log_prob tells them apart"
            )
        self._note_for_scores()
        return scores

    @torch.no_grad()
    def filled(self) -> np.ndarray:
        """(rows, len(columns)), with each of the ``gaps`` at the possible value nearest to its conditional mean."""
        scales = self.fitted.scales
        filled, is_empty = self.rows.clone(), np.all(self.gaps, axis=1)
        for estimate, positions in self._batches(np.any(self.gaps, axis=1) & ~is_empty):
            rows = self._mapped[positions]
            observed = rows.isfinite()
            variances = gap_variances(estimate.gaussian, observed) if scales.mapped.any() else torch.zeros_like(rows)
            expected = scales.possible(scales.moments(estimate.fill(rows), variances)[0])
            filled[positions] = self.rows[positions].where(observed, expected)
        if empty := self.table.lines[is_empty].tolist():
            # The mean that the result shows may come from the mixed model, and differ from its Gaussian's.
            filled[torch.from_numpy(is_empty)] = scales.possible(self.fitted.own.mean[self.owner[is_empty]])
            rounded = ", rounded in columns of whole numbers" if scales.whole[self.places].any() else ""
            self.table.notes.append(
                f"the row(s) at {abbreviate(empty)} had no data, and were given the estimate's mean{rounded}"
            )
        return filled[:, self.places].numpy()

    def frame(self, given: Any) -> pd.DataFrame:
        """The whole table, with the types of the frame that was ``given``, if it was one."""
        return as_frame(given, self.table, self.table.spelled(list(filter(self.table.has, self.fitted.by))))

    def filled_frame(self, given: Any) -> pd.DataFrame:
        """The ``frame`` without its ``gaps``. A column keeps its type, unless that cannot hold what is filled in."""
        frame, filled = self.frame(given).copy(), self.filled()
        for k in np.flatnonzero(self.gaps.any(0)).tolist():
            position = self.table.find(self.columns[k])
            known = np.isfinite(self.table.values[:, position])
            frame.isetitem(position, filled_column(frame.iloc[:, position], known, self.gaps[:, k], filled[:, k]))
        return frame

    @torch.no_grad()
    def likeliest(self) -> np.ndarray:
        """Each row's position of its likeliest group; −1 for a row without data."""
        classes, observed = self.fitted.classifier, ~self._mapped.isnan()
        winner = torch.full_like(observed[:, 0], -1, dtype=torch.long)
        whole = observed.all(-1)
        step = chunk_size(whole.device, len(self.fitted))
        winner[whole] = torch.cat([classes.logits(rows).argmax(-1) for rows in self._mapped[whole].split(step)])
        if (gappy := observed.any(-1) & ~whole).any():
            step = chunk_size(whole.device, len(self.fitted) * self._costs(classes.metric.shared)[1])
            pieces = self._mapped[gappy].split(step)
            winner[gappy] = torch.cat([classes.logits_with_gaps(rows).argmax(-1) for rows in pieces])
        return winner.numpy()


def _batch_cost(group_cost: int, row_cost: int, size: int) -> int:
    return group_cost + size * row_cost
