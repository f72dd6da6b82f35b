"""The one type for a Gaussian inside the library. Unlike a user's ``Advice``, it has no optional part."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..common.checks import require_covariance_dim
from ..common.tracing import cached
from .covariance import Covariance, Full, Identity

Form = TypeVar("Form", bound=Covariance, covariant=True)


@dataclass(frozen=True, eq=False)
class Gaussian(Generic[Form]):
    """A ``mean`` (..., d) and a ``covariance`` in any form. Their batch axes broadcast."""

    mean: Tensor
    covariance: Form

    @staticmethod
    def of(pair: Iterable[Any]) -> "Gaussian[Covariance]":
        """From ``Advice`` or another pair of a mean and a covariance, where no covariance means the identity."""
        mean, covariance = pair
        if isinstance(covariance, Covariance):
            return Gaussian(mean, covariance)
        return Gaussian(mean, Identity.like(mean) if covariance is None else Full(covariance))

    def map(self, function: Callable[[Tensor], Tensor]) -> "Gaussian[Form]":
        """The same form, with ``function`` applied to each tensor."""
        return Gaussian(function(self.mean), self.covariance.map(function))

    def reordered(self, order: list[int] | None) -> "Gaussian[Form]":
        """With the columns in that order."""
        return self if order is None else Gaussian(self.mean[..., order], self.covariance.select(order))

    @cached
    def dense_form(self) -> Full:
        """The covariance as a matrix, which is built and factored once."""
        if isinstance(self.covariance, Full):
            return self.covariance
        require_covariance_dim(self.mean.shape[-1])
        return Full(self.covariance.dense())

    def full(self) -> "Gaussian[Full]":
        return Gaussian(self.mean, self.dense_form)

    def rounded(self, dtype: torch.dtype) -> "Gaussian[Covariance]":
        return Gaussian(self.mean.to(dtype), self.covariance.rounded(dtype))

    def log_prob(self, rows: Tensor) -> Tensor:
        """(..., m, d) → (..., m)."""
        distances = self.covariance.mahalanobis(rows - self.mean[..., None, :])
        return -(distances + self.covariance.log_determinant[..., None] + rows.shape[-1] * math.log(math.tau)) / 2

    def distribution(self) -> Distribution:
        # Torch's own validation cannot handle an empty batch.
        return self.covariance.distribution(self.mean, None if self.mean.numel() else False)
