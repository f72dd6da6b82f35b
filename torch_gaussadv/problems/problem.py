"""The steps that every estimator has, and that ``learn`` calls one at a time."""

import abc
import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..codes import Outcome
from ..common.tensors import place, precise
from ..estimate import Estimate
from ..gaussians.covariance import Covariance
from ..gaussians.gaussian import Gaussian
from ..moments import Moments
from ..optimizers.calibrated import CalibratedOptimizer
from ..optimizers.fit import Fit
from ..rows import Data
from ..uncertainty import Classical
from .arguments import Arguments, GivenAdvice
from .fallback import fallback_share, guarded
from .options import Options
from .results import makes_claim, whole_count
from .sample import Columns
from .statements import gaussian_statements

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
    calibrated: CalibratedOptimizer | None = None

    def __init__(self, options: Options, advice: GivenAdvice, device: torch.device) -> None:
        self.options = options
        self.device = device
        self.given = advice
        self.columns = advice.columns
        self.arguments = Arguments(device, options.validate)
        self.worth = self.arguments.trust(advice.trust)
        # Like a trust, a calibration only shapes the blend.
        self.errors = None
        if advice.errors is not None and options.method == "blend":
            self.errors = advice.errors.map(lambda x: precise(place(x, device)))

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
    def _fit_plain(self, data: Data, wide_rows: bool) -> Fit:
        """Without a calibration, from the advice as it was before one."""

    def fit(self, data: Data, wide_rows: bool = False) -> Fit:
        """The method's estimate. ``wide_rows``: build nothing of size d × d."""
        plain = self._fit_plain(data, wide_rows)
        if self.calibrated is None:
            return plain
        folds = data.leave_out()
        held_out = self.calibrated.fit(folds, wide_rows), self._fit_plain(folds, wide_rows)
        share = fallback_share(data, *(fit.gaussian for fit in held_out))
        return guarded(self.calibrated.fit(data, wide_rows), plain, share, data.count, self.options.kind != "mean")

    def optimize(self, moments: Moments) -> Gaussian:
        return self.fit(moments).gaussian

    def is_wide(self, n: int) -> bool:
        """Whether ``n`` rows are so few for their width that the work is best done in their span."""
        return False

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
    def certify(self, moments: Moments, fit: Fit, delta: float) -> Estimate:
        """Test the advice, and bound the error of any ``fit``, whether or not it has seen these samples."""

    def estimate(self, moments: Moments, delta: float) -> Estimate:
        """Test, optimize and certify on a fixed set of samples."""
        estimate = self.certify(moments, self.fit(moments), delta)
        return replace(estimate, _uncertainty=self.statements(moments, estimate))

    def statements(self, moments: Moments, estimate: Estimate) -> Classical:
        columns = Columns.of(moments, self.options.kind != "mean")
        return gaussian_statements(self.options, self.advice.covariance, columns, estimate.mean)

    def uncertified(self, fit: Fit, count: Tensor, dtype: torch.dtype) -> Estimate:
        """An estimate that claims no bound."""
        result = fit.gaussian.rounded(dtype)
        batch = torch.broadcast_shapes(count.shape, self.arguments.batch)
        nothing = result.mean.new_ones(()).expand(batch)
        return Estimate(
            mean=result.mean.expand(*batch, -1),
            tv_bound=nothing,
            advice_tv_bound=nothing,
            l1_bound=nothing * math.inf,
            outcome=torch.full(batch, Outcome.REFINED, device=self.device),
            n_samples=whole_count(count).expand(batch),
            rank=torch.full(batch, self.given.dim, device=self.device),
            columns=self.columns,
            _form=result.covariance,
        )

    def report(self, moments: Moments, bound: Tensor, limit: float = math.inf) -> Tensor:
        """A bound with the batch shape, dtype and device of the result."""
        bound = bound.nan_to_num(limit, limit).clamp_max(limit).to(moments.dtype).to(self.device)
        return bound.expand(torch.broadcast_shapes(moments.batch_shape, self.arguments.batch))
