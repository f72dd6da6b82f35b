"""--holdout, for the commands that test on groups."""

import torch
from torch import Tensor

from torch_gaussadv.common.seeding import seeded

from ..tables import GroupedTable
from ..tables.table import abbreviate
from .common import split_names


def parse_holdout(text: str) -> tuple[str | None, float, list[str]]:
    """The column, the share, and the values."""
    column, _, values = text.partition("=")
    try:
        share = float(text)
    except ValueError:
        return column, 0.25, split_names([values])
    if not 0 < share < 1:
        raise ValueError(f"--holdout must be a share between 0 and 1, COLUMN or COLUMN=A,B, not {text}")
    return None, share, []


def held_out(table: GroupedTable, share: float, values: list[str], seed: int) -> Tensor:
    names = table.unit_names
    if unknown := [value for value in values if value not in names]:
        raise ValueError(f"--holdout names {unknown[0]!r}, but the column's values are {abbreviate(names)}")
    chosen = torch.randperm(len(names), generator=seeded(seed))[: max(round(share * len(names)), 1)]
    if values:
        chosen = torch.tensor([names.index(value) for value in set(values)])
    if len(names) - len(chosen) < 2:
        raise ValueError(
            "training needs at least 2 groups or hold-out values besides the held-out ones, and "
            f"there are {len(names)} in all"
        )
    return torch.isin(table.groups.units, chosen)
