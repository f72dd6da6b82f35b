"""From unconstrained outputs to a positive definite matrix: the rows' covariance, or the mean's uncertainty.

At zero every head gives the pooled matrix, or the nearest thing that it can hold.
"""

import torch
from torch import Tensor, nn

from torch_gaussadv.common.linalg import decompose, diagonal, outer
from torch_gaussadv.common.tensors import portable
from torch_gaussadv.gaussians.covariance import Covariance, Full
from torch_gaussadv.gaussians.low_rank import WIDEST_DENSE, LowRank, independent_columns

# A scale moves by a factor of at most e to this power.
_MOST_LOG_FACTOR = 4
# U = 0 would be a stationary point, so neither the default loadings nor a factor's starting variance may be zero.
_FIRST_LOADING = 0.1
_LEAST_FACTOR_VARIANCE = 1e-4
_LEAST_UNIQUENESS = 1e-6
# The uncertainty's logarithm has several units to travel, so its weights count this many times.
_UNCERTAINTY_GAIN = 2


def on_diagonal(value: float, n_rows: int, n_columns: int) -> Tensor:
    """A multiple of ``torch.eye``, which itself takes seconds to start on the meta device, where models are loaded."""
    matrix = torch.zeros(n_rows, n_columns)
    matrix.diagonal().fill_(value)
    return matrix


def _bounded(logs: Tensor) -> Tensor:
    return _MOST_LOG_FACTOR * (logs / _MOST_LOG_FACTOR).tanh()


def _positive(x: Tensor) -> Tensor:
    """Like exp near zero, but bounded, so that features far from those of training cannot overflow."""
    return _bounded(x).exp()


class DiagonalHead(nn.Module):
    """Independent columns. The first output scales all of them, and the next d scale one each."""

    pace: Tensor

    def __init__(self, dim: int, rank: int) -> None:
        super().__init__()
        self.dim = dim
        self.n_outputs = 1 + dim
        # At most 1. The outputs for the shape are multiplied by it, and those for the scales by its root.
        self.register_buffer("pace", torch.ones(()))

    def start_at(self, correlation: Covariance) -> None:
        """Make ``correlation`` the answer at zero."""

    def shape(self, outputs: Tensor) -> Covariance:
        return independent_columns(outputs.new_ones(self.dim))

    def outputs_for(self, log_variances: Tensor, shape: Tensor | None) -> Tensor:
        """The first outputs that, at this pace, add ``log_variances`` (..., d) and hand ``shape`` to that method."""
        pace = float(self.pace)
        scales = torch.nn.functional.pad(log_variances, (1, 0)) / pace**0.5
        return scales if shape is None else torch.cat([scales, shape / pace], -1)

    def forward(self, outputs: Tensor, units: Tensor) -> Covariance:
        """``units`` (d,) are the pooled standard deviations."""
        scales = units * _positive((outputs[..., :1] + outputs[..., 1 : 1 + self.dim]) * self.pace.sqrt() / 2)
        shape = self.shape(outputs[..., 1 + self.dim :] * self.pace)
        if isinstance(shape, LowRank) and self.dim > WIDEST_DENSE:
            return LowRank(shape.factor * scales[..., None], shape.noise * scales.square())
        return Full(shape.dense() * outer(scales))


class LowRankHead(DiagonalHead):
    """U Uᵀ plus a diagonal."""

    loadings: Tensor
    uniqueness: Tensor

    def __init__(self, dim: int, rank: int) -> None:
        super().__init__(dim, rank)
        rank = min(rank, dim)
        self.n_outputs += dim * (rank + 1)
        self.register_buffer("loadings", on_diagonal(_FIRST_LOADING, dim, rank))
        self.register_buffer("uniqueness", torch.ones(dim))
        self.uniqueness[:rank] = 1 - _FIRST_LOADING**2

    def start_at(self, correlation: Covariance) -> None:
        rank = self.loadings.shape[-1]
        if isinstance(correlation, LowRank):
            # Its factor's columns come in falling order of variance.
            kept = correlation.factor[:, :rank]
            self.loadings[:, : kept.shape[-1]] = kept
            self.uniqueness.copy_((correlation.variance - kept.square().sum(-1)).clamp_min(_LEAST_UNIQUENESS))
            return
        values, vectors = decompose(correlation.dense())
        rest = values[:-rank].mean() if rank < self.dim else values[0] / 2
        self.loadings.copy_(vectors[:, -rank:] * (values[-rank:] - rest).clamp_min(_LEAST_FACTOR_VARIANCE).sqrt())
        self.uniqueness.copy_((correlation.variance - self.loadings.square().sum(-1)).clamp_min(_LEAST_UNIQUENESS))

    def shape(self, outputs: Tensor) -> Covariance:
        change = outputs[..., self.dim :].unflatten(-1, self.loadings.shape) / self.dim**0.5
        loadings = self.loadings + change * self.uniqueness.sqrt()[:, None]
        return LowRank(loadings, self.uniqueness * _positive(outputs[..., : self.dim]))


class FullHead(DiagonalHead):
    """L M Mᵀ Lᵀ, with L the pooled Cholesky factor and M triangular with a positive diagonal."""

    factor: Tensor

    def __init__(self, dim: int, rank: int) -> None:
        super().__init__(dim, rank)
        self.n_outputs += dim * (dim + 1) // 2
        self.register_buffer("factor", on_diagonal(1, dim, dim))

    def start_at(self, correlation: Covariance) -> None:
        self.factor.copy_(portable(torch.linalg.cholesky, correlation.dense()))

    def shape(self, outputs: Tensor) -> Covariance:
        rows, columns = torch.tril_indices(self.dim, self.dim, -1, device=outputs.device)
        change = torch.diag_embed(_positive(outputs[..., : self.dim] / 2))
        # There are many of these entries, so each moves less.
        change[..., rows, columns] = outputs[..., self.dim :] / self.dim**0.5
        root = self.factor.to(change.dtype) @ change
        return Full(root @ root.mT)

    def outputs_toward(self, matrices: Tensor) -> Tensor:
        """The outputs that ``shape`` turns into ``matrices`` (..., d, d), to first order and up to their size."""
        half = torch.linalg.solve_triangular(self.factor, matrices, upper=False)
        whitened = torch.linalg.solve_triangular(self.factor, half.mT, upper=False)
        whitened = (whitened / diagonal(whitened).mean(-1)[..., None, None]).nan_to_num(0)
        rows, columns = torch.tril_indices(self.dim, self.dim, -1, device=matrices.device)
        return torch.cat([diagonal(whitened) - 1, whitened[..., rows, columns] * self.dim**0.5], -1)


HEADS = {"diagonal": DiagonalHead, "low_rank": LowRankHead, "full": FullHead}


class UncertaintyHead(nn.Module):
    """The covariance of the mean's error: a stored ``LowRank``, whose columns are scaled by ``width`` inputs."""

    centre: Tensor
    factor: Tensor
    noise: Tensor

    def __init__(self, width: int, dim: int, rank: int) -> None:
        super().__init__()
        self.overall = nn.Parameter(torch.zeros(width, 1))
        self.by_column = nn.Parameter(torch.zeros(width, dim))
        self.bias = nn.Parameter(torch.zeros(dim))
        self.register_buffer("centre", torch.zeros(width))
        self.register_buffer("factor", torch.zeros(dim, rank))
        self.register_buffer("noise", torch.ones(dim))

    @property
    def _gain(self) -> float:
        return _UNCERTAINTY_GAIN / max(len(self.centre), 1) ** 0.5

    def start_at(self, uncertainty: LowRank) -> None:
        """Make it the answer where the scales are 1."""
        self.factor.copy_(uncertainty.factor)
        self.noise.copy_(uncertainty.noise)

    @torch.no_grad()
    def set_slopes(self, centre: Tensor, overall: Tensor, by_column: Tensor) -> None:
        """Of the log variances on the inputs about their ``centre``."""
        self.centre.copy_(centre)
        self.overall.copy_(overall / (2 * self._gain))
        self.by_column.copy_(by_column / (2 * self._gain))

    @torch.no_grad()
    def recentre(self, inputs: Tensor) -> None:
        """Make the scales 1 on average over those ``inputs`` (T, width) and the columns."""
        self.centre.copy_(inputs.mean(0))
        self.bias.sub_(self.bias.mean())

    def log_scales(self, inputs: Tensor) -> Tensor:
        # Detached, so that the layers below do not bend to explain their own small errors in training.
        offsets = inputs.detach().to(self.centre.dtype) - self.centre
        return _bounded(self._gain * offsets @ (self.overall + self.by_column) + _UNCERTAINTY_GAIN * self.bias)

    def forward(self, inputs: Tensor) -> LowRank:
        scales = self.log_scales(inputs).exp()
        return LowRank(self.factor * scales[..., None], self.noise * scales.square())
