"""The estimates of a table's groups, and what follows from them alone."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_gaussadv.classifying.classes import Classes
from torch_gaussadv.classifying.fit import fit_classes
from torch_gaussadv.classifying.support import Support
from torch_gaussadv.common.checks import require_probability
from torch_gaussadv.common.deferred import deferred
from torch_gaussadv.data.scales import Scales
from torch_gaussadv.estimate import Estimate
from torch_gaussadv.gaussians.low_rank import WIDEST_DENSE
from torch_gaussadv.gaussians.uncertainty import Limits
from torch_gaussadv.problems.chunks import join
from torch_gaussadv.tables.labels import LabelIndex, as_label
from torch_gaussadv.tables.samples import Failure, Group
from torch_gaussadv.tables.seen_rows import SeenRows
from torch_gaussadv.tables.table import abbreviate

from .batched import Part
from .classifier import drawn_support
from .means import GroupMeans, SubjectErrors
from .own_units import OwnUnits, own_limits
from .packing import Record


@deferred("report", "notes", "parts", "classes")
@dataclass(frozen=True, eq=False, repr=False)
class FittedGroups:
    """What ``estimate_groups`` found. The report and all that needs a covariance are worked out when first read.

    Attributes:
        groups: a row for each group, with its ``by`` columns. Every result is in this order. Those without rows come
            last, and are in none of the ``parts``.
        columns, scales: the data columns, and the scale and the range of each.
        report: for each column, its scale and what held-out rows showed.
        source: where the advice came from, in words; ``None`` for the plain answer.
        notes: what was assumed, left out or found amiss.
        reused: for each group with rows, whether the advice was made from that group's own rows.
        plain_mean: (groups, d), of the rows alone.
        findings: more about the estimate and its advice, where the table was one group.
        seen: hashes of the advice's rows and, last, of the table's.
        classes: the groups as fitted classes, or the rows to fit them from when they are first needed.
        means: from the table's model. Without them, the ``parts`` have each group's own.
        advised_mean: (groups, d), what advice from outside the groups' own rows said; NaN where it said nothing.
        subjects: what they add to the errors of the ``means``, if a column named them.
        wants_certificate: whether the summary speaks of one. It does for what was stored without this field.
    """

    groups: pd.DataFrame
    columns: list[str]
    scales: Scales
    report: pd.DataFrame
    source: str | None
    notes: list[str]
    reused: np.ndarray
    plain_mean: Tensor
    findings: Record
    seen: list[SeenRows]
    epsilon: float
    delta: float
    labels: list[Group]
    failed: list[Failure]
    parts: list[Part]
    classes: Classes | Support | None = None
    means: GroupMeans | None = None
    advised_mean: Tensor | None = None
    subjects: SubjectErrors | None = None
    wants_certificate: bool = True

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def by(self) -> list[str]:
        return list(self.labels[0].typed)

    @property
    def is_wide(self) -> bool:
        """Whether the covariances would cost far more than the means, only to show that there is no bound."""
        return self.means is not None and len(self.columns) > WIDEST_DENSE

    @property
    def n_with_rows(self) -> int:
        return len(self.reused)

    @functools.cached_property
    def _order(self) -> Tensor:
        return torch.from_numpy(np.concatenate([part.groups for part in self.parts])).argsort()

    def gathered(self, function: Callable[[Part], Sequence[Tensor]]) -> list[Tensor]:
        """The tensors that ``function`` makes of each part, for the groups with rows in their order."""
        return [torch.cat(pieces)[self._order] for pieces in zip(*map(function, self.parts), strict=True)]

    @functools.cached_property
    def estimate(self) -> Estimate:
        """The batched estimate of the rows on their scales: ``scales.apply(rows)``."""
        estimates = [replace(part.estimate, columns=tuple(self.columns)) for part in self.parts]
        return join(estimates)[self._order]

    @functools.cached_property
    @torch.no_grad()
    def classifier(self) -> Classes:
        """For rows on their scales."""
        if isinstance(self.classes, Classes):
            return self.classes
        return fit_classes(self.classes or drawn_support(self.estimate))

    @functools.cached_property
    def own(self) -> OwnUnits:
        if self.means is None:
            return OwnUnits(*self.gathered(lambda part: part.own))
        mean, deviation, cells = self.means[:3]
        return OwnUnits(mean, deviation, mean, cells, self.scales.apply(mean))

    @property
    def apart(self) -> "FittedGroups":
        """As if the groups had independent rows, as many as they are worth, and shared no error through subjects."""
        if self.subjects is None or self.means is None:
            return self
        # What is deferred stays so.
        known = {field.name: vars(self)[field.name] for field in fields(self)}
        known.update(means=self.means._replace(cells=self.subjects.effective), subjects=None)
        return FittedGroups(**known)

    @functools.cached_property
    def _limits(self) -> dict[float, Limits]:
        return {}

    def limits(self, level: float) -> Limits:
        """(groups, d) each, in the table's units. NaN where there are too few values."""
        require_probability(level, "level")
        # Kept, since a user may ask for the differences of thousands of pairs.
        if level not in self._limits and self.means is not None:
            self._limits[level] = self.means.limits(level, self.scales, self.subjects)
        elif level not in self._limits:
            parts = self.gathered(lambda part: own_limits(self.scales, part.estimate, part.own, level))
            self._limits[level] = Limits(*parts)
        return self._limits[level]

    @functools.cached_property
    def positions(self) -> dict[tuple[str, ...], int]:
        """Each group's position, by its key and by its labels as they were typed."""
        typed = {tuple(group.typed.values()): i for i, group in enumerate(self.labels)}
        return typed | {group.key: i for i, group in enumerate(self.labels)}

    @functools.cached_property
    def index(self) -> LabelIndex:
        """Finds a group however its labels are spelled."""
        return LabelIndex(group.key for group in self.labels)

    def find(self, group: Any) -> int:
        """The position of a group: its label, or with several ``by`` columns a tuple or a mapping of them."""
        values = [group.get(name) for name in self.by] if isinstance(group, dict) else group
        key = tuple(map(as_label, values if isinstance(values, tuple | list) else [values]))
        if (position := self.positions[key] if key in self.positions else self.index.get(key)) >= 0:
            return position
        if reason := next((reason for failed, reason in self.failed if failed.key == key), None):
            raise ValueError(f"the group {group!r} has no estimate: {reason}")
        known = [x.key if len(x.key) != 1 else x.key[0] for x in self.labels]
        raise ValueError(f"there is no group {group!r}; by {abbreviate(self.by)} there are {abbreviate(known)}")
