"""Which groups of a table to test on."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gaussadv.common.seeding import seeded
from torch_gaussadv.tables import GroupedTable
from torch_gaussadv.tables.labels import LabelIndex
from torch_gaussadv.tables.table import abbreviate

_USUAL_SHARE = 0.25


class Holdout(NamedTuple):
    """The ``column`` whose values are the units, and a ``share`` or the ``values`` to test on, as ``text`` said."""

    column: str | None = None
    share: float | None = None
    values: Sequence[str] = ()
    text: str | None = None


def held_out(table: GroupedTable, holdout: Holdout, seed: int) -> Tensor:
    """A mask of the groups in the units that ``holdout`` names, or else in a random share of the units."""
    names, values = table.unit_names, holdout.values
    share = holdout.share or _USUAL_SHARE
    index = LabelIndex((name,) for name in names)
    if -1 in (found := [index.get((value,)) for value in values]):
        raise ValueError(
            f"--holdout names {values[found.index(-1)]!r}, but the column's values are {abbreviate(names)}"
        )
    chosen = torch.randperm(len(names), generator=seeded(seed))[: max(round(share * len(names)), 1)]
    if values:
        chosen = torch.tensor(sorted(set(found)))
    if len(names) - len(chosen) < 2:
        raise ValueError(
            f"training needs at least 2 units (groups) besides the held-out ones, and there are {len(names)} in all"
        )
    return torch.isin(table.groups.units, chosen)
