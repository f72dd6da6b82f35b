"""One call on a fixed set of samples: fit them in the way that suits them, certify what can be, and check the rows."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..advice import Advice
from ..common.tensors import precise
from ..estimate import Estimate
from ..gaussians.low_rank import LowRank
from ..moments import Moments
from ..optimizers.fit import Belief, Fit
from ..rows import Data, Rows, as_moments, deal
from ..testers.assumptions.verdict import first_found
from ..uncertainty import Classical, Conformal
from .arguments import require_usable
from .missing import fit_incomplete
from .problem import Problem
from .results import void_bounds, withdraw
from .robust import rescreen_rows, screen_rows
from .sample import Columns, Sample
from .statements import calibrated_statements, gaussian_statements, has_few_rows, with_held_out_rows

# Row weights for heavy tails fade as rows grow many, so past this many a calibrated fit reads their moments.
_MOST_CALIBRATED_ROWS = 512


class Fitted(NamedTuple):
    """A ``fit`` and the ``data`` that it was made from. With weights, missing cells or wide rows, also the ``sample``
    as it was given and the ``factors`` that robustness put on its weights."""

    fit: Fit
    data: Data
    sample: Sample | None = None
    factors: Tensor | float = 1.0
    wide_rows: bool = False


def _fit_sample(problem: Problem, sample: Sample, wide_rows: bool) -> Fitted:
    factors = torch.ones_like(sample.weights)
    if problem.options.robust:
        factors = screen_rows(sample, problem.advice.covariance)
        fit, rows = fit_incomplete(problem, sample, factors, wide_rows)
        factors = factors.minimum(rescreen_rows(sample, rows, fit))
    fit, rows = fit_incomplete(problem, sample, factors, wide_rows)
    return Fitted(fit, rows, sample, factors, wide_rows)


def fit_samples(problem: Problem, samples: Tensor | Moments, weights: Tensor | None) -> Fitted:
    options = problem.options
    if isinstance(samples, Moments):
        if weights is not None or options.robust:
            raise ValueError("weights and robust=True need the rows themselves, which Moments do not keep")
    else:
        n = samples.shape[-2]
        wide_rows = problem.is_wide(n)
        calibrated = problem.calibrated is not None and n <= _MOST_CALIBRATED_ROWS
        special = weights is not None or options.robust or (options.allow_missing and bool(samples.isnan().any()))
        if wide_rows or calibrated or special:
            sample = Sample.read(samples, weights, options)
            if wide_rows and weights is not None and sample.weights.numel():
                # A weight counts as that many rows, which may be too many for the span.
                wide_rows = problem.is_wide(max(n, math.ceil(sample.weights.detach().sum(-1).max())))
            return _fit_sample(problem, sample, wide_rows)
    moments = problem.reduce(samples)
    return Fitted(problem.fit(moments), moments)


def _check_sample(problem: Problem, sample: Sample, wanted: Tensor) -> Tensor:
    """The checks take one number of rows at a time, so groups of each size are checked together."""
    violation = torch.zeros_like(wanted, dtype=torch.long)
    if not wanted.any():
        return violation
    rows = sample.packed()
    counts = (sample.weights > 0).sum(-1)
    for count in counts.expand_as(wanted)[wanted].unique().tolist():
        own = rows[..., :count, :]
        violation = first_found(violation, problem.check(own, problem.reduce(own), wanted & (counts == count)))
    return violation


def _certify_sample(problem: Problem, fitted: Fitted, sample: Sample) -> tuple[Estimate, Tensor]:
    """Bounds are proven for complete rows without weights. They hold for any fit, so a robust one has them too."""
    if fitted.wide_rows:
        estimate = problem.uncertified(fitted.fit, sample.weights.sum(-1), sample.dtype)
        return estimate, estimate.violation
    with torch.no_grad():
        values = fitted.data.values if isinstance(fitted.data, Rows) else sample.values
        moments = sample.rows(values).moments(scatter=problem.options.kind != "mean")
        require_usable(moments, problem.options.validate)
    estimate = problem.certify(moments, fitted.fit, problem.options.delta)
    wanted = problem.needs_check(moments, estimate) & sample.plain
    return withdraw(estimate, ~sample.plain), _check_sample(problem, sample, wanted)


def _sample_statements(problem: Problem, fitted: Fitted, sample: Sample, estimate: Estimate) -> Classical | Conformal:
    columns = sample.columns(fitted.factors)
    classical = gaussian_statements(problem.options, problem.advice.covariance, columns, estimate.mean)
    if problem.errors is not None and isinstance(fitted.fit, Belief):
        return calibrated_statements(
            classical, fitted.fit, columns, fitted.data.count, problem.errors, problem.options.kind
        )
    return with_held_out_rows(classical, fitted.fit, fitted.data) if isinstance(fitted.data, Rows) else classical


def _moment_statements(
    problem: Problem, fit: Fit, samples: Tensor | Moments, moments: Moments, estimate: Estimate
) -> Classical | Conformal:
    classical = problem.statements(moments, estimate)
    if problem.errors is not None and isinstance(fit, Belief):
        columns = Columns.of(moments, False)
        return calibrated_statements(
            classical, fit, columns, precise(moments.count), problem.errors, problem.options.kind
        )
    if isinstance(samples, Tensor) and fit.held_out is not None and has_few_rows(*samples.shape[-2:]):
        rows = precise(samples.detach())
        return with_held_out_rows(classical, fit, Rows(rows, deal(rows.new_ones(rows.shape[-2])), moments.dtype))
    return classical


def estimate_samples(problem: Problem, samples: Tensor | Moments, weights: Tensor | None) -> Estimate:
    fitted = fit_samples(problem, samples, weights)
    if fitted.sample is not None:
        estimate, violation = _certify_sample(problem, fitted, fitted.sample)
        statements = _sample_statements(problem, fitted, fitted.sample, estimate)
    else:
        moments = as_moments(fitted.data)
        estimate = problem.certify(moments, fitted.fit, problem.options.delta)
        violation = problem.check(samples, moments, problem.needs_check(moments, estimate))
        statements = _moment_statements(problem, fitted.fit, samples, moments, estimate)
    return void_bounds(replace(estimate, _uncertainty=statements), violation)


def optimize_samples(problem: Problem, samples: Tensor | Moments, weights: Tensor | None) -> Advice:
    """The covariance is a matrix, unless the advice was low-rank and the rows are wide."""
    fitted = fit_samples(problem, samples, weights)
    dtype = fitted.data.dtype
    gaussian = fitted.fit.gaussian
    batch = problem.arguments.check_shape(samples)
    mean = gaussian.mean.to(dtype).expand(*batch, -1)
    if problem.options.kind == "mean":
        return Advice(mean)
    covariance = gaussian.covariance if isinstance(gaussian.covariance, LowRank) else gaussian.dense_form
    result = covariance.rounded(dtype).expand(batch)
    return Advice(mean, result if isinstance(result, LowRank) else result.dense())
