"""What is believed of the classes before their rows are fitted: from the columns' units, or from a calibration."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..effects.mean import ColumnVariances, MeanModel
from ..effects.model import Hierarchy, Weights
from ..gaussians.covariance import Covariance, Diagonal
from ..gaussians.low_rank import mixed, update
from .support import Support
from .units import column_units

# Prior sample sizes. Without a calibration, the variance of a class's mean about its advice is taken to be a row's.
# That prior, and that of the scale, are so weak that they decide only where the rows say nothing.
_VAGUE_SAMPLE_SIZE = 1e-3
_CALIBRATED_SAMPLE_SIZE = 10.0


class Earlier(NamedTuple):
    """What a calibration learned from earlier classes: the ``covariance`` of their rows, and how their advice erred."""

    covariance: Covariance
    structure: Hierarchy
    weights: Weights

    def means(self, plain: Tensor, counts: Tensor, advice: Tensor) -> Tensor:
        """Its estimates (..., m, d), from the ``plain`` means of that many rows (..., m, 1)."""
        gap = (plain - advice) * (counts > 0)
        noise = 1 / counts.where(counts > 0, 1)
        along, by_column = noise * torch.ones_like(self.structure.errors), noise * self.covariance.variance
        model = MeanModel(self.covariance, self.structure)
        return advice + gap + model.posterior(gap, along, ColumnVariances(*[by_column] * 4), self.weights).shift


class Prior(NamedTuple):
    """For the classes of each episode.

    Attributes:
        covariance: of the rows of a class.
        used: (..., 1, d), the columns that can tell classes apart.
        error: the variance of a class's mean about its advice, over that of a row.
        sample_size: of the prior on the covariance's scale in rows, and of that on ``error`` in classes.
    """

    covariance: Covariance
    used: Tensor
    error: Tensor
    sample_size: float
    earlier: Earlier | None = None

    @staticmethod
    def of_units(support: Support) -> "Prior":
        variance, used = column_units(support)
        return Prior(Diagonal(variance[..., 0, :]), used, variance.new_ones(()), _VAGUE_SAMPLE_SIZE)

    @staticmethod
    def of_earlier(support: Support, earlier: Earlier, odds: Tensor) -> "Prior":
        """``odds`` (..., 1, 1) weigh the earlier covariance against its diagonal."""
        variance = earlier.covariance.variance
        diagonal = update(Diagonal(variance), torch.ones_like(variance))
        covariance = mixed(diagonal, earlier.covariance, (odds / (1 + odds))[..., 0, 0])
        errors, (rank, dim) = earlier.structure.errors, earlier.structure.basis.shape
        error = (errors[:-1].sum() + (dim - rank) * errors[-1]) / dim
        used = torch.ones_like(support.advice[..., :1, :], dtype=torch.bool)
        return Prior(covariance, used, error, _CALIBRATED_SAMPLE_SIZE, earlier)

    @property
    def dim(self) -> Tensor:
        """The number of columns in use, (..., 1, 1)."""
        return self.used.sum(-1, keepdim=True).clamp_min(1).to(self.error.dtype)

    def mean_squares(self, rows: Tensor) -> Tensor:
        """Each row's average whitened square, (..., m, 1)."""
        return self.covariance.mahalanobis(rows)[..., None] / self.dim
