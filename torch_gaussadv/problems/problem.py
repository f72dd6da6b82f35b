"""What the mean and the covariance problem share: options, input checks, and the steps that ``learn`` calls."""

import abc
import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..advice import Trust
from ..common.checks import require, require_finite
from ..common.tensors import as_tensor, wide_dtype
from ..estimate import Estimate, Outcome
from ..moments import Moments
from .arguments import require_fit
from .options import Options

# The advice counts as discarded when it replaced less than this share of the sampling noise.
_LEAST_SHRINKAGE = 0.1


class Candidate(NamedTuple):
    """A Gaussian in the working precision. ``None`` stands for the part that the problem does not learn."""

    mean: Tensor | None
    covariance: Tensor | None


class Problem(abc.ABC):
    """Advice that has been checked and placed on the samples' device, with the pure steps of one estimator."""

    advice: Candidate

    def __init__(self, options: Options, trust: Trust | None, device: torch.device) -> None:
        self.options, self.device = options, device
        self._shapes: dict[str, tuple[torch.Size, int]] = {}
        self.worth: dict[str, Tensor | None] = dict.fromkeys(Trust._fields)
        if trust is not None:
            for name, value in zip(Trust._fields, trust, strict=True):
                self.worth[name] = given = self._read_number(value, f"trust.{name}")
                if options.validate:
                    require(given >= 0, f"trust.{name} must be at least 0, but is negative or NaN{{}}")
                    require(given.isfinite() | (name != "evidence"), "trust.evidence must be finite{}")

    def _read(self, value: Any, name: str, event_axes: int) -> Tensor:
        """Read an argument with that many axes of size d, and remember its shape for ``check_shape``."""
        if isinstance(value, Moments):
            raise ValueError(f"{name} is {value.describe()}; the samples come first and the advice second")
        tensor = as_tensor(value, name)
        if tensor.dtype == torch.float64:
            tensor = tensor.to(wide_dtype(self.device))
        self._shapes[name] = tensor.shape, event_axes
        if event_axes and self.options.validate:
            require_finite(tensor, name)
        return tensor.to(self.device)

    def _read_number(self, value: Any, name: str) -> Tensor:
        return self._read(value, name, 0).to(wide_dtype(self.device))

    def _option(self, name: str) -> Tensor | None:
        value = getattr(self.options, name)
        return None if value is None else self._read_number(value, name)

    def check_shape(self, samples: Tensor | Moments) -> torch.Size:
        """The batch shape of the result, if the samples fit every argument."""
        for name, (shape, event_axes) in self._shapes.items():
            require_fit(samples, name, shape, event_axes)
        own = samples.batch_shape if isinstance(samples, Moments) else samples.shape[:-2]
        return torch.broadcast_shapes(own, self.argument_batch)

    @functools.cached_property
    def argument_batch(self) -> torch.Size:
        """The batch shape of the advice and the options together."""
        batches = {name: tuple(shape[: len(shape) - axes]) for name, (shape, axes) in self._shapes.items()}
        try:
            return torch.broadcast_shapes(*batches.values())
        except RuntimeError:
            raise ValueError(f"the batch shapes of the arguments do not match: {batches}") from None

    @abc.abstractmethod
    def reduce(self, samples: Tensor | Moments) -> tuple[Moments, Tensor]:
        """The moments, and a ``model_check`` code for each problem."""

    @abc.abstractmethod
    def optimize(self, moments: Moments) -> Candidate:
        """The method's estimate."""

    @abc.abstractmethod
    def test(self, moments: Moments, candidate: Candidate, delta: float) -> Tensor:
        """A total-variation bound for a candidate that was fixed before these samples were seen."""

    @abc.abstractmethod
    def empirical(self, moments: Moments, delta: float) -> tuple[Candidate, Tensor]:
        """The advice-free estimate and its total-variation bound."""

    @abc.abstractmethod
    def deliver(
        self, moments: Moments, candidate: Candidate, bound: Tensor, advice_bound: Tensor, outcome: Tensor, delta: float
    ) -> Estimate:
        """Round a candidate to the result's dtype, add what that costs to its bound, and bound the ℓ1 error."""

    @abc.abstractmethod
    def estimate(self, moments: Moments, delta: float) -> Estimate:
        """Test, optimize and certify on a fixed set of samples."""

    def outcome(self, advice_bound: Tensor, shrinkage: Tensor) -> Tensor:
        used = torch.where(shrinkage >= _LEAST_SHRINKAGE, int(Outcome.REFINED), int(Outcome.DISCARDED))
        return used.masked_fill(advice_bound.to(used.device) <= self.options.epsilon, int(Outcome.ACCEPTED))
