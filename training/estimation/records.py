"""Estimates as JSON records and as CSV."""

from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch

from torch_gaussadv.codes import Basis, Outcome, Violation
from torch_gaussadv.estimate import Estimate
from torch_gaussadv.testers.assumptions.verdict import CAUSES

from ..cli.output import emit_csv, require_output_size, unused_names
from ..estimate_file import Record, by_problem, listed
from ..evaluation.assessment import correlations
from ..tables.seen_rows import SeenRows
from .sources import Advised

_STATISTICS = ("mean", "low", "high", "sd")


def basic_records(estimate: Estimate, level: float) -> list[Record]:
    """For a batch of estimates, what takes no more than a few numbers for each column."""
    low, high = estimate.interval(level)
    return by_problem(
        {
            "mean": estimate.mean.tolist(),
            "low": listed(low),
            "high": listed(high),
            "sd": estimate.variance.sqrt().tolist(),
            "basis": [Basis(code).name.lower() for code in estimate.basis.tolist()],
            "tv_bound": estimate.tv_bound.tolist(),
            "advice_tv_bound": estimate.advice_tv_bound.tolist(),
            "n_samples": estimate.n_samples.tolist(),
            "outcome": [Outcome(code).name.lower() for code in estimate.outcome.tolist()],
            "rank": estimate.rank.tolist(),
        }
    )


def seen_records(advised: Advised) -> list[Record]:
    own = SeenRows.of(advised.samples.rows.numpy(), advised.samples.columns)
    return [record.to_json() for record in (*advised.seen, own)]


def wants_matrices(arguments: Namespace) -> bool:
    return bool(arguments.covariance_csv or arguments.correlation_csv)


def require_matrix_size(arguments: Namespace, n_groups: int, dim: int) -> None:
    if wants_matrices(arguments):
        require_output_size(n_groups * dim**2, "the CSV file of matrices", "choose fewer columns or groups")


def _statistics(by: Sequence[str], columns: list[str], records: list[Record]) -> Iterator[list[object]]:
    names = ["column", *_STATISTICS]
    yield [*unused_names(by, names), *names]
    for record in records:
        labels = record.get("group", {}).values()
        for cells in zip(columns, *(record[name] for name in _STATISTICS), strict=True):
            yield [*labels, *cells]


def _matrices(
    by: Sequence[str], columns: list[str], records: list[Record], matrices: Sequence[torch.Tensor]
) -> Iterator[list[object]]:
    yield [*unused_names([*by, "column"], columns), *columns]
    for record, matrix in zip(records, matrices, strict=True):
        labels = record.get("group", {}).values()
        for name, row in zip(columns, matrix, strict=True):
            yield [*labels, name, *row.tolist()]


def write_tables(
    arguments: Namespace, columns: list[str], records: list[Record], covariances: Sequence[torch.Tensor]
) -> None:
    """The CSV files that were asked for. ``covariances`` are needed only for those of matrices."""
    by = list(records[0].get("group", {}))
    if arguments.csv:
        emit_csv(arguments.csv, _statistics(by, columns, records))
    if arguments.covariance_csv:
        emit_csv(arguments.covariance_csv, _matrices(by, columns, records, covariances))
    if arguments.correlation_csv:
        emit_csv(arguments.correlation_csv, _matrices(by, columns, records, list(map(correlations, covariances))))


class Report(NamedTuple):
    """What ``--json`` prints and what ``--out`` stores; and for the CSV files, each group's record and covariance."""

    result: Record
    stored: Record
    records: list[Record]
    covariances: Sequence[torch.Tensor]
    print_summary: Callable[[], None]


def settings_record(columns: list[str], arguments: Namespace) -> Record:
    return {"columns": columns, "epsilon": arguments.epsilon, "delta": arguments.delta, "level": arguments.level}


def violation_caveat(code: int) -> str | None:
    if code == Violation.REUSED_ROWS:
        return "the advice was made from these same rows"
    return f"the rows {CAUSES[Violation(code)]}" if code in CAUSES else None
