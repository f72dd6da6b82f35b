"""Columns in which most cells are one value. Ten zeros do not show that a column never moves."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.linalg import diagonal, geometric_mean, is_rounding
from ..common.tracing import needed
from ..data.rows import Rows
from ..gaussians.covariance import Covariance
from ..optimizers.spectral import unseen_share

# This many moves show a column's variance well enough, however many of its cells tie.
_ENOUGH_MOVES = 8
# A few skewed rows may show a variance that is this many times too small, so that much leaves the advice as it is.
_SKEW = 10
# k moves can all be small by chance, but hardly by more than the k-th root of this, as a variance.
_SMALL_BY_CHANCE = 1e4
# A weight sum that hits the quantile's share exactly must not be left to rounding.
_ROUNDING = 1e-5


def quantile(values: Tensor, weights: Tensor, share: float = 0.5) -> Tensor:
    """Along the last axis, as if each value stood there as often as its weight says."""
    values, weights = torch.broadcast_tensors(values, weights)
    ordered, order = values.sort(-1)
    reached = weights.detach().gather(-1, order).cumsum(-1)
    goal = share * reached[..., -1:]
    lower = (reached < goal * (1 - _ROUNDING)).sum(-1, keepdim=True)
    upper = (reached <= goal * (1 + _ROUNDING)).sum(-1, keepdim=True).clamp_max(values.shape[-1] - 1)
    return (ordered.gather(-1, lower) + ordered.gather(-1, upper)) / 2


def from_medians(rows: Rows) -> Tensor:
    """Each observed cell less its column's median."""
    return (rows.values - quantile(rows.values.mT, rows.cell_weights.mT).mT) * rows.observed


class _Ties(NamedTuple):
    """Both (..., d): the cells that left the median, and a ``strength`` that is 1 for a constant column."""

    moves: Tensor
    strength: Tensor


def _find_ties(rows: Rows) -> _Ties | None:
    """None where no problem has any."""
    # Among plain rows, a tied column has two equal cells in the first few.
    if rows.dealt is None and not needed(rows.given[..., : _ENOUGH_MOVES + 1, :].sort(-2).values.diff(dim=-2) == 0):
        return None
    moved = from_medians(rows).detach() != 0
    if rows.unseen is not None:
        moved = moved | (diagonal(rows.unseen) > 0)
    count, moves = rows.cell_weights.sum(-2), (rows.cell_weights * moved).sum(-2)
    tied = (count - 1 - moves) / (count - 1).clamp_min(1)
    strength = tied.where(tied > _ROUNDING, 0) * (1 - moves / _ENOUGH_MOVES).clamp_min(0)
    return _Ties(moves, strength) if needed(strength) else None


def with_tie_variance(rows: Rows, advised: Covariance) -> Rows:
    """Give tied columns a share of the advised variance, at the scale that the other columns show."""
    ties = _find_ties(rows)
    if ties is None:
        return rows
    count, mean, squares = rows.column_sums()
    variance = squares / (count - 1).clamp_min(1)
    weights = (1 - 2 * ties.strength).clamp_min(0) * ~is_rounding(variance, mean)
    scale = geometric_mean(variance / advised.variance, weights, prior=1)
    scale = scale.maximum((_SKEW * scale).clamp_max(1))
    return replace(rows, added_variance=ties.strength * unseen_share(count) * scale * advised.variance)


def column_variances(rows: Rows, centred: bool) -> Tensor:
    """Advice for rows that have none. A tied column borrows from the others' median, as far as its moves allow.

    Where all columns are constant, each takes the square of its size.
    """
    count, mean, squares = rows.column_sums()
    variance = squares / count.clamp_min(1) + mean.square() if centred else squares / (count - 1).clamp_min(1)
    constant = is_rounding(variance, mean)
    others = quantile(variance, (~constant).to(variance.dtype))
    others = others.where(~constant.all(-1, keepdim=True), mean.where(mean != 0, 1).square())
    if (ties := _find_ties(rows)) is not None:
        most = variance * _SMALL_BY_CHANCE ** (1 / ties.moves.clamp_min(1))
        variance = variance.maximum(most.minimum(ties.strength * others))
    return variance.where(~constant, others)
