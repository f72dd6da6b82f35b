"""Gross outliers in groups that advice is learned from."""

from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor

from ..data.groups import Groups

# In median distances from a group's median, which for Gaussian rows is about 7 standard deviations.
_FAR = 10


def outliers(rows: Tensor, owner: Tensor) -> Tensor:
    """The cells of ``rows`` (N, d) that lie far from their group's median."""
    cells = pd.DataFrame(rows.numpy())
    distances = (cells - cells.groupby(owner.numpy()).transform("median")).abs()
    # Where most of a column is one value, its other values are not outliers.
    return torch.tensor((distances > _FAR * distances.where(distances > 0).median()).to_numpy())


def without_outliers(groups: Groups) -> Groups:
    """With a gap in place of each of the ``outliers``."""
    return replace(groups, rows=groups.rows.masked_fill(outliers(groups.rows, groups.owner), torch.nan))
