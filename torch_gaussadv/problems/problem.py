"""The steps that every estimator has, and that ``learn`` calls one at a time."""

import abc
import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.checks import MISSING_REMEDY, require_finite
from ..common.codes import Outcome
from ..common.tensors import place, precise
from ..data.moments import Moments
from ..data.rows import Rows
from ..effects.model import ErrorModel
from ..effects.posterior import CalibratedOptimizer
from ..estimate import Estimate
from ..gaussians.covariance import Covariance
from ..gaussians.gaussian import Gaussian
from ..optimizers.fit import Fit
from ..testers.assumptions.verdict import first_found
from .arguments import Arguments, GivenAdvice
from .options import Options
from .results import makes_claim
from .statements import gaussian_statements
from .ties import with_tie_variance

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
    is_wide = False

    def __init__(self, options: Options, advice: GivenAdvice, device: torch.device) -> None:
        self.options = options
        self.device = device
        self.learns_covariance = options.kind != "mean"
        self.given = advice
        self.columns = advice.columns
        self.arguments = Arguments(device, options.validate)
        self.trust = self.arguments.trust(advice.trust)
        uncertainty = self.arguments.uncertainty(advice.parts.get("uncertainty"))
        self.is_diagonal = options.method == "diagonal"
        self.uncertainty = uncertainty if options.method == "blend" or self.is_diagonal else None
        self.error_model = None
        if advice.errors is not None and options.method == "blend":
            self.error_model = advice.errors.map(lambda x: precise(place(x, device)))

    def _calibrate(self, advice: Gaussian[Covariance], model: ErrorModel, known: Covariance | None = None) -> None:
        stated = None if self.uncertainty is None else self.uncertainty.variance
        options = self.options
        self.calibrated = CalibratedOptimizer(options.kind, advice, model, known, options.assume_centered, stated)

    def read_ahead(self, rows: Rows) -> None:  # noqa: B027
        """Before a fit that will be certified: one pass over the rows may serve both it and the checks."""

    def require_finite(self, rows: Rows) -> None:
        """``Moments`` are checked with all other sums."""
        if self.options.validate and not rows.is_pooled:
            require_finite(rows.given, "samples", MISSING_REMEDY)

    def allow_for_ties(self, rows: Rows) -> Rows:
        return with_tie_variance(rows, self.advice.covariance) if self.learns_covariance else rows

    @abc.abstractmethod
    def reduce(self, rows: Rows) -> Moments:
        """The sufficient statistics."""

    @abc.abstractmethod
    def column_sums(self, rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
        """``Rows.column_sums``, as far as the statements need them. Sums that are at hand save a pass."""

    @abc.abstractmethod
    def _check(self, rows: Rows, wanted: Tensor) -> Tensor:
        """``check`` for rows without padding."""

    def check(self, rows: Rows, wanted: Tensor) -> Tensor:
        """``Violation`` codes for the problems that are ``wanted``. Groups of each size are checked together."""
        if rows.dealt is None or rows.is_pooled:
            return self._check(rows, wanted)
        counts = (rows.weights > 0).sum(-1).expand_as(wanted)
        violation = torch.zeros_like(counts)
        for count in [x for x in (counts * wanted).unique().tolist() if x] or [1]:
            own = Rows.of(rows.given.detach()[..., :count, :])
            violation = first_found(violation, self._check(own, wanted & (counts == count)))
        return violation

    @abc.abstractmethod
    def usual_bound(self, moments: Moments) -> Tensor:
        """The empirical estimate's bound, which depends on the number of rows alone."""

    def needs_check(self, moments: Moments, estimate: Estimate) -> Tensor:
        """Nothing is checked where the bounds are 1 for want of rows. Where odd rows have made them 1, it says why."""
        enough_rows = self.report(moments, self.usual_bound(moments)) < _USEFUL_BOUND
        enough_rows = enough_rows & (estimate.rank == moments.dim)
        return enough_rows | makes_claim(estimate.tv_bound, estimate.advice_tv_bound)

    @abc.abstractmethod
    def row_covariance(self, moments: Moments) -> Covariance:
        """The covariance of the rows, as well as it is known."""

    @abc.abstractmethod
    def _fit_plain(self, rows: Rows) -> Fit:
        """Without a calibration."""

    def fit(self, rows: Rows) -> Fit:
        """The method's estimate, from complete rows."""
        if self.calibrated is None:
            return self._fit_plain(rows)
        fit = self.calibrated.fit(rows)
        return replace(fit, gaussian=fit.gaussian.full()) if self.learns_covariance and not self.is_wide else fit

    def optimize(self, moments: Moments) -> Gaussian:
        return self.fit(self.allow_for_ties(Rows.pooled(moments))).gaussian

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
        fit = self.fit(self.allow_for_ties(Rows.pooled(moments)))
        return self.with_statements(moments, self.certify(moments, fit, delta))

    def with_statements(self, moments: Moments, estimate: Estimate) -> Estimate:
        rows = self.allow_for_ties(Rows.pooled(moments))
        classical = gaussian_statements(
            self.options, self.advice.covariance, rows.column_sums(), rows.count, estimate.mean
        )
        return replace(estimate, _uncertainty=classical)

    def report(self, samples: Rows | Moments, bound: Tensor, limit: float = math.inf) -> Tensor:
        """A bound with the batch shape, dtype and device of the result."""
        bound = bound.nan_to_num(limit, limit).clamp_max(limit).to(samples.dtype).to(self.device)
        return bound.expand(self.arguments.batch_with(samples.batch_shape))

    def assemble(
        self, samples: Rows | Moments, result: Gaussian, bound: Tensor, advice_bounds: AdviceBounds, outcome: Tensor
    ) -> Estimate:
        """From a rounded ``result``, and the advice's bounds as ``report`` gives them."""
        bound = self.report(samples, bound, 1)
        batch, count = bound.shape, samples.count
        return Estimate(
            mean=result.mean.expand(*batch, self.given.dim),
            tv_bound=bound,
            advice_tv_bound=advice_bounds.tv_bound,
            l1_bound=advice_bounds.l1_bound,
            outcome=outcome.expand(batch),
            # Weights may add up to any number.
            n_samples=(count.detach().round().long() if count.is_floating_point() else count).expand(batch),
            rank=torch.full(batch, self.given.dim, device=self.device),
            columns=self.columns,
            _form=result.covariance,
        )

    def uncertified(self, fit: Fit, rows: Rows) -> Estimate:
        """An estimate that claims no bound."""
        result = fit.gaussian.rounded(rows.dtype)
        nothing = result.mean.new_ones(()).expand(self.arguments.batch_with(rows.batch_shape))
        outcome = torch.full_like(nothing, Outcome.REFINED, dtype=torch.long)
        return self.assemble(rows, result, nothing, AdviceBounds(nothing, nothing * math.inf), outcome)
