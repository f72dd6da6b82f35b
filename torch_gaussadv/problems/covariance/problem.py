"""The covariance problem and the joint one: their arguments, and the order of their steps."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...common.linalg import diagonal, safe_reciprocal
from ...common.tensors import exact, precise, working_dtype
from ...data.moments import Moments
from ...data.rows import Rows
from ...data.sums import Sums, total_sums
from ...estimate import Estimate
from ...gaussians.covariance import Covariance, Full
from ...gaussians.distances import largest_tv
from ...gaussians.gaussian import Gaussian
from ...gaussians.whitening import Whitening
from ...optimizers.diagonal import fit_diagonal
from ...optimizers.fit import Fit
from ...optimizers.width import LEAST_WIDE_DIM
from ...projections.sdp_cvxpylayers import require_cvxpylayers_dim
from ...testers.assumptions.verdict import check_unknown_covariance
from ...testers.between import rounding_cost
from ...testers.covariance_bounds import empirical_bound, empirical_tv_bound
from ...testers.subspace import Subspace, find_subspace
from ..arguments import GivenAdvice
from ..options import CONSTRAINTS, Options
from ..problem import AdviceBounds, Problem
from ..results import judge_outcome, unaccept
from . import certify
from .optimize import Optimizer

# A constant column needs some variance to make a Gaussian: this share of the advised one. The rank voids the bound.
_CONSTANT_VARIANCE = 1e-6
# The bounds in `_certify`, which share δ: two on the empirical estimate, one on the advice, and one on each half's fit.
_N_BOUNDS = 5
# A bound past this says next to nothing, and is not worth checking so few rows for.
_LARGEST_CLAIM = 0.9


class CovarianceProblem(Problem):
    """A ``joint`` candidate keeps its mean. Otherwise the mean is the empirical one, or zero if that is assumed."""

    def __init__(self, options: Options, advice: GivenAdvice, device: torch.device, is_wide: bool) -> None:
        super().__init__(options, advice, device)
        self.joint, self.centred, self.is_wide = options.kind == "joint", options.assume_centered, is_wide
        if options.solver == "cvxpylayers" and options.method == "sdp":
            require_cvxpylayers_dim(advice.dim)
        name = "advice.covariance" if self.joint else "advice"
        covariance, self._repaired = self.arguments.advised_covariance(advice.parts["covariance"], name)
        if self.joint:
            mean = precise(self.arguments.tensor(advice.parts["mean"], "advice.mean", 1))
        else:
            mean = torch.zeros(advice.dim, dtype=working_dtype(device), device=device)
        self.advice = Gaussian(mean, covariance)
        if self.error_model is not None:
            self._calibrate(self.advice, self.error_model)
        limits = {name: self.arguments.option(getattr(options, name), name) for name in CONSTRAINTS}
        self.optimizer = Optimizer(options, self.trust, uncertainty=self.uncertainty, **limits)

    def _place(self, candidate: Gaussian, total: Sums) -> Gaussian:
        """The Gaussian that a candidate stands for, once these rows have been seen."""
        return candidate if self.joint else Gaussian(total.mean, candidate.covariance)

    def _test(self, sums: Sums, candidate: Gaussian[Full], delta: float, own_mean: bool) -> Tensor:
        """Without its ``own_mean``, a candidate has the empirical mean of these rows or of more."""
        if own_mean:
            return certify.bound_fixed(sums, candidate, sums.n, delta)
        size = sums.n if self.centred else sums.n - 2
        return certify.bound_fixed(sums, Gaussian(sums.mean, candidate.covariance), size, delta)

    def reduce(self, rows: Rows) -> Moments:
        return rows.moments

    def column_sums(self, rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
        if rows.mask is None and not self.has_few(rows):
            rows = replace(Rows.pooled(rows.moments), added_variance=rows.added_variance)
        return rows.column_sums()

    def _check(self, rows: Rows, wanted: Tensor) -> Tensor:
        return check_unknown_covariance(rows, wanted)

    def usual_bound(self, moments: Moments) -> Tensor:
        count = exact(moments.count)
        return empirical_tv_bound(count - 1, count, moments.dim, self.options.delta)

    def row_covariance(self, moments: Moments) -> Covariance:
        return Full(total_sums(moments, centred=False).sample)

    def _fit_plain(self, rows: Rows) -> Fit:
        if self.is_diagonal:
            return fit_diagonal(rows, self.advice, self.centred, self.joint, self.uncertainty)
        # In few dimensions a compact form gains nothing.
        return self.optimizer.fit(rows, self.advice.full() if rows.dim < LEAST_WIDE_DIM else self.advice, self.is_wide)

    def test(self, moments: Moments, candidate: Gaussian, delta: float) -> Tensor:
        total = total_sums(moments, self.centred).exact()
        return largest_tv(self._test(total, candidate.map(exact).full(), delta, own_mean=self.joint))

    def empirical(self, moments: Moments, delta: float) -> tuple[Gaussian, Tensor]:
        total = total_sums(moments, self.centred)
        covariance = total.empirical.covariance.matrix
        filler = _CONSTANT_VARIANCE * self.advice.covariance.variance * (diagonal(covariance) == 0)
        bound = empirical_tv_bound(exact(total.dof), exact(total.n), moments.dim, delta)
        return Gaussian(total.mean, Full(covariance + torch.diag_embed(filler))), bound

    def bound_advice(self, moments: Moments, tv_bound: Tensor, l1_level: float) -> AdviceBounds:
        total = total_sums(moments, self.centred).exact()
        subspace = find_subspace(total.scatter, total.mean, total.dof, moments.dtype)
        return self._advice_bounds(moments, total, subspace, tv_bound, l1_level)

    def deliver(
        self, moments: Moments, candidate: Gaussian, bound: Tensor, advice_bounds: AdviceBounds, outcome: Tensor
    ) -> Estimate:
        total = total_sums(moments, self.centred)
        candidate = self._place(candidate, total)
        result = candidate.rounded(moments.dtype)
        total = total.exact()
        subspace = find_subspace(total.scatter, total.mean, total.dof, moments.dtype)
        bound = bound + rounding_cost(candidate, result)
        return self._assemble(moments, subspace, result, bound, advice_bounds, outcome)

    def certify(self, moments: Moments, fit: Fit, delta: float) -> Estimate:
        result = fit.gaussian.rounded(moments.dtype)
        with torch.no_grad():
            total = total_sums(moments, self.centred).exact()
            returned = result.map(exact).full()
            bound = advice_bound = torch.ones_like(total.n)
            # With fewer degrees of freedom than columns, every way gives 1.
            if (total.dof >= moments.dim).any():
                advice = self._place(self.advice.map(exact), total).full()
                bound = self._certify(moments, total, advice, returned, delta)
                # Advice without a mean is given the truth's.
                size = total.n if self.joint else total.dof
                advice_bound = largest_tv(certify.bound_fixed(total, advice, size, delta))
            offset = returned.covariance.solve(total.sample - returned.covariance.matrix)
            shrinkage = certify.shrinkage((offset * offset.mT).sum((-2, -1)), total.dof, moments.dim, fit.mean_shift)
            outcome = judge_outcome(advice_bound, shrinkage, self.options.epsilon).to(self.device)
            subspace = find_subspace(total.scatter, total.mean, total.dof, moments.dtype)
            advice_bounds = self._advice_bounds(moments, total, subspace, advice_bound, delta)
        return self._assemble(moments, subspace, result, bound, advice_bounds, outcome)

    def has_few(self, rows: Rows) -> bool:
        """Whether the method or the shape alone shows that no bound on a total variation can be below 1."""
        return self.is_diagonal or (not rows.is_pooled and rows.length < rows.dim + (not self.centred))

    def certify_few(self, rows: Rows, fit: Fit) -> Estimate:
        """What ``certify`` gives where there are fewer degrees of freedom than columns, from the rows themselves."""
        estimate = self.uncertified(fit, rows)
        if self.is_wide or self.is_diagonal:
            return estimate
        with torch.no_grad():
            centre = torch.zeros_like(rows.mean) if self.centred else rows.mean
            offsets, count = rows.about(centre) * rows.weights.sqrt()[..., None], exact(rows.count)
            gram = exact(fit.gaussian.covariance.solve(offsets) @ offsets.mT)
        dof = count if self.centred else (count - 1).clamp_min(0)
        gram = gram * safe_reciprocal(dof)[..., None, None]
        squares = gram.square().sum((-2, -1)) - 2 * diagonal(gram).sum(-1) + rows.dim
        shrinkage = certify.shrinkage(squares, dof, rows.dim, fit.mean_shift)
        outcome = judge_outcome(torch.ones_like(dof), shrinkage, self.options.epsilon).to(self.device)
        estimate = replace(estimate, outcome=outcome.expand_as(estimate.outcome))
        if not self.options.independent_advice:
            return estimate
        advice = self._exact_advice()
        offsets, gap = advice.covariance.whiten(exact(offsets)), exact(centre) - advice.mean
        whitened = Sums(count, dof, advice.covariance.whiten_vector(gap), offsets.mT @ offsets)
        l1_bound = certify.bound_l1(whitened, self.joint, self.options.delta, singular=True)
        return replace(estimate, l1_bound=self.report(rows, l1_bound))

    def _exact_advice(self) -> Gaussian[Full]:
        """For bounds. It keeps the whitening that has been found."""
        found = self.advice.dense_form.whitening
        whitening = Whitening(exact(found.covariance), exact(found.matrix), exact(found.inverse), found.repaired)
        return Gaussian(exact(self.advice.mean), Full.whitened_by(whitening))

    def _certify(
        self, moments: Moments, total: Sums, advice: Gaussian[Full], result: Gaussian[Full], delta: float
    ) -> Tensor:
        """The lesser of two ways from the truth to the result: past the empirical estimate, or through four balls."""
        if not self.options.independent_advice:
            return certify.through_empirical(total, result, delta)
        level = delta / _N_BOUNDS
        balls = [
            certify.Ball(total.empirical, empirical_bound(total.dof, total.n, moments.dim, level)),
            certify.Ball(advice, self._test(total, advice, level, own_mean=self.joint)),
        ]
        # A half with fewer rows than columns can test nothing.
        if (total.n >= 2 * moments.dim - 2).any():
            halves = moments.halves()
            sums = total_sums(halves, self.centred)
            fits = certify.half_fits(halves, sums, self.advice.dense_form, self.centred)
            for fit, other_half in zip(fits, (sums[1], sums[0]), strict=True):
                anchor = Gaussian(total.mean, Full(fit))
                balls.append(certify.Ball(anchor, self._test(other_half.exact(), anchor, level, own_mean=False)))
        return certify.through_empirical(total, result, level, certify.through_balls(balls, result, total.n))

    def _is_worth_claiming(self, bound: Tensor) -> Tensor:
        return bound <= max(_LARGEST_CLAIM, self.options.epsilon)

    def _is_as_given(self, subspace: Subspace) -> Tensor:
        """Where a bound on the advice speaks of the advice that the caller gave."""
        full = subspace.rank == self.advice.mean.shape[-1]
        return full & ~self._repaired.to(full.device) & self.options.independent_advice

    def _advice_bounds(
        self, moments: Moments, total: Sums, subspace: Subspace, tv_bound: Tensor, l1_level: float
    ) -> AdviceBounds:
        tv_bound = tv_bound.where(self._is_as_given(subspace) & self._is_worth_claiming(tv_bound), 1)
        l1_bound = tv_bound + math.inf
        if self.options.independent_advice:
            l1_bound = certify.bound_l1(total.whitened(self._exact_advice()), self.joint, l1_level)
        return AdviceBounds(self.report(moments, tv_bound, 1), self.report(moments, l1_bound))

    def _assemble(
        self,
        moments: Moments,
        subspace: Subspace,
        result: Gaussian,
        bound: Tensor,
        advice_bounds: AdviceBounds,
        outcome: Tensor,
    ) -> Estimate:
        # A truth on a subspace is at total variation 1 from every Gaussian with a density.
        bound = bound.where((subspace.rank == moments.dim) & self._is_worth_claiming(bound), 1)
        outcome = unaccept(outcome, ~self._is_as_given(subspace).to(self.device))
        estimate = self.assemble(moments, result, bound, advice_bounds, outcome)
        return replace(
            estimate,
            rank=subspace.rank.to(self.device).expand_as(estimate.rank),
            _span=None if subspace.span is None else subspace.span.to(self.device),
        )


# The pickles of earlier learners name it.
JointProblem = CovarianceProblem
