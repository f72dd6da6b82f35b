"""Covariances that are a simpler one plus a few directions. Nothing here builds d × d, except ``dense``."""

import abc
import math
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, LowRankMultivariateNormal, MultivariateNormal, constraints

from ..common.labels import row_labels
from ..common.linalg import decompose, eye_like, outer, round_covariance, square_roots
from ..common.linalg import diagonal as diagonal_of
from ..common.tensor_like import ActsAsTensor
from ..common.tensors import as_tensor, compact, portable, precise, read_aligned
from ..common.tracing import cached
from .covariance import Completed, Covariance, Diagonal, Full, take_columns, take_entries
from .gaussian import Gaussian
from .spectrum import Spectrum

# Up to this many columns, groups and predictors hand over matrices. Past it, those that can hand over a LowRank.
WIDEST_DENSE = 256


class _PlusFactor(Covariance):
    """A base plus ``factor`` @ ``factor``ᵀ, by Woodbury's identity."""

    is_wide = True
    factor: Tensor

    @property
    @abc.abstractmethod
    def _base(self) -> Covariance: ...

    @cached
    def _directions(self) -> Tensor:
        """Uᵀ, (..., r, d)."""
        return self._base.whiten(self.factor.mT)

    @cached
    def _capacitance(self) -> Full:
        gram = self._directions @ self._directions.mT
        return Full(gram + eye_like(gram))

    @cached
    def _downdate(self) -> Tensor:
        """(..., r, d), rows whose scatter is what the factor takes from the base's precision."""
        return torch.linalg.solve_triangular(self._capacitance.factor, self._base.solve(self.factor.mT), upper=False)

    @cached
    def _roots(self) -> tuple[Tensor, Tensor]:
        """The matrices M with (I + U Uᵀ)^(−1/2) = I + U M Uᵀ, and with the same for the power 1/2."""
        matrix = self._capacitance.matrix
        values, vectors = decompose(matrix.detach())
        root, inverse_root = square_roots(matrix, values.clamp_min(1), vectors)
        stretch = Full(root + eye_like(root)).precision
        return -inverse_root @ stretch, stretch

    @property
    def variance(self) -> Tensor:
        return self._base.variance + self.factor.square().sum(-1)

    @property
    def shape(self) -> torch.Size:
        # Without summing the variances, which for wide rows costs as much as a whitening.
        *batch, dim = torch.broadcast_shapes(self._base.shape[:-1], self.factor.shape[:-1])
        return torch.Size([*batch, dim, dim])

    def dense(self) -> Tensor:
        matrix = self._base.dense() + self.factor @ self.factor.mT
        return round_covariance(matrix, matrix.dtype)

    @property
    def log_determinant(self) -> Tensor:
        return self._base.log_determinant + self._capacitance.log_determinant

    def _mix(self, rows: Tensor, inner: Tensor) -> Tensor:
        return rows + (rows @ self._directions.mT @ inner) @ self._directions

    def whiten(self, rows: Tensor) -> Tensor:
        shrink, _ = self._roots
        return self._mix(self._base.whiten(rows), shrink)

    def restore(self, rows: Tensor) -> Tensor:
        _, stretch = self._roots
        return self._base.restore(self._mix(rows, stretch))

    def solve(self, rows: Tensor) -> Tensor:
        return self._base.solve(rows) - rows @ self._downdate.mT @ self._downdate

    def precision_among(self, columns: Tensor) -> Tensor:
        lost = take_columns(self._downdate, columns)
        return self._base.precision_among(columns) - lost @ lost.mT

    def mahalanobis(self, rows: Tensor) -> Tensor:
        z = self._base.whiten(rows)
        # The norm of what is left, and not a difference of norms, which would cancel for a dominant factor.
        weights = self._capacitance.solve(z @ self._directions.mT)
        return (z - weights @ self._directions).square().sum(-1) + weights.square().sum(-1)

    def along(self, rows: Tensor) -> Tensor:
        return self._base.along(rows) + (rows @ self.factor).square().sum(-1)

    def with_rank(self, rank: int) -> Self:
        """The same matrix, with its factor padded to that many columns."""
        factor = torch.nn.functional.pad(self.factor, (0, rank - self.factor.shape[-1]))
        return self._from_parts(self._parts() | {"factor": factor})

    def _factors(self, scale: Tensor, factor: Tensor) -> Tensor:
        return join_factors(self.factor * scale[..., None], factor)


def join_factors(*factors: Tensor) -> Tensor:
    """The factor of the sum."""
    batch = torch.broadcast_shapes(*(factor.shape[:-2] for factor in factors))
    # With each column contiguous, as they are whitened like rows.
    return torch.cat([factor.mT.expand(*batch, -1, -1) for factor in factors], -2).mT


@dataclass(eq=False, init=False)
class LowRank(_PlusFactor, ActsAsTensor):
    """``factor @ factor.mT + diag(diagonal)``, from shapes (..., d, r) and (..., d).

    The estimators work with it as it is. Any other torch operation sees the dense matrix.

    With it as advice, ``Estimate.gaussian`` and ``optimize`` give a ``LowRank`` too where the rows are wide, or where d
    ≥ 64 and n ≤ d/4. There is no limit on d as long as n ≤ d − 3.
    """

    factor: Tensor = field(metadata={"event_axes": 2})
    noise: Tensor = field(metadata={"event_axes": 1})

    def __init__(self, factor: Any, diagonal: Any) -> None:
        self.factor = as_tensor(factor, "factor")
        self.noise = read_aligned(diagonal, "diagonal", row_labels(factor))
        if self.factor.ndim < 2 or self.factor.shape[-2:-1] != self.noise.shape[-1:]:
            raise ValueError(
                "LowRank takes a factor of shape (..., d, r) and a diagonal of shape (..., d), not "
                f"{tuple(self.factor.shape)} and {tuple(self.noise.shape)}"
            )

    @staticmethod
    def of_matrix(covariance: Full) -> "LowRank":
        """The same matrix, with a factor of d columns."""
        # The matrix exceeds the diagonal of its conditional variances over d, so half of that can be split off.
        noise = 1 / (2 * covariance.shape[-1] * diagonal_of(covariance.precision))
        return LowRank(Full(covariance.matrix - torch.diag_embed(noise)).factor, noise)

    @property
    def diagonal(self) -> Tensor:
        return self._also_a_method(self.noise, "diagonal")

    @property
    def _base(self) -> Covariance:
        return Diagonal(self.noise)

    def updated(self, scale: Tensor, factor: Tensor) -> "LowRank":
        return LowRank(self._factors(scale, factor), self.noise * scale.square())

    def select(self, columns: list[int]) -> Self:
        return type(self)(self.factor[..., columns, :], self.noise[..., columns])

    def rounded(self, dtype: torch.dtype) -> "LowRank":
        return LowRank(self.factor.to(dtype), self.noise.to(dtype).clamp_min(torch.finfo(dtype).tiny))

    def distribution(self, mean: Tensor, validate: bool | None) -> Distribution:
        if self.factor.shape[-1] == 0:
            return self._base.distribution(mean, validate)
        return LowRankGaussian(mean, self.factor, self.noise, validate_args=validate)

    def complete(self, offsets: Tensor, observed: Tensor) -> Completed:
        weighted = (observed / self.noise[..., None, :])[..., None] * self.factor[..., None, :, :]
        gram = weighted.mT @ self.factor[..., None, :, :]
        capacitance = Full(gram + eye_like(gram))
        latent = capacitance.solve(offsets[..., None, :] @ weighted)[..., 0, :]
        logarithm = self._base.complete(offsets, observed).log_determinant + capacitance.log_determinant
        return Completed(offsets.where(observed, latent @ self.factor.mT), logarithm)


@dataclass(eq=False)
class Rescaled(Covariance):
    """diag(``scale``) ``base`` diag(``scale``)."""

    base: Covariance
    scale: Tensor

    @property
    def variance(self) -> Tensor:
        return self.base.variance * self.scale.square()

    @property
    def shape(self) -> torch.Size:
        return torch.broadcast_shapes(self.base.shape, (*self.scale.shape, 1))

    def dense(self) -> Tensor:
        return self.base.dense() * outer(self.scale)

    @property
    def log_determinant(self) -> Tensor:
        return self.base.log_determinant + 2 * self.scale.log().sum(-1)

    def whiten(self, rows: Tensor) -> Tensor:
        return self.base.whiten(rows / self.scale[..., None, :])

    def restore(self, rows: Tensor) -> Tensor:
        return self.base.restore(rows) * self.scale[..., None, :]

    def solve(self, rows: Tensor) -> Tensor:
        return self.base.solve(rows / self.scale[..., None, :]) / self.scale[..., None, :]

    def precision_among(self, columns: Tensor) -> Tensor:
        return self.base.precision_among(columns) / outer(take_entries(self.scale, columns, 2))


@dataclass(eq=False)
class Updated(_PlusFactor):
    """A ``base``, which a batch can share, with its columns scaled by ``scale`` (..., d), plus ``factor``'s."""

    base: Covariance = field(metadata={"event_axes": 2})
    scale: Tensor = field(metadata={"event_axes": 1})
    factor: Tensor = field(metadata={"event_axes": 2})

    @property
    def _base(self) -> Covariance:
        return Rescaled(self.base, self.scale)

    def updated(self, scale: Tensor, factor: Tensor) -> Self:
        return type(self)(self.base, self.scale * scale, self._factors(scale, factor))

    def select(self, columns: list[int]) -> Self:
        return type(self)(self.base.select(columns), self.scale[..., columns], self.factor[..., columns, :])

    def factored(self) -> "Updated":
        return Updated(self.base.factored(), self.scale, self.factor)

    def rounded(self, dtype: torch.dtype) -> Covariance:
        return Updated(self.base.rounded(dtype), self.scale.to(dtype), self.factor.to(dtype))

    def distribution(self, mean: Tensor, validate: bool | None) -> Distribution:
        return LazyGaussian(mean, self)


def independent_columns(variances: Tensor) -> LowRank:
    return LowRank(variances.new_zeros(*variances.shape, 0), variances)


def update(covariance: Covariance, scale: Tensor, factor: Tensor | None = None) -> LowRank | Updated:
    """diag(``scale``) ``covariance`` diag(``scale``) + ``factor`` @ ``factor``ᵀ, in the form for wide rows."""
    factor = scale.new_zeros(covariance.shape[-1], 0) if factor is None else factor
    scale = scale.expand(*scale.shape[:-1], covariance.shape[-1])
    if isinstance(covariance, LowRank | Updated):
        return covariance.updated(scale, factor)
    if isinstance(covariance, Rescaled):
        return update(covariance.base, covariance.scale * scale, factor)
    if isinstance(covariance, Full | Spectrum):
        return Updated(covariance, scale, factor)
    return LowRank(factor, covariance.variance * scale.square())


def _precise_log_prob(mean: Tensor, covariance: Covariance, value: Tensor) -> Tensor:
    gaussian = Gaussian(mean, covariance).map(precise)
    return gaussian.log_prob(precise(value)[..., None, :])[..., 0].to(mean.dtype)


class LowRankGaussian(LowRankMultivariateNormal):
    """Torch's own takes a distance as the difference of two large ones, which a small diagonal leaves no digit of."""

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        return _precise_log_prob(self.loc, LowRank(compact(self.cov_factor, 2), compact(self.cov_diag, 1)), value)


class LazyGaussian(MultivariateNormal):
    """A ``MultivariateNormal`` that scores and draws through a compact covariance, and is dense only on request."""

    arg_constraints = {"loc": constraints.real_vector}

    def __init__(self, loc: Tensor, covariance: Covariance) -> None:
        self._covariance = covariance
        self.loc = loc
        Distribution.__init__(self, loc.shape[:-1], loc.shape[-1:], validate_args=False)

    def __getattr__(self, name: str) -> Tensor:
        # The base class builds all its matrices from this one.
        if name != "_unbroadcasted_scale_tril":
            raise AttributeError(name)
        return portable(torch.linalg.cholesky, self._covariance.dense())

    @property
    def variance(self) -> Tensor:
        return self._covariance.variance.expand_as(self.loc)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "LazyGaussian":
        return LazyGaussian(self.loc.expand(*batch_shape, -1), self._covariance)

    def log_prob(self, value: Tensor) -> Tensor:
        return _precise_log_prob(self.loc, self._covariance, value)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        noise = torch.randn(self._extended_shape(sample_shape), dtype=self.loc.dtype, device=self.loc.device)
        return self.loc + self._covariance.map(precise).restore_vector(precise(noise)).to(self.loc.dtype)


def low_rank_or_matrix(covariance: Covariance) -> LowRank | Tensor:
    """The two forms in which ``Advice`` holds a covariance."""
    return covariance if isinstance(covariance, LowRank) else covariance.dense()


def scaled(covariance: Covariance, factor: Tensor) -> Covariance:
    """``covariance`` times ``factor`` (...), in the same form."""
    if isinstance(covariance, Full):
        return covariance.scaled(factor)
    if isinstance(covariance, Diagonal):
        return Diagonal(covariance.entries * factor[..., None])
    return update(covariance, factor.sqrt()[..., None])


def floored(covariance: Covariance, floor: float) -> Covariance:
    """Plus ``floor`` times the identity, so that no direction has less variance."""
    if floor is None or getattr(floor, "ndim", 0) > 0 or not 0 <= floor < math.inf:
        raise ValueError(f"floor must be one finite variance of at least 0, not {floor}")
    if floor == 0:
        return covariance
    if isinstance(covariance, Diagonal):
        return Diagonal(covariance.entries + floor)
    if isinstance(covariance, LowRank):
        return LowRank(covariance.factor, covariance.noise + floor)
    matrix = covariance.dense()
    return Full(matrix + floor * eye_like(matrix))


def mixed(first: Covariance, second: Covariance, share: Tensor) -> Covariance:
    """The average that gives ``second`` that ``share`` (...)."""
    weight = share[..., None, None]
    if not (isinstance(first, LowRank) and isinstance(second, LowRank)):
        return Full(torch.lerp(first.dense(), second.dense(), weight))
    # Never quite zero, where the root has no gradient.
    least = torch.finfo(share.dtype).eps ** 2
    factors = first.factor * (1 - weight).clamp_min(least).sqrt(), second.factor * weight.clamp_min(least).sqrt()
    return LowRank(join_factors(*factors), torch.lerp(first.noise, second.noise, share[..., None]))


def averaged(covariance: Covariance) -> Covariance:
    """The average over the last batch axis."""
    *batch, count, dim, _ = covariance.shape
    if not isinstance(covariance, LowRank):
        return Full(covariance.dense().mean(-3))
    each = covariance.expand((*batch, count))
    factor = each.factor.movedim(-3, -2).flatten(-2) / count**0.5
    average = LowRank(factor, each.noise.mean(-2))
    return average if factor.shape[-1] < dim else Full(average.dense())
