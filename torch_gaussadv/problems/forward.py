"""The one way from rows to an estimate: fit, certify, state."""

from dataclasses import replace
from typing import NamedTuple

from ..data.rows import Rows
from ..estimate import Estimate
from ..optimizers.fit import Belief, Fit
from .copies import with_copies_together
from .covariance.problem import CovarianceProblem
from .missing import fit_incomplete
from .problem import Problem
from .results import void_bounds, withdraw
from .robust import rescreen_rows, screen_rows
from .statements import calibrated_statements, gaussian_statements, with_held_out_rows


class Fitted(NamedTuple):
    """A ``fit``, the rows that were ``kept`` for it, and the same as they were ``used``: filled in, copies together."""

    fit: Fit
    kept: Rows
    used: Rows


def _fit_kept(problem: Problem, rows: Rows) -> Fitted:
    kept = problem.allow_for_ties(rows)
    if problem.is_diagonal:
        # Each column stands alone, so gaps need no step of their own.
        fit = problem.fit(kept)
        filled = rows.given if rows.mask is None else rows.values.where(rows.mask, fit.gaussian.mean[..., None, :])
        return Fitted(fit, kept, replace(kept, given=filled, mask=None))
    together = with_copies_together(kept, problem.advice.covariance) if problem.learns_covariance else kept
    if together.mask is None:
        return Fitted(problem.fit(together), kept, together)
    fit, used = fit_incomplete(problem, together, together.mask)
    return Fitted(fit, kept, used)


def _fit(problem: Problem, rows: Rows) -> Fitted:
    problem.require_finite(rows)
    if problem.options.robust:
        factors = screen_rows(rows, problem.advice.covariance)
        first = _fit_kept(problem, rows.reweighted(factors))
        rows = rows.reweighted(factors.minimum(rescreen_rows(rows, first.used, first.fit)))
    return _fit_kept(problem, rows)


def _certify(problem: Problem, rows: Rows, fitted: Fitted) -> Estimate:
    """Bounds hold for any fit, but only on complete rows without weights, in folds that do not depend on them."""
    filled = rows if rows.mask is None else replace(rows, given=fitted.used.values)
    if isinstance(problem, CovarianceProblem) and problem.has_few(rows):
        return withdraw(problem.certify_few(filled, fitted.fit), ~rows.plain)
    moments = problem.reduce(filled)
    estimate = problem.certify(moments, fitted.fit, problem.options.delta)
    violation = problem.check(rows, problem.needs_check(moments, estimate) & rows.plain)
    return void_bounds(withdraw(estimate, ~rows.plain), violation)


def _state(problem: Problem, fitted: Fitted, estimate: Estimate) -> Estimate:
    fit, kept, used = fitted
    columns, count = problem.column_sums(kept), used.count * used.information**2
    classical = gaussian_statements(problem.options, problem.advice.covariance, columns, count, estimate.mean)
    if problem.error_model is not None and isinstance(fit, Belief):
        conformal = calibrated_statements(classical, fit, used.count, problem.error_model.scores, problem.options.kind)
        return replace(estimate, _uncertainty=conformal)
    return replace(estimate, _uncertainty=with_held_out_rows(problem.options, classical, fit, kept, used))


def estimate_rows(problem: Problem, rows: Rows) -> Estimate:
    problem.read_ahead(rows)
    fitted = _fit(problem, rows)
    return _state(problem, fitted, _certify(problem, rows, fitted))


def optimize_rows(problem: Problem, rows: Rows) -> Estimate:
    """The fit alone, which claims and states nothing."""
    return problem.uncertified(_fit(problem, rows).fit, rows)
