"""Gross outliers in groups that advice is learned from."""

from dataclasses import replace

import pandas as pd
import torch

from ..data.groups import Groups

# In median distances from a group's median, which for Gaussian rows is about 7 standard deviations.
_FAR = 10


def without_outliers(groups: Groups) -> Groups:
    """With a gap in place of each cell that lies far from its group's median."""
    cells = pd.DataFrame(groups.rows.numpy())
    distances = (cells - cells.groupby(groups.owner.numpy()).transform("median")).abs()
    # Where most of a column is one value, its other values are not outliers.
    far = distances > _FAR * distances.where(distances > 0).median()
    return replace(groups, rows=groups.rows.masked_fill(torch.tensor(far.to_numpy()), torch.nan))
