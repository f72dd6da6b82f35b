"""Do the samples have the covariance that the mean module assumes? All input is centred and whitened by it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.linalg import diagonal
from ...common.tensors import precise
from ...data.moments import N_FOLDS, Moments
from ...gaussians.covariance import Covariance
from .evidence import chi_square, excess, strongest

# Rounded data can repeat a few values exactly, so too little spread needs this many degrees of freedom to count.
_LEAST_DOF = 16
# John's statistic has a heavier tail than its χ² limit, for which this weight would be 2.
_JOHN_TAIL = 3


class Spread(NamedTuple):
    """Evidence of the wrong ``scale`` and the wrong ``shape``.

    ``inflation`` is the factor by which the correlations that were seen widen a sum over the columns.
    """

    scale: Tensor
    shape: Tensor
    inflation: Tensor


def scale_evidence(squares: Tensor, dof: Tensor | int) -> Tensor:
    """From a sum of ``squares`` with that many degrees of freedom."""
    ratio = squares / dof
    return chi_square(ratio, dof).where(~(ratio <= 1) | (dof >= _LEAST_DOF), 0)


def spread_of(gram: Tensor, column_squares: Tensor, dof: Tensor) -> Spread:
    """For rows X: ``gram`` is X Xᵀ or Xᵀ X, and ``column_squares`` is the diagonal of the latter."""
    dim = column_squares.shape[-1]
    total = column_squares.sum(-1)
    usual = (total / dim).maximum(dof)
    widest = excess(column_squares.amax(-1) / usual, dof)
    narrowest = chi_square(column_squares.amin(-1) / (total / dim).minimum(dof), dof).where(dof >= _LEAST_DOF, 0)
    # John's sphericity statistic, about χ² with one degree of freedom less than the Gram matrix has entries.
    side = dof.clamp_max(dim)
    entries = (side * (side + 1) / 2 - 1).clamp_min(0)
    john = (dof * dim + 2) * side / 2 * ((gram / total[..., None, None]).square().sum((-2, -1)) - 1 / side)
    surplus = (john - entries).clamp_min(0).nan_to_num(0)
    sphericity = (((entries + _JOHN_TAIL * surplus).sqrt() - entries.sqrt()) / _JOHN_TAIL).square()
    shape = strongest(sphericity, widest - math.log(dim), narrowest - math.log(dim))
    seen = dof > 0
    inflation = 1 + 2 * surplus / (dof.clamp_min(1) * dim)
    return Spread(scale_evidence(total, dof * dim).where(seen, 0), shape.where(seen, 0), inflation)


def row_products(rows: Tensor) -> tuple[Tensor, Tensor]:
    """What ``spread_of`` reads."""
    gram = rows @ rows.mT if rows.shape[-2] <= rows.shape[-1] else rows.mT @ rows
    return gram, torch.linalg.vecdot(rows, rows, dim=-2)


def row_spread(rows: Tensor, dof: Tensor | None = None) -> Spread:
    return spread_of(*row_products(rows), rows.new_full((), rows.shape[-2] - 1) if dof is None else dof)


def moment_spread(moments: Moments, known: Covariance) -> Spread:
    count, mean, scatter = moments.pool()
    if scatter is None:
        # The fold means are rows of a kind: three degrees of freedom, which show a gross mismatch.
        contrasts = (moments.fold_mean - mean[..., None, :]) * precise(moments.fold_count).sqrt()[..., None]
        return row_spread(known.whiten(contrasts), count.clamp_max(N_FOLDS) - 1)
    scatter = known.whiten_scatter(scatter)
    return spread_of(scatter, diagonal(scatter), count - 1)
