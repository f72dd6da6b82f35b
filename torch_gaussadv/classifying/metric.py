"""A covariance for each class, as a shared one plus a few directions. No class gets a d × d matrix."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vecdot

from ..common.linalg import eye_like, times
from ..common.trees import TensorTree
from ..gaussians.covariance import Covariance, Full

# Rows are scored as Student's t with these degrees of freedom, so that one far from all classes is sure of none.
_TAIL_DOF = 4


def log_density(distances: Tensor, log_volume: Tensor, dim: Tensor) -> Tensor:
    """Up to a constant, from squared distances whose typical size is ``dim``."""
    return -((_TAIL_DOF + dim) * (distances / _TAIL_DOF).log1p() + log_volume) / 2


def strangeness(distances: Tensor, known: Tensor) -> Tensor:
    """(..., m): the distance from the nearest ``known`` class, over the root of that from the last, a new one.

    So a row is stranger where a new class would explain it as well, and one far from everything is strangest.
    """
    nearest = distances.masked_fill(~known, torch.inf).amin(-1)
    return nearest / (_TAIL_DOF + distances[..., -1]).sqrt()


@dataclass(eq=False)
class Metric(TensorTree):
    """The distances of rows (..., m, d) from the classes.

    Attributes:
        means: (..., C, d).
        directions: (..., C, r, d). A class's precision is the ``shared`` one's less the scatter of these.
        log_volume: (..., 1, C), the logarithm of its determinant over the shared one's.
    """

    means: Tensor
    shared: Covariance
    directions: Tensor
    log_volume: Tensor

    @staticmethod
    def of(means: Tensor, shared: Covariance, own: Tensor) -> "Metric":
        """Each class adds the scatter of its ``own`` rows (..., C, r, d) to the shared one, by Woodbury's identity."""
        solved = shared.solve(own.flatten(-3, -2)).view_as(own)
        gram = solved @ own.mT
        capacitance = Full(gram + eye_like(gram))
        directions = torch.linalg.solve_triangular(capacitance.factor, solved, upper=False)
        return Metric(means, shared, directions, capacitance.log_determinant[..., None, :])

    def along(self, rows: Tensor) -> Tensor:
        """Their products (..., m, C, r) with each class's directions."""
        return times(rows, self.directions.flatten(-3, -2).mT).unflatten(-1, self.directions.shape[-3:-1])

    def offsets_along(self, rows: Tensor) -> Tensor:
        """The same for their offsets from each class's mean."""
        return self.along(rows) - vecdot(self.directions, self.means[..., None, :])[..., None, :, :]

    def distances(self, rows: Tensor, offsets_along: Tensor | None = None) -> Tensor:
        """Squared, (..., m, C). A caller who has their ``offsets_along`` may pass them."""
        offsets = self.offsets_along(rows) if offsets_along is None else offsets_along
        solved = self.shared.solve(self.means)
        lengths = vecdot(self.shared.solve(rows), rows)[..., None] + vecdot(solved, self.means)[..., None, :]
        return (lengths - 2 * times(rows, solved.mT) - vecdot(offsets, offsets)).clamp_min(0)
