"""A group's data as the calibrated estimator sees them: whitened by the advice, along the calibration's directions."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.linalg import diagonal
from ..gaussians.covariance import Covariance, Full
from ..gaussians.low_rank import update
from ..rows import Rows


class Scatter(NamedTuple):
    """Of the whitened scatter: its leading ``block``, its diagonal ``along`` the basis, and its ``trace``. ``columns``
    is the diagonal before whitening."""

    block: Tensor
    along: Tensor
    trace: Tensor
    columns: Tensor


@dataclass(frozen=True, eq=False)
class Projected:
    """The scatter is that of weighted rows plus a matrix. Single complete rows have no matrix.

    Attributes:
        mean: the empirical one, or zero where that is assumed.
        offsets, whitened, turned: the rows about it: as they are, whitened, and along the basis.
        matrix, of_matrix: the other part of the scatter, and its summary.
    """

    count: Tensor
    dof: Tensor
    mean: Tensor
    weights: Tensor
    offsets: Tensor
    whitened: Tensor
    turned: Tensor
    matrix: Tensor | None
    of_matrix: Scatter | None
    size: int
    centred: bool

    @staticmethod
    def of(rows: Rows, advised: Covariance, basis: Tensor, size: int, centred: bool) -> "Projected":
        """``size`` is that of the leading block."""
        count = rows.count
        mean = torch.zeros_like(rows.mean) if centred else rows.mean
        offsets = rows.about(mean)
        matrix = None if rows.unseen is None else rows.unseen.sum(-3)
        of_matrix = None
        if matrix is not None:
            whitened = advised.whiten_scatter(matrix)
            turned = basis @ whitened @ basis.mT
            of_matrix = Scatter(
                turned[..., :size, :size], diagonal(turned), diagonal(whitened).sum(-1), diagonal(matrix)
            )
        whitened = advised.whiten(offsets)
        dof = count if centred else (count - 1).clamp_min(0)
        return Projected(
            count, dof, mean, rows.weights, offsets, whitened, whitened @ basis.mT, matrix, of_matrix, size, centred
        )

    def reweighted(self, factors: Tensor) -> "Projected":
        """With each row's weight multiplied, and the total as it was."""
        weights = self.weights * factors
        weights = weights * (self.count / weights.sum(-1))[..., None]
        if self.centred:
            return replace(self, weights=weights)
        share = (weights / self.count[..., None])[..., None, :]
        moved = {name: getattr(self, name) - share @ getattr(self, name) for name in ("offsets", "whitened", "turned")}
        return replace(self, weights=weights, mean=self.mean + (share @ self.offsets)[..., 0, :], **moved)

    @functools.cached_property
    def scatter(self) -> Scatter:
        weights = self.weights[..., None, :]
        leading = self.turned[..., : self.size]
        own = Scatter(
            block=(leading.mT * weights) @ leading,
            along=(weights @ self.turned.square())[..., 0, :],
            trace=(self.weights * self.whitened.square().sum(-1)).sum(-1),
            columns=(weights @ self.offsets.square())[..., 0, :],
        )
        return own if self.of_matrix is None else Scatter(*map(torch.add, own, self.of_matrix))

    def add_to(self, covariance: Covariance, share: Tensor) -> Covariance:
        """``covariance`` plus ``share`` (...) times the scatter."""
        weights = self.weights * share[..., None]
        if self.matrix is None:
            factor = self.offsets.mT * (weights.where(weights > 0, 1).sqrt() * (weights > 0))[..., None, :]
            return update(covariance, share.new_ones(1), factor)
        total = covariance.dense() + (self.offsets.mT * weights[..., None, :]) @ self.offsets
        return Full(total + share[..., None, None] * self.matrix)
