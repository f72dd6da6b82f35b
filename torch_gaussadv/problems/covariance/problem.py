"""The covariance of a Gaussian, alone or together with its mean."""

import functools
import math
from typing import Any, NamedTuple

import torch
from scipy import special
from torch import Tensor

from ...advice import Trust
from ...common.linalg import diagonal, eigenvalues, eye_like, outer, round_covariance
from ...common.tensors import constant, exact, wide
from ...estimate import Estimate
from ...gaussians.distances import pinsker
from ...gaussians.whitening import Whitening
from ...moments import HALVES, N_FOLDS, Moments, require_scatter
from ...optimizers.covariance_blend import blend_covariance
from ...optimizers.sdp_constraints import sdp_radius
from ...optimizers.sparse import sparse_candidate
from ...optimizers.spectral import has_dependent_columns
from ...optimizers.thresholds import blend_mean, lasso_radius
from ...projections.l1_ball import project_l1_ball
from ...projections.sdp import project_covariance
from ...projections.sdp_cvxpylayers import require_cvxpylayers_dim
from ...testers.covariance_bounds import (
    Factored,
    candidate_tv_bound,
    covariance_l1_bound,
    empirical_tv_bound,
    gaussian_kl,
    rounding_cost,
    spectral_floor,
)
from ...testers.model_check import FITS, find_subspace
from ..arguments import require_usable
from ..options import Options
from ..problem import Candidate, Problem
from ..results import spread_over, unaccept

_ALL = (1,) * N_FOLDS
_LEAVE_ONE_OUT = tuple(tuple(int(i != k) for i in range(N_FOLDS)) for k in range(N_FOLDS))

# Each fold that is scored costs an eigendecomposition, and this many held-out rows already settle the weights.
_ENOUGH_HELD_OUT = 100
_LARGEST_RESIDUAL = 4


class _Sums(NamedTuple):
    n: Tensor
    dof: Tensor
    mean: Tensor
    scatter: Tensor

    def part(self, index: int) -> "_Sums":
        return _Sums(self.n[..., index], self.dof[..., index], self.mean[..., index, :], self.scatter[..., index, :, :])

    def exact(self) -> "_Sums":
        return _Sums(*map(exact, self))

    def covariance(self, size: Tensor) -> Tensor:
        return self.scatter / size.clamp_min(1)[..., None, None]


class _Anchor(NamedTuple):
    """A candidate in the form that the certificates read."""

    mean: Tensor | None
    covariance: Factored

    @staticmethod
    def of(candidate: Candidate) -> "_Anchor":
        assert candidate.covariance is not None
        return _Anchor(None if candidate.mean is None else exact(candidate.mean), Factored(exact(candidate.covariance)))

    def distance(self, other: "_Anchor", mean: Tensor) -> Tensor:
        """A bound on the total variation between the two; ``mean`` serves one that has none."""
        first, second = (mean if x.mean is None else x.mean for x in (self, other))
        return pinsker(gaussian_kl(first - second, self.covariance, other.covariance))


class CovarianceProblem(Problem):
    """With an advised mean it learns both; without, the mean is the empirical one, or zero if assumed so."""

    def __init__(self, options: Options, mean: Any, covariance: Any, trust: Trust | None, device: torch.device) -> None:
        super().__init__(options, trust, device)
        name = "advice" if mean is None else "advice.covariance"
        matrix = self._read(covariance, name, 2)
        if matrix.ndim < 2 or not matrix.shape[-1] == matrix.shape[-2] > 0:
            raise ValueError(f"{name} must have shape (..., d, d), not {tuple(matrix.shape)}")
        if options.solver == "cvxpylayers":
            require_cvxpylayers_dim(matrix.shape[-1])
        self.whitening = Whitening.of(matrix, name, validate=options.validate)
        self.advice = Candidate(
            None if mean is None else wide(self._read(mean, "advice.mean", 1)), self.whitening.covariance
        )
        self.radius, self.mean_radius, self.floor = map(self._option, ("radius", "mean_radius", "floor"))

    def reduce(self, samples: Tensor | Moments) -> tuple[Moments, Tensor]:
        moments = (
            samples if isinstance(samples, Moments) else Moments.from_samples(samples, validate=self.options.validate)
        )
        require_usable(moments, self.options.validate)
        return moments, torch.full_like(moments.count, FITS)

    def _sums(self, moments: Moments, groups: Any = (_ALL,)) -> _Sums:
        count, mean, scatter = moments.combine(groups)
        scatter = require_scatter(scatter)
        if self.options.assume_centered:
            return _Sums(count, count, torch.zeros_like(mean), scatter + count[..., None, None] * outer(mean))
        return _Sums(count, (count - 1).clamp_min(0), mean, scatter)

    def _cross_validation_sums(self, moments: Moments) -> _Sums:
        """The sums outside each scored fold, then of all rows. A problem that needs fewer folds holds nothing out."""
        counts = moments.fold_count
        scored = counts.cumsum(-1) - counts < _ENOUGH_HELD_OUT
        n_scored = int(scored.sum(-1).max()) if scored.numel() else 1
        groups = constant((*_LEAVE_ONE_OUT[:n_scored], _ALL), counts)
        return self._sums(moments, groups.where(torch.nn.functional.pad(scored[..., :n_scored], (0, 1))[..., None], 1))

    def _solve_sdp(self, scatter: Tensor, dof: Tensor) -> Tensor:
        dim, total = scatter.shape[-1], dof[..., -1]
        sample = (scatter[..., -1, :, :] / total.clamp_min(1)[..., None, None]).where(
            total[..., None, None] > 0, eye_like(scatter)
        )
        radius, floor = self.radius, self.floor
        if radius is None:
            certified = covariance_l1_bound(exact(scatter[..., -1, :, :]), exact(total), self.options.delta)[0]
            radius = sdp_radius(scatter, dof).minimum(certified.to(sample.dtype).to(self.device))
            if floor is not None:
                radius = radius.maximum(dim * (floor - 1))
        if floor is None:
            # With too few samples for a proven floor, one that the advice's scale and the data's both allow.
            scale = diagonal(sample).mean(-1)
            scale = scale.where(scale > 0, 1)
            proven = spectral_floor(eigenvalues(sample)[..., 0], total.clamp_min(1), dim, self.options.delta)
            floor = torch.where(total > dim, proven.maximum(1e-8 * scale), 0.05 * scale).clamp_max(1)
        return project_covariance(sample, radius, floor, self.options.solver, validate=self.options.validate)

    def _count_advised_mean(self, sums: _Sums, scatter: Tensor, advised: Tensor, worth: Tensor) -> Tensor:
        """Add the one more residual that a trusted mean gives, as a conjugate prior does. Its size is capped, so that
        misplaced trust costs no more than one odd row."""
        weight = sums.n / (1 + sums.n / worth.clamp_min(1e-30)[..., None])
        offset = self.whitening.unsqueeze().vector(sums.mean - advised[..., None, :])
        usual = diagonal(scatter).sum(-1) / sums.dof.clamp_min(1)
        size = (
            weight
            * offset.square().sum(-1)
            / (_LARGEST_RESIDUAL * usual.where((sums.dof > 0) & (usual > 0), offset.shape[-1]))
        )
        return scatter + (weight / size.clamp_min(1))[..., None, None] * outer(offset)

    def _fit(self, sums: _Sums) -> tuple[Candidate, Tensor]:
        """The estimate from the cross-validation sums, and the squared shift of its mean in standard units."""
        scatter = self.whitening.unsqueeze().scatter(sums.scatter)
        dof, evidence = sums.dof, self.worth["evidence"]
        if self.advice.mean is not None and self.worth["mean"] is not None and self.options.method != "sdp":
            scatter, dof = (
                self._count_advised_mean(sums, scatter, self.advice.mean, self.worth["mean"]),
                dof + (sums.n > 0),
            )
        dof = dof.expand(scatter.shape[:-2])
        if self.options.method == "sdp":
            whitened = self._solve_sdp(scatter, dof)
        else:
            dependent = has_dependent_columns(sums.scatter[..., -1, :, :], sums.dof[..., -1])
            whitened = blend_covariance(
                scatter, dof, dependent, self.worth["covariance"], evidence, self.options.solver
            )
        covariance, total = self.whitening.restore_scatter(whitened), sums.part(-1)
        if self.advice.mean is None:
            return Candidate(None, covariance), torch.zeros_like(total.n)
        whitening, root = Whitening.of(covariance, validate=False), total.n.sqrt()
        z, worth = whitening.vector(total.mean - self.advice.mean) * root[..., None], self.worth["mean"]
        if self.options.method == "sdp":
            radius = lasso_radius(z) if self.mean_radius is None else self.mean_radius * root
            removed = z - project_l1_ball(z, radius, validate=False)
        else:
            removed = z - blend_mean(z, None if worth is None else worth / total.n, evidence)
        mean = total.mean - whitening.restore_vector(removed) / root[..., None]
        if worth is not None and self.options.method != "sdp":
            # New rows also scatter by the error that the mean is believed to have left.
            covariance = covariance * (1 + 1 / (worth + total.n))[..., None, None]
        return Candidate(mean, covariance), removed.square().sum(-1)

    def optimize(self, moments: Moments) -> Candidate:
        return self._fit(self._cross_validation_sums(moments))[0]

    def _test(self, sums: _Sums, scatter: Factored, candidate: _Anchor, delta: float) -> Tensor:
        """A candidate without a mean is certified together with the empirical mean of these samples or more."""
        shift = None if candidate.mean is None else sums.mean - candidate.mean
        size = sums.n - (2 if shift is None and not self.options.assume_centered else 0)
        kl = gaussian_kl(shift, scatter, candidate.covariance, size)
        return candidate_tv_bound(kl, sums.dof, size, sums.mean.shape[-1], delta)

    def test(self, moments: Moments, candidate: Candidate, delta: float) -> Tensor:
        sums = self._sums(moments).part(0).exact()
        return self._test(sums, Factored(sums.scatter), _Anchor.of(candidate), delta)

    def empirical(self, moments: Moments, delta: float) -> tuple[Candidate, Tensor]:
        sums = self._sums(moments).part(0)
        covariance = sums.covariance(sums.n)
        # A constant column needs some variance to make a Gaussian. The rank then voids the bound.
        filler = 1e-6 * diagonal(self.whitening.covariance) * (diagonal(covariance) == 0)
        bound = empirical_tv_bound(exact(sums.dof), exact(sums.n), moments.dim, delta)
        return Candidate(sums.mean, covariance + torch.diag_embed(filler)), bound

    def _l1_bound(self, sums: _Sums, delta: float) -> Tensor:
        matrix = exact(self.whitening.matrix)
        scatter = matrix @ sums.scatter @ matrix.mT
        if self.advice.mean is None:
            return covariance_l1_bound(scatter, sums.dof, delta)[0]
        bound, variance = covariance_l1_bound(scatter, sums.dof, delta / 2)
        shift = (matrix @ (sums.mean - exact(self.advice.mean))[..., None])[..., 0]
        quantile = -float(special.ndtri(delta / 4 / shift.shape[-1]))
        return bound + (shift.abs() + quantile * (variance / sums.n[..., None]).sqrt()).sum(-1)

    def _round(self, moments: Moments, candidate: Candidate, empirical_mean: Tensor) -> tuple[Tensor, Tensor]:
        assert candidate.covariance is not None
        mean = (empirical_mean if candidate.mean is None else candidate.mean).to(moments.dtype)
        return mean.expand(*self.check_shape(moments), moments.dim), round_covariance(
            candidate.covariance, moments.dtype
        )

    def _assemble(
        self,
        sums: _Sums,
        result: tuple[Tensor, Tensor],
        bound: Tensor,
        advice_bound: Tensor,
        outcome: Tensor,
        delta: float,
    ) -> Estimate:
        (mean, covariance), batch = result, result[0].shape[:-1]
        rank, span = find_subspace(sums.scatter, sums.mean, sums.dof, mean.dtype)
        # A truth on a subspace is at total variation 1 from every Gaussian with a density.
        full = rank == mean.shape[-1]
        as_given = full & ~self.whitening.repaired.to(full.device)
        return Estimate(
            mean=mean,
            tv_bound=spread_over(bound.where(full, 1), mean, 1),
            advice_tv_bound=spread_over(advice_bound.where(as_given, 1), mean, 1),
            l1_bound=spread_over(self._l1_bound(sums, delta), mean),
            outcome=unaccept(outcome, ~as_given.to(self.device)).expand(batch),
            n_samples=sums.n.long().to(self.device).expand(batch),
            rank=rank.to(self.device).expand(batch),
            _covariance=covariance,
            _span=None if span is None else span.to(self.device),
        )

    def deliver(
        self, moments: Moments, candidate: Candidate, bound: Tensor, advice_bound: Tensor, outcome: Tensor, delta: float
    ) -> Estimate:
        sums = self._sums(moments).part(0)
        result, sums = self._round(moments, candidate, sums.mean), sums.exact()
        assert candidate.covariance is not None
        shift = (sums.mean if candidate.mean is None else exact(candidate.mean)) - exact(result[0])
        rounding = rounding_cost(shift, exact(candidate.covariance), exact(result[1]))
        return self._assemble(sums, result, bound + rounding, advice_bound, outcome, delta)

    def _half_fit(self, sums: _Sums) -> _Anchor:
        """The sparse candidate needs no folds of its own, and is the one that can beat both other routes."""
        correlation, deviations = sparse_candidate(self.whitening.scatter(sums.covariance(sums.dof)), sums.dof)
        return _Anchor.of(Candidate(None, self.whitening.restore_scatter(correlation * outer(deviations))))

    def _advice_bound(self, total: _Sums, scatter: Factored, advice: _Anchor, delta: float) -> Tensor:
        if advice.mean is not None:
            return self._test(total, scatter, advice, delta)
        kl = gaussian_kl(None, scatter, advice.covariance, total.dof)
        return candidate_tv_bound(kl, total.dof, total.dof, total.mean.shape[-1], delta)

    @staticmethod
    def _shrinkage(total: _Sums, fitted: Factored, mean_shift: Tensor) -> Tensor:
        """How far the fit moved from the empirical estimate, as a share of that estimate's noise."""
        dim, offset = total.mean.shape[-1], fitted.precision @ (total.covariance(total.dof) - fitted.matrix)
        moved = (offset * offset.mT).sum((-2, -1)) * total.dof / 2
        return ((moved + exact(mean_shift)) / (dim * (dim + 1) / 2)).where(total.dof > 0, math.inf)

    def estimate(self, moments: Moments, delta: float) -> Estimate:
        sums = self._cross_validation_sums(moments)
        fitted, mean_shift = self._fit(sums)
        result = self._round(moments, fitted, sums.part(-1).mean)
        with torch.no_grad():
            total, halves = sums.part(-1).exact(), self._sums(moments, HALVES)
            scatter, advice, goal = Factored(total.scatter), _Anchor.of(self.advice), _Anchor.of(Candidate(*result))
            half, rest = self._half_fit(halves.part(0)), halves.part(1).exact()
            # Three anchors at δ/3 each; the result is as far from the truth as its best route through one of them.
            to_empirical = pinsker(gaussian_kl(total.mean - exact(result[0]), scatter, goal.covariance, total.n))
            routes = (
                empirical_tv_bound(total.dof, total.n, moments.dim, delta / 3) + to_empirical,
                self._test(total, scatter, advice, delta / 3) + advice.distance(goal, total.mean),
                self._test(rest, Factored(rest.scatter), half, delta / 3) + half.distance(goal, total.mean),
            )
            bound = functools.reduce(torch.minimum, routes)
            advice_bound = self._advice_bound(total, scatter, advice, delta)
            outcome = self.outcome(advice_bound, self._shrinkage(total, goal.covariance, mean_shift)).to(self.device)
        return self._assemble(total, result, bound, advice_bound, outcome, delta)
