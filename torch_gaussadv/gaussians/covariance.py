"""A covariance in each of its forms. The form knows how to whiten, solve and take its determinant."""

import abc
import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal

from ..common.labels import reorder
from ..common.linalg import diagonal, eye_like, log_determinant, outer, round_covariance, times, try_cholesky
from ..common.tensors import compact, portable
from ..common.tracing import cached, room_for
from ..common.trees import TensorTree
from .whitening import Whitening, whiten


@dataclass(eq=False)
class Covariance(TensorTree, abc.ABC):
    """A batch of positive definite d × d matrices. Methods on ``rows`` take and return shape (..., m, d)."""

    # Whether this is the form for wide rows, on which nothing of size d × d is built.
    is_wide: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def variance(self) -> Tensor:
        """The diagonal, (..., d)."""

    @abc.abstractmethod
    def dense(self) -> Tensor:
        """(..., d, d). Only here does a compact form build it."""

    @property
    @abc.abstractmethod
    def log_determinant(self) -> Tensor:
        """(...)."""

    @abc.abstractmethod
    def whiten(self, rows: Tensor) -> Tensor:
        """Map rows with this covariance to rows with the identity."""

    @abc.abstractmethod
    def restore(self, rows: Tensor) -> Tensor:
        """The inverse of ``whiten``."""

    @abc.abstractmethod
    def solve(self, rows: Tensor) -> Tensor:
        """Multiply each row by the inverse."""

    def __getstate__(self) -> dict[str, Any]:
        # A copy may be given other tensors, so it must not inherit their factors.
        return self._parts()

    def rounded(self, dtype: torch.dtype) -> "Covariance":
        """In ``dtype``, and still positive definite."""
        return Full(self.dense()).rounded(dtype)

    def distribution(self, mean: Tensor, validate: bool | None) -> Distribution:
        """The Gaussian of ``torch.distributions`` that suits this form."""
        return MultivariateNormal(mean, self.dense(), validate_args=validate)

    def factored(self) -> "Covariance":
        """The same, in a form whose own tensors leave nothing of size d × d to decompose."""
        return self

    def mahalanobis(self, rows: Tensor) -> Tensor:
        """The squared distance of each row from zero, (..., m)."""
        return self.whiten(rows).square().sum(-1)

    def along(self, rows: Tensor) -> Tensor:
        """The variance of the product with each row, (..., m)."""
        return (times(rows, self.dense()) * rows).sum(-1)

    def precision_among(self, columns: Tensor) -> Tensor:
        """The inverse's block (..., m, k, k) on each set of ``columns`` (..., m, k)."""
        cells = columns[..., :, None] * self.shape[-1] + columns[..., None, :]
        return take_entries(self._inverse().flatten(-2), cells, 3)

    def _inverse(self) -> Tensor:
        return Full(self.dense()).precision

    def complete(self, offsets: Tensor, observed: Tensor) -> "Completed":
        """From rows of mean zero, whose ``offsets`` are zero where they are not ``observed``."""
        conditioned = condition(self, offsets, observed)
        logarithm = self.log_determinant[..., None] + conditioned.precision.log_determinant
        return Completed(conditioned.rows, logarithm * observed.any(-1))

    @property
    def shape(self) -> torch.Size:
        """That of the dense matrix."""
        return torch.Size([*self.variance.shape, self.variance.shape[-1]])

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> torch.dtype:
        return self.variance.dtype

    @property
    def device(self) -> torch.device:
        return self.variance.device

    @property
    def repaired(self) -> Tensor:
        """Where this is not the matrix that was given, because that one was singular."""
        return self.variance.new_zeros((), dtype=torch.bool)

    def whiten_vector(self, x: Tensor) -> Tensor:
        return self.whiten(x[..., None, :])[..., 0, :]

    def restore_vector(self, x: Tensor) -> Tensor:
        return self.restore(x[..., None, :])[..., 0, :]

    def whiten_scatter(self, scatter: Tensor) -> Tensor:
        return self.whiten(self.whiten(scatter).mT)

    def restore_scatter(self, scatter: Tensor) -> Tensor:
        return self.restore(self.restore(scatter).mT)

    def expand(self, batch: Sequence[int]) -> Self:
        """With that batch shape on every tensor, as a view."""
        return self._map_with_axes(lambda x, axes: x.expand(*batch, *x.shape[x.ndim - axes :]))

    def select(self, columns: list[int]) -> Self:
        """Of those columns, in that order."""
        return self._map_with_axes(lambda x, axes: reorder(x, columns, axes))

    def compact(self) -> Self:
        """The inverse of ``expand``, up to axes of size 1."""
        return self._map_with_axes(compact)

    def _map_with_axes(self, function: Callable[[Tensor, int], Tensor]) -> Self:
        parts = {}
        for part in dataclasses.fields(self):
            value = getattr(self, part.name)
            nested = isinstance(value, Covariance)
            parts[part.name] = (
                value._map_with_axes(function) if nested else function(value, part.metadata["event_axes"])
            )
        return self._from_parts(parts)


@dataclass(eq=False)
class Diagonal(Covariance):
    """Independent columns, with variances ``entries`` (..., d)."""

    entries: Tensor = field(metadata={"event_axes": 1})

    @property
    def variance(self) -> Tensor:
        return self.entries

    def dense(self) -> Tensor:
        return torch.diag_embed(self.entries)

    @property
    def log_determinant(self) -> Tensor:
        return self.entries.log().sum(-1)

    def whiten(self, rows: Tensor) -> Tensor:
        return rows / self.entries.sqrt()[..., None, :]

    def restore(self, rows: Tensor) -> Tensor:
        return rows * self.entries.sqrt()[..., None, :]

    def solve(self, rows: Tensor) -> Tensor:
        return rows / self.entries[..., None, :]

    def along(self, rows: Tensor) -> Tensor:
        return self.restore(rows).square().sum(-1)

    def precision_among(self, columns: Tensor) -> Tensor:
        return torch.diag_embed(take_entries(self.entries, columns, 2).reciprocal())

    def complete(self, offsets: Tensor, observed: Tensor) -> "Completed":
        return Completed(offsets, (self.entries.log()[..., None, :] * observed).sum(-1))

    def rounded(self, dtype: torch.dtype) -> "Diagonal":
        return Diagonal(self.entries.to(dtype))

    def distribution(self, mean: Tensor, validate: bool | None) -> Distribution:
        return Independent(Normal(mean, self.entries.sqrt(), validate), 1, validate)


class Identity(Diagonal):
    """Unit variances, under which rows need no pass to be whitened."""

    @staticmethod
    def like(mean: Tensor) -> "Identity":
        return Identity(mean.new_ones(()).expand(mean.shape[-1]))

    def whiten(self, rows: Tensor) -> Tensor:
        return rows

    restore = solve = whiten

    def rounded(self, dtype: torch.dtype) -> Diagonal:
        return Diagonal(self.entries.new_ones((), dtype=dtype).expand_as(self.entries))


@dataclass(eq=False)
class Full(Covariance):
    """Any ``matrix`` (..., d, d). It is factored on first use and only once, however often it is asked."""

    matrix: Tensor = field(metadata={"event_axes": 2})

    @staticmethod
    def checked(matrix: Tensor, name: str = "covariance", *, validate: bool = True) -> "Full":
        """From a user's matrix: in the working precision, symmetric, and repaired where it is singular."""
        whitening, spectrum = whiten(matrix, name, validate)
        covariance = Full.whitened_by(whitening)
        covariance.spectrum = spectrum
        return covariance

    @staticmethod
    def whitened_by(whitening: Whitening) -> "Full":
        covariance = Full(whitening.covariance)
        covariance.whitening = whitening
        return covariance

    def scaled(self, factor: Tensor) -> "Full":
        """Times ``factor`` (...). One number leaves a whitening that has been found as good as it was."""
        if factor.ndim or "whitening" not in vars(self):
            return Full(self.matrix * factor[..., None, None])
        old, root = self.whitening, factor.sqrt()
        return Full.whitened_by(Whitening(old.covariance * factor, old.matrix / root, old.inverse * root, old.repaired))

    @cached
    def whitening(self) -> Whitening:
        whitening, self.spectrum = whiten(self.matrix, "covariance", validate=False)
        return whitening

    @cached
    def spectrum(self) -> tuple[Tensor, Tensor]:
        """The eigenvalues and eigenvectors of the correlation matrix, without gradient."""
        self.whitening, spectrum = whiten(self.matrix, "covariance", validate=False)
        return spectrum

    @cached
    def _cholesky(self) -> tuple[Tensor, Tensor]:
        return try_cholesky(self.matrix)

    @property
    def factor(self) -> Tensor:
        """The Cholesky factor, or the identity where the matrix is not ``definite``."""
        return self._cholesky[0]

    @property
    def definite(self) -> Tensor:
        return self._cholesky[1]

    @cached
    def precision(self) -> Tensor:
        return portable(torch.cholesky_inverse, self.factor).mT

    @property
    def repaired(self) -> Tensor:
        return self.whitening.repaired

    @property
    def variance(self) -> Tensor:
        return diagonal(self.matrix)

    def dense(self) -> Tensor:
        return self.matrix

    @property
    def log_determinant(self) -> Tensor:
        return log_determinant(self.factor)

    def whiten(self, rows: Tensor) -> Tensor:
        return times(rows, self.whitening.matrix.mT)

    def restore(self, rows: Tensor) -> Tensor:
        return times(rows, self.whitening.inverse.mT)

    def solve(self, rows: Tensor) -> Tensor:
        return times(rows, self.precision)

    def _inverse(self) -> Tensor:
        return self.precision

    def rounded(self, dtype: torch.dtype) -> "Full":
        return Full(round_covariance(self.matrix, dtype))

    def factored(self) -> "Factored":
        return Factored(self.factor, self.precision)

    def mahalanobis(self, rows: Tensor) -> Tensor:
        if "whitening" in vars(self):
            return super().mahalanobis(rows)
        return _divide(rows, self.factor).square().sum(-1)


@dataclass(eq=False)
class Factored(Covariance):
    """A matrix as its Cholesky ``factor`` and its ``precision``, (..., d, d) each."""

    factor: Tensor = field(metadata={"event_axes": 2})
    precision: Tensor = field(metadata={"event_axes": 2})

    @property
    def variance(self) -> Tensor:
        return self.factor.square().sum(-1)

    def dense(self) -> Tensor:
        return self.factor @ self.factor.mT

    @property
    def log_determinant(self) -> Tensor:
        return log_determinant(self.factor)

    def whiten(self, rows: Tensor) -> Tensor:
        return _divide(rows, self.factor)

    def restore(self, rows: Tensor) -> Tensor:
        return times(rows, self.factor.mT)

    def solve(self, rows: Tensor) -> Tensor:
        return times(rows, self.precision)

    def _inverse(self) -> Tensor:
        return self.precision


def _divide(rows: Tensor, factor: Tensor) -> Tensor:
    """Each row times the inverse of a lower triangular ``factor``."""
    return torch.linalg.solve_triangular(factor.mT, rows, upper=True, left=False)


class Completed(NamedTuple):
    """``rows`` with each missing cell at its expectation, and the ``log_determinant`` (..., m) of the observed part."""

    rows: Tensor
    log_determinant: Tensor


class Conditioned(NamedTuple):
    """Completed ``rows`` (..., m, d), and the conditional ``precision`` (..., m, k, k) of their missing ``columns``.

    Rows with fewer than k missing cells are padded with independent columns, whose indices are d and above.
    """

    rows: Tensor
    columns: Tensor
    precision: Full


def take_entries(vectors: Tensor, index: Tensor, event_axes: int) -> Tensor:
    """Of ``vectors`` (..., d), at an ``index`` that has that many axes after the batch axes, which broadcast."""
    batch = torch.broadcast_shapes(vectors.shape[:-1], index.shape[:-event_axes])
    entries = vectors.expand(*batch, -1).gather(-1, index.flatten(-event_axes).expand(*batch, -1))
    return entries.unflatten(-1, index.shape[-event_axes:])


def take_columns(rows: Tensor, columns: Tensor) -> Tensor:
    """Those ``columns`` (..., m, k) of ``rows`` (..., r, d), as (..., m, k, r)."""
    *batch, rank, dim = rows.shape
    # One list of all problems' columns, since whole columns are copied far faster than single entries.
    starts = dim * torch.arange(math.prod(batch), device=rows.device).view(*batch, 1, 1)
    index = starts + columns
    return rows.mT.flatten(end_dim=-2).index_select(0, index.flatten()).view(*index.shape, rank)


class Gaps(NamedTuple):
    """Each row's missing ``columns`` (..., k), padded with observed ones to one length, and which are ``missing``."""

    columns: Tensor
    missing: Tensor

    @staticmethod
    def of(observed: Tensor) -> "Gaps":
        """This waits for the device."""
        most = room_for((~observed).sum(-1), observed.shape[-1])
        missing, columns = (~observed).float().topk(most, sorted=False)
        return Gaps(columns, missing > 0)

    @staticmethod
    def to_fill(observed: Tensor) -> "Gaps":
        """A row with nothing observed is its mean, and need not widen the others' systems."""
        return Gaps.of(observed | ~observed.any(-1, keepdim=True))


def condition(covariance: Covariance, offsets: Tensor, observed: Tensor | Gaps) -> Conditioned:
    """Through the precision P: the missing part has covariance P_mm⁻¹ and mean −P_mm⁻¹ P_mo x_o."""
    columns, missing = observed if isinstance(observed, Gaps) else Gaps.to_fill(observed)
    among = covariance.precision_among(columns)
    block = Full(among.where(outer(missing), eye_like(among)))
    solved = covariance.solve(offsets)
    columns = columns.expand(*solved.shape[:-1], -1)
    shift = portable(torch.cholesky_solve, (solved.gather(-1, columns) * missing)[..., None], block.factor)[..., 0]
    padding = solved.shape[-1] + torch.arange(columns.shape[-1], device=solved.device)
    return Conditioned(
        offsets.expand_as(solved).scatter_add(-1, columns, -shift), columns.where(missing, padding), block
    )
