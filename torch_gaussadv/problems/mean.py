"""The mean of a Gaussian whose covariance is known."""

import torch
from torch import Tensor

from ..common.checks import require
from ..common.codes import Violation
from ..common.labels import column_labels, find_order, reorder
from ..common.tensors import as_tensor, exact, precise, read_aligned
from ..common.tracing import is_recorded
from ..data.moments import HALVES, Moments
from ..data.rows import Rows
from ..estimate import Estimate
from ..gaussians.covariance import Covariance, Diagonal, Full, Identity
from ..gaussians.distances import tv_of_shift
from ..gaussians.gaussian import Gaussian
from ..optimizers.fit import Fit
from ..optimizers.stated import stated_candidates
from ..optimizers.thresholds import shrink_mean
from ..projections.l1_ball import project_l1_ball
from ..testers.assumptions.screen import Summary, is_screened, summarize
from ..testers.assumptions.verdict import check_known_covariance
from ..testers.between import rounding_cost
from ..testers.mean_bounds import distance_over_lens, mean_l1_bound, mean_l2_bound, noise_radius
from .arguments import GivenAdvice
from .options import Options
from .problem import AdviceBounds, Problem
from .results import judge_outcome

# The ℓ1 ball is a hair wider than its bound, or rounding alone would put far-off advice's estimate outside.
_BALL_MARGIN = 1 + 1e-5
# The estimate's bound rests on three confidence balls, which share δ.
_BALLS = 3
_TINY = 1e-300


def _tv(standard_distance: Tensor, count: Tensor) -> Tensor:
    return tv_of_shift(standard_distance / exact(count).sqrt())


class MeanProblem(Problem):
    """All work is in standard units: z = √n · whitened (x̄ − a fixed point) is N(θ, I)."""

    _summary: Summary | None = None

    def __init__(self, options: Options, advice: GivenAdvice, device: torch.device) -> None:
        super().__init__(options, advice, device)
        centre = precise(self.arguments.tensor(advice.parts["mean"], "advice", 1))
        self.known = Identity.like(centre) if options.covariance is None else self._read_known(advice.dim)
        self.advice = Gaussian(centre, self.known)
        self.radius = self.arguments.option(options.radius, "radius")
        if self.error_model is not None:
            advised = Gaussian(centre, self.arguments.covariance(advice.parts["covariance"], "advice.covariance"))
            self._calibrate(advised, self.error_model, self.known)

    def _read_known(self, dim: int) -> Covariance:
        given = self.options.covariance
        if isinstance(given, Covariance):
            return self.arguments.covariance(given, "covariance")
        event_axes = min(as_tensor(given, "covariance").ndim, 2)
        order = find_order(self.options.covariance_columns or column_labels(given), self.columns, "covariance")
        given = reorder(read_aligned(given, "covariance", None, event_axes), order, event_axes)
        known = self.arguments.tensor(given, "covariance", event_axes)
        if known.ndim >= 2:
            return Full.checked(known, validate=self.options.validate)
        if not is_recorded():
            require(((known > 0) & known.isfinite()).all(), "the variances in covariance= must be positive")
        return Diagonal(precise(known) if known.ndim else precise(known).expand(dim))

    def _quick_moments(self, rows: Rows) -> Moments | None:
        return rows.quick_moments if isinstance(self.known, Identity) else None

    def read_ahead(self, rows: Rows) -> None:
        cells = rows.given
        is_plain = rows.dealt is None and cells.is_floating_point() and isinstance(self.known, Identity)
        if is_plain and is_screened(rows.length, rows.dim):
            summary = summarize(cells.detach(), self.known, rows.dtype)
            if not (cells.requires_grad and torch.is_grad_enabled()):
                vars(rows)["fold_sums"] = summary.fold_sums
            # Where the sums have lost digits, so has the rest of it.
            self._summary = None if rows.quick_moments is None else summary

    def require_finite(self, rows: Rows) -> None:
        if self._quick_moments(rows) is None:
            super().require_finite(rows)

    def reduce(self, rows: Rows) -> Moments:
        return self._quick_moments(rows) or rows.first_moments

    def column_sums(self, rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
        if rows.mask is not None:
            return rows.column_sums()
        count, mean, _ = self.reduce(rows).pool()
        # The spread is known, so no squares are read.
        return count[..., None], mean, mean.new_zeros(())

    def _check(self, rows: Rows, wanted: Tensor) -> Tensor:
        code = torch.full_like(wanted, Violation.NONE, dtype=torch.long)
        if wanted.any():
            code = check_known_covariance(rows, self.known, wanted, self._summary)
        return code.where(~self.known.repaired, Violation.SINGULAR)

    def usual_bound(self, moments: Moments) -> Tensor:
        return tv_of_shift(noise_radius(moments.dim, self.options.delta) / exact(moments.count).sqrt())

    def row_covariance(self, moments: Moments) -> Covariance:
        return self.known

    def _standardize(self, count: Tensor, mean: Tensor, origin: Tensor) -> Tensor:
        z = self.known.whiten_vector(mean - origin) * count.sqrt()[..., None]
        return z.expand(torch.broadcast_shapes(z.shape, (*self.arguments.batch, 1)))

    def _shrink(self, count: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
        """z about the advice, and the estimate of θ."""
        z, stated = self._standardize(count, mean, self.advice.mean), None
        if self.uncertainty is not None:
            stated = stated_candidates(mean - self.advice.mean, self.uncertainty, self.known, count)
            stated = stated._replace(effects=self.known.whiten(stated.effects))
        return z, shrink_mean(z, count, self.options.method, self.radius, self.trust, stated)

    def _fit_plain(self, rows: Rows) -> Fit:
        count, mean, _ = self.reduce(rows).pool()
        count = count * rows.information
        z, shrunk = self._shrink(count, mean)
        if self.radius is None:
            l1_bound = mean_l1_bound(exact(z), self.options.delta).to(z.dtype).to(z.device)
            shrunk = project_l1_ball(shrunk, l1_bound * _BALL_MARGIN, validate=False)
        removed = z - shrunk
        # From the empirical mean, so that advice which is far off leaves no rounding error behind.
        mean = mean.addcmul(self.known.restore_vector(removed), count.rsqrt()[..., None], value=-1)
        return Fit(Gaussian(mean, self.known), removed.square().sum(-1))

    def test(self, moments: Moments, candidate: Gaussian, delta: float) -> Tensor:
        count, mean, _ = moments.pool()
        return _tv(mean_l2_bound(exact(self._standardize(count, mean, candidate.mean)), delta), count)

    def empirical(self, moments: Moments, delta: float) -> tuple[Gaussian, Tensor]:
        count, mean, _ = moments.pool()
        return Gaussian(mean, self.known), _tv(torch.full_like(exact(count), noise_radius(moments.dim, delta)), count)

    def _advice_bounds(self, moments: Moments, tv_bound: Tensor, standard_l1_bound: Tensor) -> AdviceBounds:
        l1_bound = standard_l1_bound / exact(moments.count).sqrt()
        return AdviceBounds(self.report(moments, tv_bound, 1), self.report(moments, l1_bound))

    def bound_advice(self, moments: Moments, tv_bound: Tensor, l1_level: float) -> AdviceBounds:
        count, mean, _ = moments.pool()
        z = exact(self._standardize(count, mean, self.advice.mean))
        return self._advice_bounds(moments, tv_bound, mean_l1_bound(z, l1_level))

    def rounding_cost(self, mean: Tensor, result: Gaussian) -> Tensor:
        """The total variation between N(mean, the known covariance) and the ``result`` that is returned for it."""
        cost = tv_of_shift(exact(self.known.whiten_vector(precise(result.mean) - mean)).norm(dim=-1))
        if not isinstance(self.known, Full):
            return cost
        origin = mean.new_zeros(mean.shape[-1])
        return cost + rounding_cost(Gaussian(origin, self.known), Gaussian(origin, result.covariance))

    def deliver(
        self, moments: Moments, candidate: Gaussian, bound: Tensor, advice_bounds: AdviceBounds, outcome: Tensor
    ) -> Estimate:
        result = candidate.rounded(moments.dtype)
        return self.assemble(
            moments, result, bound + self.rounding_cost(candidate.mean, result), advice_bounds, outcome
        )

    @torch.no_grad()
    def _certify(self, moments: Moments, count: Tensor, mean: Tensor, z: Tensor, point: Tensor, delta: float) -> Tensor:
        """How far a ``point`` can be from a mean that lies in three balls. All are placed about the empirical mean.

        The balls are the empirical mean's own, the advice's, and that of a fit on half the folds tested on the rest.
        """
        level = delta / _BALLS
        noise = noise_radius(moments.dim, level)
        through_advice = distance_over_lens(point, -z, mean_l2_bound(z, level), noise)

        counts, means, _ = moments.combine(HALVES)
        fit_count, test_count = counts.unbind(-1)
        fit_mean, test_mean = means.unbind(-2)
        _, shrunk = self._shrink(fit_count, fit_mean)
        half = self.advice.mean + self.known.restore_vector(shrunk) / fit_count.sqrt()[..., None]
        radius = mean_l2_bound(exact(self._standardize(test_count, test_mean, half)), level)
        radius = radius * exact(count / test_count).sqrt()
        through_half = distance_over_lens(point, exact(self._standardize(count, half, mean)), radius, noise)
        return _tv(through_advice.minimum(through_half), count)

    def certify(self, moments: Moments, fit: Fit, delta: float) -> Estimate:
        count, mean, _ = moments.pool()
        z = exact(self._standardize(count, mean, self.advice.mean))
        point = exact(self._standardize(count, fit.gaussian.mean, mean))
        advice_bound = _tv(mean_l2_bound(z, delta), count)
        shrinkage = point.square().sum(-1) / z.square().sum(-1).clamp(_TINY, moments.dim)
        return self.deliver(
            moments,
            fit.gaussian,
            self._certify(moments, count, mean, z, point, delta),
            self._advice_bounds(moments, advice_bound, mean_l1_bound(z, self.options.delta)),
            judge_outcome(advice_bound, shrinkage, self.options.epsilon).to(self.device),
        )
