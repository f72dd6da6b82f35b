"""One estimate, with all that can be said about it and its advice."""

import functools
from argparse import Namespace

import numpy as np
import torch
from torch import Tensor

from torch_gaussadv.codes import Violation
from torch_gaussadv.diagnostics import check_assumptions
from torch_gaussadv.estimate import Estimate
from torch_gaussadv.modules import TestAndOptimize
from torch_gaussadv.problems.results import void_bounds

from ..estimate_file import LARGEST_LISTED_DIM, Record, covariance_records, fingerprint, state_records
from ..evaluation.assessment import advice_gain, column_errors, more_samples
from .records import Report, basic_records, settings_record, violation_caveat, wants_matrices
from .sources import Advised
from .summary import print_summary


def _findings(rows: Tensor, weights: Tensor | None, estimate: Estimate, reused: bool) -> Record:
    """What speaks against a certificate."""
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
    said = {Violation.HEAVY_TAILS: heavy, Violation.DEPENDENT_ROWS: serial, Violation.REUSED_ROWS: True}
    if not said.get(code) and (caveat := violation_caveat(code)):
        caveats.append(caveat)
    if reused and (caveat := violation_caveat(Violation.REUSED_ROWS)):
        caveats.append(caveat)
    if estimate.rank < dim:
        caveats.append(f"the rows span only {int(estimate.rank)} of {dim} dimensions (a constant or dependent column)")
    if len(complete) < len(rows):
        caveats.append("the rows have missing cells")
    if weights is not None and (weights != 1).any():
        caveats.append("the rows are weighted")
    return {"heavy_tails": heavy, "serial_correlation": serial, "caveats": caveats}


def estimate_one(advised: Advised, estimator: TestAndOptimize, arguments: Namespace) -> Report:
    columns = advised.samples.columns
    rows = advised.samples.rows
    weights = advised.samples.weights
    advice = advised.advise(np.array(0))
    reused = bool(advised.reused[0])
    estimate = estimator(rows, advice, weights=weights)
    estimate = void_bounds(estimate, torch.tensor(Violation.REUSED_ROWS if reused else Violation.NONE))
    result = settings_record(columns, arguments) | basic_records(estimate[None], arguments.level)[0]
    if arguments.json or arguments.out:
        result |= covariance_records(estimate[None], len(columns) <= LARGEST_LISTED_DIM)[0]
    gain = None if reused else advice_gain(estimator, rows, advice, weights)
    likely, free = more_samples(estimator, advice, estimate)
    result |= _findings(rows, weights, estimate, reused) | {
        "advice_gain": None if gain is None else gain.value,
        "advice_gain_error": None if gain is None else gain.error,
        "reused": reused,
        "most_wrong": column_errors(columns, advice, estimate),
        "more_samples": None if reused else likely,
        "more_samples_without_advice": free,
        "fingerprint": fingerprint(rows, columns),
    }
    if arguments.plot:
        from ..reports.estimate_plot import estimate_figure
        from ..reports.figures import save_figure

        save_figure(estimate_figure(columns, rows, advice, estimate, arguments.level), arguments.plot)
        arguments.notes.append(f"drew {arguments.plot}")
    stored = result | {"state": state_records(estimate[None])[0]} if arguments.out else result
    covariances = [estimate.covariance] if wants_matrices(arguments) else []
    summary = functools.partial(print_summary, result, advised.samples, advice)
    return Report(result, stored, [result], covariances, summary)
