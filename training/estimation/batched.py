"""One estimate for each group of ``--by``, in batches."""

import functools
from argparse import Namespace
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torch_gaussadv.codes import Violation
from torch_gaussadv.estimate import Estimate
from torch_gaussadv.gaussians.low_rank import LowRank
from torch_gaussadv.modules import TestAndOptimize
from torch_gaussadv.optimizers.width import most_wide_rows
from torch_gaussadv.problems.results import void_bounds

from ..cli.output import require_output_size
from ..estimate_file import Record, covariance_records, state_records
from ..tables.samples import Failure, require_survivors
from ..tables.table import abbreviate
from .records import Report, basic_records, settings_record, violation_caveat, wants_matrices
from .sources import Advised
from .summary import print_groups

# More failures than this share one line, and --json lists them all.
_MOST_FAILURES = 50
# An upper estimate of the columns that a fit adds to the advice's factor besides its rows.
_ADDED_RANK = 8


def _fit(advised: Advised, estimator: TestAndOptimize, groups: np.ndarray) -> Estimate:
    samples = advised.samples
    positions, real = samples.members.padded(groups)
    weights = None if real.all() else real.double()
    if samples.weights is not None:
        weights = samples.weights[positions] * real
    estimate = estimator(samples.rows[positions], advised.advise(groups), weights=weights)
    if not (estimate.mean.isfinite().all() and estimate.variance.isfinite().all()):
        raise ValueError("its values are too large to compute with")
    return void_bounds(estimate, torch.from_numpy(advised.reused[groups]) * Violation.REUSED_ROWS)


def _fit_apart(
    advised: Advised, estimator: TestAndOptimize, groups: np.ndarray, failures: list[Failure]
) -> Iterator[tuple[np.ndarray, Estimate]]:
    """A batch that is refused is halved, until the groups at fault stand alone."""
    try:
        estimate = _fit(advised, estimator, groups)
    except (ValueError, torch.linalg.LinAlgError) as error:
        if len(groups) == 1:
            failures.append(Failure(advised.samples.groups[groups[0]], str(error)))
            return
        for half in np.array_split(groups, 2):
            yield from _fit_apart(advised, estimator, half, failures)
    else:
        yield groups, estimate


def _batches(advised: Advised, estimator: TestAndOptimize, arguments: Namespace) -> list[np.ndarray]:
    members = advised.samples.members
    dim = len(advised.samples.columns)
    form = advised.advise(np.array([0])).covariance
    rank = form.factor.shape[-1] if isinstance(form, LowRank) else None

    def is_wide(size: int) -> bool:
        # One long group would make a matrix of every covariance in its batch.
        return estimator.options.method == "blend" and size <= most_wide_rows(dim)

    def stored_numbers(size: int) -> int:
        return dim * (rank + size + _ADDED_RANK if rank is not None and is_wide(size) else dim)

    def cost(size: int) -> int:
        shares_matrix = advised.shared and rank is None and is_wide(size)
        return size * dim + (0 if shares_matrix else stored_numbers(size))

    if arguments.out or arguments.json:
        total = sum(map(stored_numbers, members.sizes.tolist()))
        require_output_size(total, "the JSON of these groups", "--csv writes their means, intervals and spreads")
    return list(members.batches(cost, is_wide))


def _notes(records: list[Record], names: list[str], failures: list[Failure]) -> Iterator[str]:
    for group, reason in failures[:_MOST_FAILURES]:
        yield f"no estimate for {group.name}: {reason}"
    if rest := [group.name for group, _ in failures[_MOST_FAILURES:]]:
        yield f"no estimate either for {abbreviate(rest, len(rest))}; --json gives the reasons"
    remarks = dict[str, list[str]]()
    for name, record in zip(names, records, strict=True):
        for caveat in record["caveats"]:
            remarks.setdefault(f"{caveat}, so there is no bound", []).append(name)
        if None in record["low"]:
            remarks.setdefault("too few rows for an interval, which takes 2 values of a column", []).append(name)
    for remark, groups in remarks.items():
        yield f"in {len(groups):,} group(s), {remark}: {abbreviate(groups)}"


def estimate_groups(advised: Advised, estimator: TestAndOptimize, arguments: Namespace) -> Report:
    samples = advised.samples
    failures = list(samples.failures)
    found = dict[int, Record]()
    states = dict[int, Record]()
    covariances = dict[int, Tensor]()
    for batch in _batches(advised, estimator, arguments):
        for groups, estimate in _fit_apart(advised, estimator, batch, failures):
            positions = groups.tolist()
            records = basic_records(estimate, arguments.level)
            if arguments.out or arguments.json:
                records = [a | b for a, b in zip(records, covariance_records(estimate), strict=True)]
            for i, record, code in zip(positions, records, estimate.violation.tolist(), strict=True):
                reused = bool(advised.reused[i])
                codes = dict.fromkeys([code, Violation.REUSED_ROWS] if reused else [code])
                caveats = list(filter(None, map(violation_caveat, codes)))
                found[i] = {"group": samples.groups[i].typed, **record, "reused": reused, "caveats": caveats}
            if arguments.out:
                states.update(zip(positions, state_records(estimate), strict=True))
            if wants_matrices(arguments):
                covariances.update(zip(positions, estimate.covariance, strict=True))
    require_survivors(len(found), failures)
    order = sorted(found)
    records = [found[i] for i in order]
    arguments.notes += _notes(records, [samples.groups[i].name for i in order], failures)
    result = settings_record(samples.columns, arguments) | {
        "by": list(samples.groups[0].typed),
        "groups": records,
        "failed": [{"group": group.typed, "reason": reason} for group, reason in failures],
    }
    stored = result | {
        "groups": [found[i] | {"key": samples.groups[i].key, "state": states[i]} for i in sorted(states)]
    }
    matrices = [covariances[i] for i in sorted(covariances)]
    return Report(result, stored, records, matrices, functools.partial(print_groups, result))
