"""Odd functions of z that are piecewise linear in |z|, as tables of a slope and an intercept for each cell."""

import torch
from torch import Tensor

WIDTH = 1 / 4
CELLS = 38
# Past this size only candidates of slope 1 keep any weight, so the cap changes nothing but averts overflow.
_LARGEST_SIZE = 1e12


def cell_sums(size: Tensor) -> tuple[Tensor, Tensor]:
    """The count, the sum and the sum of squares of ``size`` in each cell, (..., 3 · cells), and each one's cell."""
    cell = (size.detach() / WIDTH).nan_to_num_(0).clamp_max_(CELLS - 1).long()
    empty = size.new_zeros(*size.shape[:-1], CELLS)
    size = size.clamp_max(_LARGEST_SIZE)
    sums = [empty.scatter_add(-1, cell, power) for power in (size.new_ones(()).expand_as(size), size, size.square())]
    return torch.cat(sums, -1), cell


def divergence_terms(slope: Tensor) -> Tensor:
    """The weights (..., 2 · cells) on the counts and sums of ``cell_sums`` that give div f.

    The slope is interpolated between knots. So the divergence is continuous in z, and gradients see all of its change.
    """
    left = torch.arange(CELLS, dtype=slope.dtype, device=slope.device) * WIDTH
    at_knot = (slope + torch.cat([slope[..., :1], slope[..., :-1]], -1)) / 2
    at_knot = torch.cat([at_knot[..., :-1], slope[..., -1:]], -1)
    rise = at_knot.diff(append=at_knot[..., -1:]) / WIDTH
    return torch.cat([at_knot - rise * left, rise], -1)


def stein_terms(slope: Tensor, intercept: Tensor) -> Tensor:
    """The weights (..., 3 · cells) on ``cell_sums`` that give Stein's estimate ‖z − f‖² + 2 div f − d."""
    kept = 1 - slope
    squares = torch.cat([intercept**2 - 1, -2 * kept * intercept, kept**2], -1)
    return squares + 2 * torch.nn.functional.pad(divergence_terms(slope), (0, CELLS))
