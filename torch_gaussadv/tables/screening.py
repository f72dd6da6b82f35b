"""Gross outliers in groups: those that ``robust`` ignores, and the wild cells that nothing is learned from."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from ..data.groups import Groups
from ..errors import GaussAdvWarning
from .batches import batches, pad
from .table import abbreviate

# In median distances from a group's median, which for Gaussian rows is about 7 standard deviations.
_FAR = 10
# Wild cells lie 5 to 20 times further out than all the rest of their column. Within those limits, the ratio's logarithm
# must be so many times Hill's estimate of the tail's index, which is what it has on average in a heavy tail.
_LOG_GAPS, _TAIL_GAPS = np.log([5, 20]), 4
# They are at most so many, or that share of a column: what recurs more often is no slip, and other groups may have it
# too. The tail is judged by so many cells after them, or in a small table by a third of its rows.
_MOST_WILD, _WILD_SHARE = 3, 0.001
_TAIL, _LEAST_TAIL = 8, 3
# A level near zero says little of the noise, so this many of the column's median distances are added to it.
_ADDED_LEVEL = 2


def outliers(rows: Tensor, owner: Tensor) -> Tensor:
    """The cells of ``rows`` (N, d) that lie far from their group's median."""
    cells = pd.DataFrame(rows.numpy())
    distances = (cells - cells.groupby(owner.numpy()).transform("median")).abs()
    # Where most of a column is one value, its other values are not outliers.
    return torch.tensor((distances > _FAR * distances.where(distances > 0).median()).to_numpy())


def without_outliers(groups: Groups) -> Groups:
    """With a gap in place of each of the ``outliers``."""
    return replace(groups, rows=groups.rows.masked_fill(outliers(groups.rows, groups.owner), torch.nan))


def _typical(distances: np.ndarray) -> np.ndarray:
    """(k, 1), the median of the positive ``distances`` (k, N); infinite where there are none."""
    ordered = np.sort(np.where(distances > 0, distances, np.inf))
    return np.take_along_axis(ordered, (distances > 0).sum(-1, keepdims=True) // 2, -1)


def _medians(values: np.ndarray, order: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(k, G), of ``values`` (k, N). Of two middle values it is the more usual, so a pair has an odd one out."""
    middles = np.full((2, len(values), len(sizes)), np.nan)
    for groups in batches(sizes, lambda size: size * len(values)):
        positions, real = (x.numpy() for x in pad(order, sizes, groups))
        ordered = np.sort(np.where(real, values[:, positions], np.nan))
        count = (~np.isnan(ordered)).sum(-1, keepdims=True)
        for middle, place in zip(middles, ((count - 1) // 2, count // 2), strict=True):
            middle[:, groups] = np.take_along_axis(ordered, place, -1)[..., 0]
    usual = torch.from_numpy(middles[0]).nanmedian(-1, keepdim=True).values.numpy()
    return np.where(abs(middles[0] - usual) <= abs(middles[1] - usual), *middles)


def wild_cells(rows: Tensor, owner: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The cells of ``rows`` (N, k) that a gap parts from their column's tail, as a slip of the decimal point does.

    A distance is from the group's median, and relative to it, since noise often follows the level. ``order`` lists the
    rows group by group.
    """
    values, sizes = np.ascontiguousarray(rows.numpy().T), np.bincount(owner)
    medians = _medians(values, order, sizes)[:, owner]
    distances = abs(values - medians)
    distances = np.fmax(distances / (abs(medians) + _ADDED_LEVEL * _typical(distances)), 0)
    most = max(_MOST_WILD, int(_WILD_SHARE * len(owner)))
    tail = min(max(len(owner) // 3, _LEAST_TAIL), _TAIL)
    count = most + tail + 1
    top = np.pad(np.sort(distances)[:, ::-1][:, :count], ((0, 0), (0, max(count - len(owner), 0))))
    logs = sliding_window_view(np.log(np.where(top > 0, top, np.nan)), tail + 2, -1)
    index = logs[..., 1:-1].mean(-1) - logs[..., -1]
    is_gap = logs[..., 0] - logs[..., 1] > np.clip(_TAIL_GAPS * index, *_LOG_GAPS)
    wild = distances >= np.where(is_gap, top[:, :most], np.inf).min(-1, keepdims=True)
    # Where most of a group is far out, the group is wide.
    columns, places = wild.nonzero()
    _, cell, n_wild = np.unique(columns * len(sizes) + owner[places], return_inverse=True, return_counts=True)
    wild[columns, places] = 2 * n_wild[cell] <= sizes[owner[places]]
    return wild.T


def without_wild_cells(groups: Groups) -> Groups:
    """With a gap in place of each, and a warning that names them."""
    wild = torch.from_numpy(wild_cells(groups.rows, groups.owner.numpy(), np.arange(len(groups.rows))))
    if not wild.any():
        return groups
    names = groups.columns or range(wild.shape[-1])
    cells = [f"{names[j]} = {groups.rows[i, j]:.7g}" for i, j in wild.nonzero().tolist()]
    message = f"nothing is learned from {abbreviate(cells)}, which lies far beyond the rest of its column"
    warnings.warn(message, GaussAdvWarning, stacklevel=2)
    return replace(groups, rows=groups.rows.masked_fill(wild, torch.nan))
