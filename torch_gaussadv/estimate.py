"""The result of every estimator."""

import copy
import enum
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from .common.linalg import leading_basis
from .gaussians.covariance import Covariance, Diagonal, Full, Identity
from .gaussians.gaussian import Gaussian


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
    _form: Covariance = field(default=None, repr=False)  # type: ignore[assignment]
    _span: Tensor | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self._form is None:
            object.__setattr__(self, "_form", Identity.like(self.mean).rounded(self.mean.dtype))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state if "_form" in state else vars(Estimate.from_stored(state)))

    @staticmethod
    def from_stored(tensors: Mapping[str, Any]) -> "Estimate":
        """The inverse of ``to_stored``. Release 0.1.0 pickled the same names."""
        fields = {name: tensor for name, tensor in tensors.items() if tensor is not None}
        if "_covariance" in fields:
            fields["_form"] = Full(fields.pop("_covariance"))
        elif "_variance" in fields:
            fields["_form"] = Diagonal(fields.pop("_variance").expand(fields["mean"].shape[-1]))
        return Estimate(**fields)

    def to_stored(self) -> dict[str, Tensor]:
        """Plain tensors by name."""
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        if isinstance(self._form, Diagonal):
            return tensors | {"_variance": self._form.variance}
        return tensors | {"_covariance": self._form.dense()}

    @property
    def gaussian(self) -> Gaussian[Covariance]:
        """The mean, and the covariance in its own form."""
        return Gaussian(self.mean, copy.copy(self._form))

    @property
    def variance(self) -> Tensor:
        """The diagonal of the covariance, (..., d)."""
        return self._form.variance.expand_as(self.mean)

    @property
    def covariance(self) -> Tensor:
        """(..., d, d), positive definite. A diagonal one is only built here."""
        return self._form.dense().expand(*self.mean.shape, self.mean.shape[-1])

    def distribution(self) -> Distribution:
        """A ``MultivariateNormal``, or an ``Independent`` ``Normal`` where the known covariance is diagonal."""
        return self.gaussian.distribution()

    def subspace(self) -> Tensor:
        """(..., d, d): the first ``rank`` columns are an orthonormal basis of the directions in which the samples
        vary, and the others are zero."""
        identity = torch.eye(self.mean.shape[-1], dtype=self.mean.dtype, device=self.mean.device)
        return leading_basis(identity if self._span is None else self._span, self.rank)
