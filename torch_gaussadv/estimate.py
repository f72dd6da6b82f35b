"""The result of every estimator."""

import enum
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal

from .common.linalg import leading_basis
from .common.tensors import constant


class Outcome(enum.IntEnum):
    """What became of the advice. ``Estimate.outcome`` holds one code per problem."""

    ACCEPTED = 0
    """The advice itself is certified to be within ε of the truth."""
    REFINED = 1
    """The advice shaped the estimate, but is not certified itself."""
    DISCARDED = 2
    """The estimate is the empirical one, or next to it."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """A Gaussian for each problem of a batch, with what is certified about it.

    Each bound holds with probability 1 − δ for independent Gaussian rows, and carries no gradient.

    Attributes:
        mean: (..., d).
        tv_bound: (...), on the total variation between this Gaussian and the truth; 1 where nothing can be said.
        advice_tv_bound: (...), on the total variation between the advice and the truth.
        l1_bound: (...), on the advice's ℓ1 error in whitened coordinates; ∞ where nothing can be said.
        outcome: (...), ``Outcome`` codes.
        n_samples: (...), the samples used.
        rank: (...), d, or less where many samples all lie in a subspace.
    """

    mean: Tensor
    tv_bound: Tensor
    advice_tv_bound: Tensor
    l1_bound: Tensor
    outcome: Tensor
    n_samples: Tensor
    rank: Tensor
    _covariance: Tensor | None = field(default=None, repr=False)
    _variance: Tensor | None = field(default=None, repr=False)
    _span: Tensor | None = field(default=None, repr=False)

    @property
    def variance(self) -> Tensor:
        """The diagonal of the covariance, (..., d)."""
        if self._covariance is not None:
            return self.covariance.diagonal(dim1=-2, dim2=-1)
        return (constant(1, self.mean) if self._variance is None else self._variance).expand_as(self.mean)

    @property
    def covariance(self) -> Tensor:
        """(..., d, d), positive definite. A diagonal one is only built here."""
        shape = (*self.mean.shape, self.mean.shape[-1])
        if self._covariance is not None:
            return self._covariance.expand(shape)
        variance = constant(1, self.mean) if self._variance is None else self._variance
        return torch.diag_embed(variance.expand(shape[-1])).expand(shape)

    def distribution(self) -> Distribution:
        """A ``MultivariateNormal``, or an ``Independent`` ``Normal`` where the known covariance is diagonal."""
        # Torch's own validation cannot handle an empty batch.
        validate = None if self.mean.numel() else False
        if self._covariance is None:
            return Independent(Normal(self.mean, self.variance.sqrt(), validate), 1, validate)
        return MultivariateNormal(self.mean, self.covariance, validate_args=validate)

    def subspace(self) -> Tensor:
        """(..., d, d): the first ``rank`` columns are an orthonormal basis of the directions in which the samples
        vary, and the others are zero."""
        identity = torch.eye(self.mean.shape[-1], dtype=self.mean.dtype, device=self.mean.device)
        return leading_basis(identity if self._span is None else self._span, self.rank)
