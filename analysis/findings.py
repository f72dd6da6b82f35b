"""What speaks against a bound, and all else that can be said about a single estimate and its advice."""

import numpy as np
import torch
from torch import Tensor

from torch_gaussadv.common.codes import Violation
from torch_gaussadv.data.episodes import take
from torch_gaussadv.diagnostics import check_assumptions
from torch_gaussadv.estimate import Estimate
from torch_gaussadv.gaussians.gaussian import Gaussian
from torch_gaussadv.modules import TestAndOptimize
from torch_gaussadv.testers.assumptions.verdict import CAUSES

from .assessment import Gain, column_errors, gain_or_reason, more_samples
from .batched import Fitter
from .estimate_file import LARGEST_LISTED_DIM, fingerprint
from .packing import Record, listed

REUSED = "the advice was made from these same rows"
_FROM_THE_ROWS = "part of the advice, such as its variances, had to be taken from these same rows"
FINDINGS = (
    "heavy_tails",
    "serial_correlation",
    "caveats",
    "fingerprint",
    "advised_mean",
    "advice_gain",
    "advice_gain_error",
    "advice_gain_reason",
    "most_wrong",
    "more_samples",
    "more_samples_without_advice",
)


def violation_caveats(code: int, reused: bool) -> list[str]:
    found = [f"the rows {CAUSES[Violation(code)]}"] if code in CAUSES and code != Violation.REUSED_ROWS else []
    return [*found, *([REUSED] if reused else [])]


def _caveats(rows: Tensor, weights: Tensor | None, estimate: Estimate, reused: bool) -> Record:
    dim = rows.shape[-1]
    complete = rows[rows.isfinite().all(-1)]
    caveats = []
    heavy = False
    serial = False
    # The check builds d × d, and so few rows have no bound for it to question.
    if len(complete) and (dim <= LARGEST_LISTED_DIM or len(complete) > dim):
        check = check_assumptions(complete)
        heavy = bool(check.heavy_tails)
        serial = bool(check.serial_correlation)
        if heavy:
            caveats.append(f"the rows have heavy tails (excess kurtosis {check.kurtosis:.1f})")
        if serial:
            caveats.append(f"the rows are serially correlated (lag-one autocorrelation {check.autocorrelation:.2f})")
    code = Violation(int(estimate.violation))
    is_said = {Violation.HEAVY_TAILS: heavy, Violation.DEPENDENT_ROWS: serial}.get(code)
    caveats += violation_caveats(Violation.NONE if is_said else code, reused)
    if estimate.rank < dim:
        caveats.append(f"the rows span only {int(estimate.rank)} of {dim} dimensions (a constant or dependent column)")
    if len(complete) < len(rows):
        caveats.append("the rows have missing cells")
    if weights is not None and (weights != 1).any():
        caveats.append("the rows are weighted")
    return {"heavy_tails": heavy, "serial_correlation": serial, "caveats": caveats}


def findings(fitter: Fitter, estimate: Estimate) -> Record:
    """For a table that is one group, whose ``estimate`` has no batch axis. They speak of the rows on their scales."""
    advised, options = fitter.advised, fitter.options
    samples, scales, advisor = advised.samples, advised.scales, fitter.advisors[0]
    rows, weights, reused = scales.apply(samples.rows), samples.weights, len(advised.reused) > 0
    found = _caveats(rows, weights, estimate, reused) | {"fingerprint": fingerprint(samples.rows, samples.columns)}
    advice = take(fitter.advice(advisor, np.array([0]), rows[None], None if weights is None else weights[None]), 0)
    estimator = TestAndOptimize(epsilon=options.epsilon, delta=options.delta, allow_missing=True, robust=options.robust)
    is_testable = advisor.independent and not reused
    obstacle = REUSED if reused else _FROM_THE_ROWS
    outcome = gain_or_reason(estimator, rows, advice, weights) if is_testable else obstacle
    gain = outcome if isinstance(outcome, Gain) else None
    likely, free = more_samples(estimator, advice, estimate)
    advised_mean = scales.moments(advice.mean, Gaussian.of(advice).covariance.variance)[0]
    return found | {
        "advised_mean": listed(advised_mean if advised.source else torch.full_like(advised_mean, torch.nan)),
        "advice_gain": None if gain is None else gain.value,
        "advice_gain_error": None if gain is None else gain.error,
        "advice_gain_reason": outcome if gain is None else None,
        "most_wrong": column_errors(samples.columns, advice, estimate) if advised.source else [],
        "more_samples": likely if is_testable else None,
        "more_samples_without_advice": free,
    }
