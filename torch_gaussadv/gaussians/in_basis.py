"""Covariances that differ from a multiple of another one only along a few of its whitened directions.

A calibrated fit has this form. The directions are the same for every group, so each group's own algebra is b × b.
"""

import functools
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..common.linalg import diagonal, eye_like, times
from .covariance import Completed, Covariance, Full, take_columns
from .low_rank import LowRank, Updated, update

# A semidefinite matrix is raised by this power of the rounding error, to have a factor.
_JITTER_POWER = 0.6


def root_rows(matrix: Tensor) -> Tensor:
    """Rows whose scatter is ``matrix``, in whitened coordinates."""
    jitter = torch.finfo(matrix.dtype).eps ** _JITTER_POWER * (1 + diagonal(matrix).detach().amax(-1))
    return Full(matrix + jitter[..., None, None] * eye_like(matrix)).factor.mT


@dataclass(eq=False)
class InBasis(Covariance):
    """With ``base`` whitened: ``rest`` (...) times I, plus ``block`` (..., b, b) on an orthonormal ``basis`` (b, d).

    ``directions`` are that basis in the columns' units.
    """

    base: Covariance = field(metadata={"event_axes": 2})
    basis: Tensor = field(metadata={"event_axes": 2})
    directions: Tensor = field(metadata={"event_axes": 2})
    block: Tensor = field(metadata={"event_axes": 2})
    rest: Tensor = field(metadata={"event_axes": 0})

    @property
    def _rest(self) -> Tensor:
        return self.rest[..., None, None]

    @functools.cached_property
    def _inner(self) -> Full:
        """The covariance of the coordinates along the basis."""
        return Full(self.block.addcmul(self._rest, eye_like(self.block)))

    @functools.cached_property
    def _duals(self) -> Tensor:
        """A row's products with these are its coordinates along the basis."""
        return self.base.solve(self.directions)

    @functools.cached_property
    def _precision_change(self) -> Tensor:
        """On those coordinates, from that of ``rest`` times the base."""
        return self._inner.precision - eye_like(self.block) / self._rest

    @property
    def shape(self) -> torch.Size:
        *batch, dim, _ = self.base.shape
        return torch.Size([*torch.broadcast_shapes(batch, self.rest.shape), dim, dim])

    @property
    def variance(self) -> Tensor:
        in_block = (times(self.block, self.directions) * self.directions).sum(-2)
        return in_block.addcmul(self.rest[..., None], self.base.variance)

    def dense(self) -> Tensor:
        return times(times(self.block, self.directions).mT, self.directions).addcmul(self._rest, self.base.dense())

    @property
    def log_determinant(self) -> Tensor:
        size, dim = self.basis.shape
        return self.base.log_determinant + self._inner.log_determinant + (dim - size) * self.rest.log()

    def _coordinates(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rows as the base whitens them, their coordinates along the basis, and those as the block whitens them."""
        whitened = self.base.whiten(rows)
        seen = whitened @ self.basis.mT
        return whitened, seen, torch.linalg.solve_triangular(self._inner.factor.mT, seen, upper=True, left=False)

    def gram(self, sets: Tensor) -> Tensor:
        """(..., k, m, m), the products of the whitened rows within each of the ``sets`` (..., k, m, d)."""
        parts = (x.unflatten(-2, sets.shape[-3:-1]) for x in self._coordinates(sets.flatten(-3, -2)))
        whole, seen, inside = (x @ x.mT for x in parts)
        return inside.addcdiv(whole - seen, self._rest[..., None])

    def whiten(self, rows: Tensor) -> Tensor:
        whitened, seen, inside = self._coordinates(rows)
        outside = self._rest.rsqrt()
        return whitened * outside - (seen * outside - inside) @ self.basis

    def restore(self, rows: Tensor) -> Tensor:
        seen, outside = rows @ self.basis.mT, self._rest.sqrt()
        return self.base.restore((seen @ self._inner.factor.mT - seen * outside) @ self.basis + rows * outside)

    def solve(self, rows: Tensor) -> Tensor:
        change = times(times(rows, self._duals.mT) @ self._precision_change, self._duals)
        return change.addcdiv(self.base.solve(rows), self._rest)

    def precision_among(self, columns: Tensor) -> Tensor:
        duals = take_columns(self._duals, columns)
        changed = (duals.flatten(-3, -2) @ self._precision_change).unflatten(-2, columns.shape[-2:])
        return (changed @ duals.mT).addcdiv(self.base.precision_among(columns), self._rest[..., None])


class UpdatedInBasis(Updated):
    """It leaves the library as a plain update of the advice, with the block as further columns of its factor."""

    base: InBasis

    @functools.cached_property
    def _plain(self) -> LowRank | Updated:
        base = self.base
        factor = times(root_rows(base.block), base.directions).mT
        return update(base.base, base.rest.sqrt()[..., None], factor).updated(self.scale, self.factor)

    def rounded(self, dtype: torch.dtype) -> Covariance:
        return self._plain.rounded(dtype)

    def complete(self, offsets: Tensor, observed: Tensor) -> Completed:
        if isinstance(self.base.base, LowRank):
            # That form fills a row in at a cost that does not grow with its missing cells.
            return self._plain.complete(offsets, observed)
        return super().complete(offsets, observed)
