"""The mean of a Gaussian whose covariance is known."""

import math
from typing import Any

import torch
from torch import Tensor

from ..advice import Trust
from ..common.checks import require
from ..common.linalg import diagonal, outer, round_covariance
from ..common.tensors import exact, result_dtype, wide
from ..estimate import Estimate
from ..gaussians.distances import tv_of_shift
from ..gaussians.whitening import Whitening
from ..moments import HALVES, N_FOLDS, Moments, fold_counts
from ..optimizers.thresholds import blend_mean, lasso_radius
from ..projections.l1_ball import project_l1_ball
from ..testers.covariance_bounds import rounding_cost
from ..testers.mean_bounds import distance_over_lens, mean_l1_bound, mean_l2_bound, noise_radius
from ..testers.model_check import SINGULAR, mismatch_code
from .arguments import require_usable
from .options import Options
from .problem import Candidate, Problem
from .results import spread_over

# The check's precision and the certificate's need for it both go with 1/√d, so a few rows serve at any size.
_PROBE_ROWS = 32
_PROBE_ELEMENTS = 8192


class MeanProblem(Problem):
    def __init__(self, options: Options, advice: Any, trust: Trust | None, device: torch.device) -> None:
        super().__init__(options, trust, device)
        self.centre = wide(self._read(advice, "advice", 1))
        self.advice = Candidate(self.centre, None)
        self.radius = self._option("radius")
        self.whitening: Whitening | None = None
        self.variance: Tensor | None = None
        if options.covariance is not None:
            known = self._read(options.covariance, "covariance", min(options.covariance.ndim, 2))
            if known.ndim >= 2:
                self.whitening = Whitening.of(known, validate=options.validate)
            else:
                self.variance = wide(known)
                require(((known > 0) & known.isfinite()).all(), "the variances in covariance= must be positive")

    def whiten(self, x: Tensor) -> Tensor:
        if self.whitening is not None:
            return self.whitening.vector(x)
        return x if self.variance is None else x / self.variance.sqrt()

    def restore(self, x: Tensor) -> Tensor:
        if self.whitening is not None:
            return self.whitening.restore_vector(x)
        return x if self.variance is None else x * self.variance.sqrt()

    def known_covariance(self, dtype: torch.dtype) -> dict[str, Any]:
        """The fields in which an ``Estimate`` keeps it."""
        if self.whitening is not None:
            return {"_covariance": round_covariance(self.whitening.covariance, dtype)}
        return {"_variance": None if self.variance is None else self.variance.to(dtype)}

    def rounding_cost(self, mean: Tensor, result: Tensor) -> Tensor:
        """The total variation between N(mean, the known covariance) and what is returned for it."""
        cost = tv_of_shift(exact(self.whiten(wide(result) - mean)).norm(dim=-1))
        if self.whitening is None:
            return cost
        known = self.whitening.covariance.detach()
        return cost + rounding_cost(None, exact(known), exact(round_covariance(known, result.dtype)))

    def reduce(self, samples: Tensor | Moments) -> tuple[Moments, Tensor]:
        moments, mismatch = self._reduce(samples)
        return moments, mismatch if self.whitening is None else mismatch.where(~self.whitening.repaired, SINGULAR)

    def _reduce(self, samples: Tensor | Moments) -> tuple[Moments, Tensor]:
        if isinstance(samples, Moments):
            require_usable(samples, self.options.validate)
            with torch.no_grad():
                return samples.without_scatter(), self._check_moments(samples)
        moments = self._sum_directly(samples) if self.options.covariance is None else None
        if moments is None:
            moments = Moments.from_samples(samples, scatter=False, validate=self.options.validate)
        wanted = max(_PROBE_ROWS, _PROBE_ELEMENTS // samples.shape[-1])
        probe = samples.detach()[..., :: max(samples.shape[-2] // wanted, 1), :][..., :wanted, :]
        probe = (
            probe.to(moments.dtype) if self.options.covariance is None and probe.is_floating_point() else wide(probe)
        )
        with torch.no_grad():
            dof = probe.new_full((), probe.shape[-2] - 1)
            return moments, self._check_rows(probe - probe.mean(-2, keepdim=True), dof)

    @staticmethod
    def _sum_directly(rows: Tensor) -> Moments | None:
        """One pass in the input's own precision; ``None`` where rounding could show beside the unit noise."""
        n, dtype = rows.shape[-2], result_dtype(rows)
        if not rows.is_floating_point():
            return None
        whole = n - n % N_FOLDS
        sums = (
            (rows if whole == n else rows[..., :whole, :])
            .unflatten(-2, (whole // N_FOLDS, N_FOLDS))
            .sum(-3, dtype=dtype)
        )
        if whole < n:
            sums = sums + torch.nn.functional.pad(rows[..., whole:, :], (0, 0, 0, whole + N_FOLDS - n))
        counts = fold_counts(torch.full(rows.shape[:-2], n, device=rows.device))
        # NaN and ∞ fail this too, and the careful path then names their place.
        if sums.numel() and not sums.detach().abs().amax() * torch.finfo(dtype).eps < 0.002 * math.sqrt(n) / N_FOLDS:
            return None
        return Moments(counts, wide(sums) / counts.clamp_min(1)[..., None], None, dtype)

    def _check_rows(self, centred: Tensor, dof: Tensor) -> Tensor:
        rows = self.whiten(centred) if self.whitening is None else centred @ self.whitening.matrix.mT
        gram = rows @ rows.mT if rows.shape[-2] <= rows.shape[-1] else rows.mT @ rows
        return mismatch_code(gram, rows.square_().sum(-2), dof)

    def _check_moments(self, moments: Moments) -> Tensor:
        count, mean, scatter = moments.pool()
        if scatter is None:
            # The fold means are rows of a kind: three degrees of freedom, which show a gross mismatch.
            contrasts = (moments.fold_mean - mean[..., None, :]) * wide(moments.fold_count).sqrt()[..., None]
            return self._check_rows(contrasts, count.clamp_max(N_FOLDS) - 1)
        if self.whitening is not None:
            scatter = self.whitening.scatter(scatter)
        elif self.variance is not None:
            scatter = scatter / outer(self.variance.sqrt().expand(moments.dim))
        return mismatch_code(scatter, diagonal(scatter), count - 1)

    def _standardize(self, count: Tensor, mean: Tensor, origin: Tensor) -> Tensor:
        z = self.whiten(mean - origin) * count.sqrt()[..., None]
        return z.expand(torch.broadcast_shapes(z.shape, (*self.argument_batch, 1)))

    def _shrink(self, z: Tensor, count: Tensor) -> Tensor:
        if self.options.method == "lasso":
            radius = lasso_radius(z) if self.radius is None else self.radius * count.sqrt()
            return project_l1_ball(z, radius, validate=False)
        worth = self.worth["mean"]
        return blend_mean(z, None if worth is None else worth / count.clamp_min(1), self.worth["evidence"])

    def _fit(self, count: Tensor, mean: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The estimate, and in standard units the data and what shrinking took off them."""
        z = self._standardize(count, mean, self.centre)
        shrunk = self._shrink(z, count)
        if self.radius is None:
            certified = mean_l1_bound(exact(z), self.options.delta).to(z.dtype).to(z.device)
            # A hair wider, or for advice that is far off rounding alone would put the estimate outside.
            shrunk = project_l1_ball(shrunk, certified * (1 + 1e-5), validate=False)
        # From the empirical mean, so that advice which is far off leaves no rounding error behind.
        return mean - self.restore(z - shrunk) / count.sqrt()[..., None], z, z - shrunk

    def optimize(self, moments: Moments) -> Candidate:
        return Candidate(self._fit(*moments.pool()[:2])[0], None)

    def _tv(self, standard_distance: Tensor, count: Tensor) -> Tensor:
        return tv_of_shift(standard_distance / exact(count).sqrt())

    def test(self, moments: Moments, candidate: Candidate, delta: float) -> Tensor:
        count, mean, _ = moments.pool()
        assert candidate.mean is not None
        return self._tv(mean_l2_bound(exact(self._standardize(count, mean, candidate.mean)), delta), count)

    def empirical(self, moments: Moments, delta: float) -> tuple[Candidate, Tensor]:
        count, mean, _ = moments.pool()
        return Candidate(mean, None), self._tv(torch.full_like(exact(count), noise_radius(moments.dim, delta)), count)

    def deliver(
        self, moments: Moments, candidate: Candidate, bound: Tensor, advice_bound: Tensor, outcome: Tensor, delta: float
    ) -> Estimate:
        count, mean, _ = moments.pool()
        assert candidate.mean is not None
        z = exact(self._standardize(count, mean, self.centre))
        result = candidate.mean.to(moments.dtype).expand(z.shape)
        rounding = self.rounding_cost(candidate.mean, result)
        batch = result.shape[:-1]
        return Estimate(
            mean=result,
            tv_bound=spread_over(bound + rounding, result, 1),
            advice_tv_bound=spread_over(advice_bound, result, 1),
            l1_bound=spread_over(mean_l1_bound(z, delta) / exact(count).sqrt(), result),
            outcome=outcome.expand(batch),
            n_samples=moments.count.expand(batch),
            rank=torch.full(batch, moments.dim, device=result.device),
            **self.known_covariance(result.dtype),
        )

    def estimate(self, moments: Moments, delta: float) -> Estimate:
        counts, means, _ = moments.combine([(1,) * N_FOLDS, *HALVES])
        (count, first_count, second_count), (mean, first_mean, second_mean) = counts.unbind(-1), means.unbind(-2)
        fitted, z, removed = self._fit(count, mean)
        with torch.no_grad():
            # Three confidence balls at δ/3 each, in standard units about the empirical mean: its own, the advice's,
            # and that of a fit on half the folds tested on the other half.
            z, point, noise = exact(z), -exact(removed), noise_radius(moments.dim, delta / 3)
            distance = distance_over_lens(point, -z, mean_l2_bound(z, delta / 3), noise)
            half_z = self._standardize(first_count, first_mean, self.centre)
            half = self.centre + self.restore(self._shrink(half_z, first_count)) / first_count.sqrt()[..., None]
            radius = mean_l2_bound(exact(self._standardize(second_count, second_mean, half)), delta / 3)
            radius = radius * exact(count / second_count).sqrt()
            distance = distance.minimum(
                distance_over_lens(point, exact(self._standardize(count, half, mean)), radius, noise)
            )
            advice_bound = self._tv(mean_l2_bound(z, delta), count)
            shrinkage = point.square().sum(-1) / z.square().sum(-1).clamp(1e-300, moments.dim)
            outcome = self.outcome(advice_bound, shrinkage).to(self.device)
        return self.deliver(moments, Candidate(fitted, None), self._tv(distance, count), advice_bound, outcome, delta)
