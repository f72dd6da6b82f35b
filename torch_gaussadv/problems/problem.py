"""The steps that every estimator has, and that ``learn`` calls one at a time."""

import abc
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..estimate import Estimate
from ..gaussians.covariance import Covariance
from ..gaussians.gaussian import Gaussian
from ..moments import Moments
from .arguments import Arguments, GivenAdvice
from .options import Options
from .results import makes_claim

_USEFUL_BOUND = 0.5


class AdviceBounds(NamedTuple):
    """Upper bounds on the advice's error, each with probability 1 − δ, as ``Estimate`` defines them."""

    tv_bound: Tensor
    l1_bound: Tensor


class Problem(abc.ABC):
    """Advice that has been checked and placed on the samples' device, with the pure steps of one estimator.

    Candidates are Gaussians in the working precision. The part that a problem does not learn is only carried along.
    """

    advice: Gaussian

    def __init__(self, options: Options, advice: GivenAdvice, device: torch.device) -> None:
        self.options = options
        self.device = device
        self.given = advice
        self.columns = advice.columns
        self.arguments = Arguments(device, options.validate)
        self.worth = self.arguments.trust(advice.trust)

    @abc.abstractmethod
    def reduce(self, samples: Tensor | Moments) -> Moments:
        """The sufficient statistics."""

    @abc.abstractmethod
    def check(self, samples: Tensor | Moments, moments: Moments, wanted: Tensor) -> Tensor:
        """``Violation`` codes for the problems that are ``wanted``, from the samples and their ``moments``."""

    @abc.abstractmethod
    def usual_bound(self, moments: Moments) -> Tensor:
        """The empirical estimate's bound, which depends on the number of rows alone."""

    def needs_check(self, moments: Moments, estimate: Estimate) -> Tensor:
        """Nothing is checked where the bounds are 1 for want of rows. Where odd rows have made them 1, it says why."""
        enough_rows = self.report(moments, self.usual_bound(moments)) < _USEFUL_BOUND
        enough_rows = enough_rows & (estimate.rank == moments.dim)
        return enough_rows | makes_claim(estimate.tv_bound, estimate.advice_tv_bound)

    @abc.abstractmethod
    def whitener(self, moments: Moments) -> Covariance:
        """The covariance of the rows, as well as it is known."""

    @abc.abstractmethod
    def optimize(self, moments: Moments) -> Gaussian:
        """The method's estimate."""

    @abc.abstractmethod
    def test(self, moments: Moments, candidate: Gaussian, delta: float) -> Tensor:
        """A total-variation bound for a candidate that was fixed before these samples were seen."""

    @abc.abstractmethod
    def empirical(self, moments: Moments, delta: float) -> tuple[Gaussian, Tensor]:
        """The advice-free estimate and its total-variation bound."""

    @abc.abstractmethod
    def bound_advice(self, moments: Moments, tv_bound: Tensor, l1_level: float) -> AdviceBounds:
        """The advice's tested ``tv_bound`` as it can be reported, and a bound on its ℓ1 error."""

    @abc.abstractmethod
    def deliver(
        self, moments: Moments, candidate: Gaussian, bound: Tensor, advice_bounds: AdviceBounds, outcome: Tensor
    ) -> Estimate:
        """Round a candidate to the result's dtype, and add what that costs to its bound."""

    @abc.abstractmethod
    def estimate(self, moments: Moments, delta: float) -> Estimate:
        """Test, optimize and certify on a fixed set of samples."""

    def report(self, moments: Moments, bound: Tensor, limit: float = math.inf) -> Tensor:
        """A bound with the batch shape, dtype and device of the result."""
        bound = bound.nan_to_num(limit, limit).clamp_max(limit).to(moments.dtype).to(self.device)
        return bound.expand(torch.broadcast_shapes(moments.batch_shape, self.arguments.batch))
