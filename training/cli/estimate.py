"""gaussadv estimate"""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch

from torch_gaussadv.advice import Advice
from torch_gaussadv.codes import Outcome, Violation
from torch_gaussadv.common.checks import require_choice
from torch_gaussadv.diagnostics import check_assumptions
from torch_gaussadv.modules import TestAndOptimize
from torch_gaussadv.problems.results import void_bounds
from torch_gaussadv.testers.assumptions.verdict import MIN_ROWS

from ..estimate_file import EstimateFile, fingerprint
from ..evaluation.assessment import advice_gain, column_errors, more_samples
from ..tables.seen_rows import SeenRows
from .advice_sources import Advised, read_advised
from .common import print_table, require_writable

_SHOWN_COLUMNS = 12
_OUTCOMES = {
    "accepted": "accepted: it is itself certified to be within ε",
    "refined": "refined: it shaped the estimate, but is not certified itself",
    "discarded": "discarded: the estimate is the data's own",
}


def _analyse(advised: Advised, estimator: TestAndOptimize) -> dict[str, Any]:
    rows, advice = advised.rows, advised.advice
    estimate = void_bounds(
        estimator(rows, advice), torch.tensor(Violation.REUSED_ROWS if advised.reused else Violation.NONE)
    )
    check = check_assumptions(rows)
    kurtosis = check.kurtosis
    lag = check.autocorrelation
    rank = estimate.rank
    dim = len(advised.columns)
    caveats = {
        f"the rows have heavy tails (excess kurtosis {kurtosis:.1f})": check.heavy_tails,
        f"the rows are serially correlated (lag-one autocorrelation {lag:.2f})": check.serial_correlation,
        "the advice was made from these same rows": advised.reused,
        f"the rows span only {rank} of {dim} dimensions (a constant or dependent column)": rank < dim,
    }
    likely, free = more_samples(estimator, advice, estimate)
    return {
        "columns": advised.columns,
        "mean": estimate.mean.tolist(),
        "covariance": estimate.covariance.tolist(),
        "tv_bound": float(estimate.tv_bound),
        "n_samples": int(estimate.n_samples),
        "outcome": Outcome(int(estimate.outcome)).name.lower(),
        "epsilon": estimator.epsilon,
        "delta": estimator.delta,
        "advice_tv_bound": float(estimate.advice_tv_bound),
        "rank": int(estimate.rank),
        "heavy_tails": bool(check.heavy_tails),
        "serial_correlation": bool(check.serial_correlation),
        "caveats": [text for text, found in caveats.items() if found],
        "advice_gain": None if advised.reused else advice_gain(estimator, rows, advice),
        "most_wrong": column_errors(advised.columns, advice, estimate),
        "more_samples": None if advised.reused else likely,
        "more_samples_without_advice": free,
        "fingerprint": fingerprint(rows, advised.columns),
    }


def _print_summary(result: dict[str, Any], advised: Advised) -> None:
    columns, n, bound, epsilon = (result[name] for name in ("columns", "n_samples", "tv_bound", "epsilon"))
    print(f"Estimate from {n:,} row(s) of {len(columns):,} column(s)\n")
    numbers = [
        (result["mean"][i], result["covariance"][i][i] ** 0.5, advised.advice.mean[i], advised.rows[:, i].mean())
        for i in range(min(len(columns), _SHOWN_COLUMNS))
    ]
    rows = ((name, *(f"{x:.6g}" for x in values)) for name, values in zip(columns, numbers, strict=False))
    print_table(("column", "mean", "std. dev.", "advised mean", "data's mean"), rows)
    if len(columns) > _SHOWN_COLUMNS:
        print(f"  … and {len(columns) - _SHOWN_COLUMNS:,} more; --json has them all, and the covariance")
    print(f"\nAdvice      {_OUTCOMES[result['outcome']]}.")
    if (gain := result["advice_gain"]) is not None:
        print(
            f"Worth       {gain:+.2f} nats per row against Ledoit–Wolf without advice, cross-validated on these rows."
        )
    wrong = (
        f"{x['column']} (mean {x['mean_shift']:+.2f} sd, spread × {x['deviation_ratio']:.2f})"
        for x in result["most_wrong"]
    )
    print(f"Most wrong  {', '.join(wrong)}.")
    claim = (
        f"total variation ≤ {bound:.3f} with probability {1 - result['delta']:g}"
        if bound < 1
        else "1: nothing is certified"
    )
    print(f"Bound       {claim}.")
    for caveat in result["caveats"]:
        print(f"            A certificate does not hold here: {caveat}.")
    if not (result["heavy_tails"] or result["serial_correlation"]):
        found = "no sign of heavy tails or serial correlation" if n >= MIN_ROWS else "too few to check that"
        print(f"            It assumes independent Gaussian rows; {found}.")
    if bound <= epsilon:
        condition = ", were the assumptions met" if result["caveats"] else ""
        print(f"To certify  no more rows are needed for ε = {epsilon}{condition}.")
        return
    likely = (
        f"about {result['more_samples']:,} more rows if the truth is like this estimate; "
        if result["more_samples"]
        else ""
    )
    print(
        f"To certify  ε = {epsilon}: {likely}{result['more_samples_without_advice']:,} more for the empirical estimate."
    )


@torch.no_grad()
def run(arguments: Namespace) -> None:
    # An estimate may replace the one that advised it.
    inputs = arguments.samples, arguments.history, arguments.model
    require_writable(arguments.out, *inputs)
    require_writable(arguments.plot, *inputs, arguments.advice, arguments.out)
    if arguments.plot:
        require_choice(Path(arguments.plot).suffix.lower(), (".png", ".svg", ".pdf", ".jpg"), "the ending of --plot")
    estimator = TestAndOptimize(epsilon=arguments.epsilon, delta=arguments.delta)
    advised = read_advised(arguments)
    result = _analyse(advised, estimator)
    if arguments.plot:
        from ..reports.estimate_plot import estimate_figure
        from ..reports.figures import save_figure

        fitted = Advice(*(torch.tensor(result[name], dtype=torch.float64) for name in ("mean", "covariance")))
        save_figure(estimate_figure(advised.columns, advised.rows, advised.advice, fitted), arguments.plot)
        arguments.notes.append(f"drew {arguments.plot}")
    if arguments.out:
        seen = [*advised.seen, SeenRows.of(advised.rows.numpy(), advised.columns)]
        EstimateFile.save(arguments.out, result | {"seen": [record.to_json() for record in seen]})
    if arguments.json:
        print(json.dumps(result, allow_nan=False))
        arguments.notes += [f"a certificate does not hold here: {caveat}" for caveat in result["caveats"]]
    else:
        _print_summary(result, advised)
