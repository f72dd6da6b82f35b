"""Versions 1 and 2 of a calibration, as today's model."""

from collections import namedtuple
from collections.abc import Mapping

import torch
from torch import Tensor

from .shrinkage import DEFAULT_WEIGHTS

# What pickles of those versions are made of.
Structure = namedtuple(
    "Structure", "slope offset scale basis errors spread noise flat pooled groups group_errors group_scales"
)
Tuning = namedtuple("Tuning", "base trend most_rows")
Scores = namedtuple("Scores", "sizes errors distances units rows group_rows")
ByColumn = namedtuple("ByColumn", "shares widths errors coverages")

# The entries of `tuning/base`, in order. Shares were stored as log-odds, and the others as logarithms.
_SETTINGS = (
    *("shape_worth", "scale_worth", "column_worth", "prior_scale", "inflation", "tail_dof"),
    *("pooled_share", "own_share", "groups_share", "shape_evidence", "error_evidence", "scale_evidence", "error_width"),
    *("from_errors", "from_spread", "from_flat", "size_evidence", "neighbour_share", "leftover"),
)
# Version 1 lacks the variance of a column's log variance over groups. It becomes the mean square of the groups' log
# scales plus this.
_COLUMN_VARIANCE = 0.1
# Its inflation also covered the uncertainty of the scale, which today's model integrates out. So it is raised to this.
_INFLATION_KEPT = 0.7


def migrated(stored: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Tensors of any version under today's names. Others than a calibration's pass through."""
    new = dict(stored)
    if "tuning/base" in new:
        new = _from_version_1(new)
    if "structure/offset" in new and "weights/groups" not in new:
        new = _from_version_2(new)
    return new


def _from_version_2(new: dict[str, Tensor]) -> dict[str, Tensor]:
    """Large effects get no slope of their own, and the weights are the default ones."""
    new.pop("scores/columns/shares", None)
    offset = new["structure/offset"]
    weights = offset.new_tensor(DEFAULT_WEIGHTS)
    return new | {
        "structure/large/centre": torch.zeros_like(offset),
        "structure/large/knot": torch.ones_like(offset),
        "structure/large/slope": offset.new_zeros(()),
        "weights/groups": weights,
        "weights/columns": weights.clone(),
    }


def _from_version_1(new: dict[str, Tensor]) -> dict[str, Tensor]:
    """Its stored groups become the mixture's components."""
    raw = dict(zip(_SETTINGS, new.pop("tuning/base"), strict=True))
    old = {name: x.sigmoid() if name.endswith("share") else x.exp() for name, x in raw.items()}
    del new["tuning/trend"], new["tuning/most_rows"]

    errors = old["from_errors"] * new["structure/errors"] + old["from_spread"] * new.pop("structure/spread")
    log_scales = new.pop("structure/group_scales")
    spread = log_scales.square().mean() + _COLUMN_VARIANCE
    dof = new["scores/group_rows"] - 1
    each_column = torch.ones_like(new["structure/offset"])
    table = each_column.repeat(len(new["scores/sizes"]), 1)
    additions = {
        "structure/errors": errors + old["from_flat"] * new.pop("structure/flat"),
        "structure/kinds/shapes/block": new.pop("structure/groups/block"),
        "structure/kinds/shapes/rest": new.pop("structure/groups/rest"),
        "structure/kinds/scales": (old["groups_share"] * log_scales).exp(),
        "structure/kinds/errors": new.pop("structure/group_errors"),
        "structure/kinds/dof": dof * torch.ones_like(log_scales),
        "structure/kinds/shares": torch.ones_like(log_scales) / len(log_scales),
        "structure/spreads/centre": 0 * each_column,
        "structure/spreads/variance": spread * each_column,
        "settings/shape_worth": old["shape_worth"],
        "settings/scale_worth": old["scale_worth"],
        "settings/column_worth": old["column_worth"] * spread,
        "settings/inflation": (old["inflation"] * old["prior_scale"]) ** _INFLATION_KEPT,
        "settings/pooled_share": old["pooled_share"],
        "settings/kind_worth": dof * (1 / (old["own_share"] * old["groups_share"]) - 1),
        "settings/kind_width": old["error_width"] / (1 + old["error_width"]),
        "settings/location_evidence": old["error_evidence"],
        "scores/columns/widths": table,
        # Nothing was measured by column.
        "scores/columns/errors": -table,
        "scores/columns/coverages": -table,
    }
    return new | additions
