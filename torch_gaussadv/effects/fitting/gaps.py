"""Missing cells in the groups that a calibration learns from."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from ...common.checks import first_index
from ...data.groups import Groups
from ...errors import GaussAdvWarning

# Drawn cells say nothing of a group's mean. Up to this share of the groups may lack a column without misleading.
_MOST_UNSEEN = 0.2


def informative(groups: Groups) -> Tensor:
    """(G,): all groups but those that lack a column which many lack."""
    unseen = groups.cells == 0
    rare = (unseen.double().mean(0) > _MOST_UNSEEN) & ~unseen.all(0)
    kept = ~(unseen & rare).any(-1)
    if not kept.all():
        (column,) = first_index(rare)
        name = repr(groups.columns[column]) if groups.columns else column
        cause = f"column {name} is missing in every row of {int(unseen[:, column].sum())} groups"
        if not kept.any():
            raise ValueError(f"{cause}, and no group has all such columns; drop some of them")
        warnings.warn(
            f"{cause}, so calibrating uses only {int(kept.sum())} of {len(groups)}. Drop the column to use all",
            GaussAdvWarning,
            stacklevel=2,
        )
    return kept


def without_gaps(groups: Groups, advised: Tensor | None) -> Groups:
    """With each missing cell drawn. A column that a group never saw lies where its ``advised`` mean suggests."""
    expected = torch.zeros_like(groups.rows)
    if advised is not None and advised.ndim > 1 and not groups.cells.all():
        seen = groups.cells > 0
        centred = advised - (advised * seen).sum(0) / seen.sum(0)
        means = groups.by_group(groups.rows.nan_to_num(0)) / groups.cells.clamp_min(1)
        slope = ((centred * means * seen).sum(0) / (centred.square() * seen).sum(0)).nan_to_num(0, 0, 0)
        expected = (slope * centred).repeat_interleave(groups.sizes, 0)
    drawn = expected + replace(groups, rows=groups.rows - expected).complete_rows
    return replace(groups, rows=groups.rows.where(~groups.rows.isnan(), drawn))
