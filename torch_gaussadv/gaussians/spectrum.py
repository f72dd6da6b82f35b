"""A covariance as its eigendecomposition, so that a batch can share the eigenvectors and differ in the eigenvalues."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..common.linalg import compose, matvec, square_roots, times
from ..common.tracing import cached, is_recorded
from .covariance import Covariance, Full, take_columns
from .whitening import Whitening


@dataclass(eq=False)
class Spectrum(Covariance):
    """Orthonormal ``vectors`` (..., d, d) as columns, with the variances ``values`` (..., d) along them."""

    vectors: Tensor = field(metadata={"event_axes": 2})
    values: Tensor = field(metadata={"event_axes": 1})

    def _scale(self, rows: Tensor, factors: Tensor) -> Tensor:
        return times(times(rows, self.vectors) * factors[..., None, :], self.vectors.mT)

    @staticmethod
    def _are_few(rows: Tensor) -> bool:
        """Otherwise building a root takes fewer products than it saves. A graph serves any number of rows."""
        return is_recorded() or rows.shape[-2] < rows.shape[-1]

    @cached
    def _root(self) -> Tensor:
        return compose(self.vectors, self.values.sqrt())

    @cached
    def _inverse_root(self) -> Tensor:
        return compose(self.vectors, self.values.rsqrt())

    @property
    def variance(self) -> Tensor:
        return matvec(self.vectors.square(), self.values)

    @property
    def shape(self) -> torch.Size:
        return torch.broadcast_shapes(self.vectors.shape, (*self.values.shape, 1))

    def dense(self) -> Tensor:
        return compose(self.vectors, self.values)

    @property
    def log_determinant(self) -> Tensor:
        return self.values.log().sum(-1)

    def whiten(self, rows: Tensor) -> Tensor:
        return self._scale(rows, self.values.rsqrt()) if self._are_few(rows) else times(rows, self._inverse_root)

    def restore(self, rows: Tensor) -> Tensor:
        return self._scale(rows, self.values.sqrt()) if self._are_few(rows) else times(rows, self._root)

    def solve(self, rows: Tensor) -> Tensor:
        return self._scale(rows, 1 / self.values)

    def mahalanobis(self, rows: Tensor) -> Tensor:
        return matvec(times(rows, self.vectors).square(), 1 / self.values)

    def precision_among(self, columns: Tensor) -> Tensor:
        own = take_columns(self.vectors.mT, columns)
        return (own / self.values[..., None, None, :]) @ own.mT

    def select(self, columns: list[int]) -> "Spectrum":
        return Spectrum(self.vectors[..., columns, :], self.values)

    def rounded(self, dtype: torch.dtype) -> "Spectrum":
        return Spectrum(self.vectors.to(dtype), self.values.to(dtype))


def with_symmetric_root(matrix: Tensor, values: Tensor, vectors: Tensor) -> Covariance:
    """A ``matrix`` whose decomposition was made without gradient. It whitens by its symmetric root."""
    if not matrix.requires_grad:
        return Spectrum(vectors, values)
    root, inverse_root = square_roots(matrix, values, vectors)
    return Full.whitened_by(Whitening(matrix, inverse_root, root, values.new_zeros((), dtype=torch.bool)))
