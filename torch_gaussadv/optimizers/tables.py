"""Odd functions of z that are piecewise linear in |z|, as tables of a slope and an intercept for each cell."""

from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ..common.tensors import constant

Table = TypeVar("Table", np.ndarray, Tensor)

WIDTH = 1 / 4
CELLS = 38
KNOTS = np.arange(CELLS) * WIDTH
# Past this size only candidates of slope 1 keep any weight, so the cap changes nothing but averts overflow.
_LARGEST_SIZE = 1e12


def cell_sums(size: Tensor) -> tuple[Tensor, Tensor]:
    """The count, the sum and the sum of squares of ``size`` in each cell, (..., 3 · cells), and each one's cell."""
    size = size.clamp_max(_LARGEST_SIZE)
    # The lower limit is for NaN.
    cell = (size.detach() / WIDTH).long().clamp_(0, CELLS - 1)
    empty = constant(0, size).expand(*size.shape[:-1], CELLS)
    sums = [empty.scatter_add(-1, cell, power) for power in (constant(1, size).expand_as(size), size, size.square())]
    return torch.cat(sums, -1), cell


def _divergence() -> np.ndarray:
    """The slope is interpolated between knots. So the divergence is continuous in z, and gradients see all of it."""
    slope = np.eye(CELLS)
    at_knot = np.hstack([slope[:, :1], (slope[:, :-2] + slope[:, 1:-1]) / 2, slope[:, -1:]])
    rise = np.diff(at_knot, append=at_knot[:, -1:]) / WIDTH
    return np.hstack([at_knot - rise * KNOTS, rise, 0 * rise])


# (cells, 3 · cells): it takes a table's slopes to the weights on ``cell_sums`` that give div f.
DIVERGENCE = _divergence()


def squared_change(slope: Table, intercept: Table) -> list[Table]:
    """The three sets of weights on ``cell_sums`` that give ‖z − f‖² − d. Stein's estimate of the risk adds 2 div f."""
    taken = 1 - slope
    return [intercept**2 - 1, -2 * taken * intercept, taken**2]
