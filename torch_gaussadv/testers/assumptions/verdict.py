"""Weigh the checks' evidence, name the cause, and warn."""

import functools
import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ...common.checks import batch_place, first_index
from ...common.codes import Violation
from ...common.linalg import eye_like
from ...common.private import pytree
from ...common.tensors import chunk_size, constant, precise, result_dtype, working_dtype
from ...data.rows import Rows
from ...data.sums import total_sums
from ...errors import ModelMismatchWarning
from ...gaussians.covariance import Covariance, Full
from .dependence import carry_over_evidence, merge_blocks, repeat_evidence, serial_evidence, spread_evidence
from .evidence import centre, standardize, strongest
from .known_covariance import Spread, moment_spread, row_spread
from .screen import MIN_ROWS, Summary, is_screened, looks_odd, summarize
from .tails import column_evidence, distance_evidence

# A false alarm has a chance of about one in a million per problem, so that huge batches pass in silence.
LEVEL = 13.0

_UNIT_ADVICE = "Pass the true one as covariance=, or use TestAndOptimize to learn it too"
_STILL_USABLE = "The estimate itself is still usable"
CAUSES = {
    Violation.WRONG_SCALE: "disagree in scale (standard deviation) with the covariance that the mean estimator assumes",
    Violation.WRONG_SHAPE: "disagree in correlation or variances with the covariance that the mean estimator assumes",
    Violation.DEPENDENT_ROWS: "are not independent (serial correlation, drift, clusters or seasons)",
    Violation.REPEATED_ROWS: "are not independent (repeated, duplicate rows)",
    Violation.HEAVY_TAILS: "have heavy tails or outliers",
    Violation.NOT_GAUSSIAN: "are not Gaussian (skew, or light tails)",
}
_REMEDIES = {
    Violation.WRONG_SCALE: _UNIT_ADVICE,
    Violation.WRONG_SHAPE: _UNIT_ADVICE,
    Violation.DEPENDENT_ROWS: f"{_STILL_USABLE}; for a bound, keep only rows that lie far enough apart",
    Violation.REPEATED_ROWS: f"{_STILL_USABLE}; for a bound, drop the copies",
}

Findings = dict[Violation, Tensor]


def _judge(*tiers: Findings) -> Tensor:
    """The best supported cause of the first tier that has one. An earlier tier's causes also set off later checks."""
    codes = []
    for findings in tiers:
        evidence, best = torch.stack(torch.broadcast_tensors(*findings.values()), -1).nan_to_num(0).max(-1)
        causes = constant(list(findings), best)[best[None]][0]
        codes.append(causes.where(evidence > LEVEL, Violation.NONE))
    return functools.reduce(first_found, codes)


def first_found(code: Tensor, other: Tensor) -> Tensor:
    return code.where(code != Violation.NONE, other)


def _only_where(wanted: Tensor, check: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """Run ``check`` on the ``wanted`` problems alone, a few at a time. The inputs have that batch shape."""
    # With one more axis, a single problem has an index too.
    codes = torch.full((1, *wanted.shape), Violation.NONE, device=wanted.device)
    index = wanted[None].nonzero()
    if len(index):
        for part in index.split(chunk_size(wanted.device, inputs[0].numel() // wanted.numel())):
            place = part.unbind(-1)
            codes[place] = check(*(x[None][place] for x in inputs))
    return codes[0]


def whitened_findings(centred: Tensor, factor: Tensor) -> Findings:
    """From rows (..., n, d) with n > d + 1, and the Cholesky ``factor`` of their own scatter.

    Whitening by it brings out the minor directions, and leaves every check conservative for Gaussian rows.
    """
    n, dim = centred.shape[-2:]
    whitener = torch.linalg.solve_triangular(factor, eye_like(factor), upper=False) * math.sqrt(n - 1)
    # In full precision, as TF32 would leave nothing of a minor direction.
    z = (precise(centred) @ whitener.mT).to(centred.dtype)
    distances = torch.linalg.vector_norm(z, dim=-1).square()
    shape = column_evidence(z, independent=True)
    far = distance_evidence(distances * (n / (n - 1) ** 2), dim, n - dim - 1)
    return {
        Violation.DEPENDENT_ROWS: strongest(serial_evidence(z), carry_over_evidence(z), spread_evidence(distances)),
        Violation.HEAVY_TAILS: strongest(shape.heavy, far),
        Violation.NOT_GAUSSIAN: shape.other,
    }


def _examine_unknown(rows: Tensor, scatter: Tensor) -> Tensor:
    centred = centre(rows.to(result_dtype(rows)))
    covariance = Full(scatter)
    findings = whitened_findings(centred, covariance.factor)
    # Whitening mixes the columns, which hides the shape of a single one.
    deviation = (covariance.variance / (rows.shape[-2] - 1)).sqrt()
    z = centred / deviation.to(centred.dtype)[..., None, :]
    shape = column_evidence(z, independent=False)
    findings[Violation.HEAVY_TAILS] = strongest(findings[Violation.HEAVY_TAILS], shape.heavy)
    findings[Violation.NOT_GAUSSIAN] = strongest(findings[Violation.NOT_GAUSSIAN], shape.other)
    crowding = ((covariance.variance.log().sum(-1) - covariance.log_determinant) / 2).exp().to(z.dtype)
    # A singular scatter has no bound to withdraw.
    return _judge({Violation.REPEATED_ROWS: repeat_evidence(rows, z, crowding)}, findings) * covariance.definite


@torch.no_grad()
def check_unknown_covariance(samples: Rows, wanted: Tensor) -> Tensor:
    """``Violation`` codes for the problems that are ``wanted``. ``Moments`` show none."""
    if samples.is_pooled or samples.length < max(MIN_ROWS, samples.dim + 2):
        return torch.full_like(wanted, Violation.NONE, dtype=torch.long)
    scatter = total_sums(samples.moments, centred=False).scatter
    # Several advices may share one set of rows.
    own = wanted.sum_to_size(samples.batch_shape) > 0
    return _only_where(own, _examine_unknown, samples.given.detach(), scatter.detach()) * wanted


def _spread_findings(spread: Spread) -> tuple[Findings, Findings]:
    # The wrong correlations make the total spread vary more, which is no sign of the wrong scale.
    return (
        {Violation.WRONG_SCALE: spread.scale / spread.inflation},
        {Violation.WRONG_SHAPE: spread.shape, Violation.WRONG_SCALE: spread.scale},
    )


def _examine_known(rows: Tensor, known: Covariance) -> Tensor:
    n, dim = rows.shape[-2:]
    # Squares of rows at the wrong scale can overflow float32.
    centred = centre(precise(rows))
    whitened = known.whiten(centred)
    spread = row_spread(whitened)
    if n < MIN_ROWS:
        return _judge(*_spread_findings(spread))
    z = standardize(whitened).to(result_dtype(rows))
    distances = whitened.square().sum(-1)
    share = (distances / distances.sum(-1, keepdim=True) * (n / (n - 1))).to(z.dtype)
    shape = column_evidence(z, independent=True)
    far = distance_evidence(share, dim, (n - 2) * dim)
    order = strongest(serial_evidence(z), spread_evidence(share))
    size = max(math.isqrt(n), 2)
    blocks = merge_blocks(whitened, size) / math.sqrt(size)
    named = {Violation.DEPENDENT_ROWS: order, Violation.HEAVY_TAILS: shape.heavy, Violation.NOT_GAUSSIAN: shape.other}
    # Rows that are right one by one, in blocks that are not, depend on each other across columns.
    unnamed = named | {
        Violation.DEPENDENT_ROWS: strongest(order, row_spread(centre(blocks)).shape),
        Violation.HEAVY_TAILS: strongest(shape.heavy, far),
    }
    return _judge(
        {Violation.REPEATED_ROWS: repeat_evidence(rows, standardize(centred))},
        {cause: evidence / spread.inflation.to(z.dtype) for cause, evidence in named.items()},
        *_spread_findings(spread),
        unnamed,
    )


@torch.no_grad()
def check_known_covariance(samples: Rows, known: Covariance, wanted: Tensor, summary: Summary | None = None) -> Tensor:
    """``Violation`` codes, from the samples' ``summary`` if it is at hand. ``Moments`` show only their covariance."""
    if samples.source is not None:
        return _judge(*_spread_findings(moment_spread(samples.source, known))) * wanted
    n, dim = samples.length, samples.dim
    rows = (samples.given if samples.given.is_floating_point() else samples.values).detach()
    if is_screened(n, dim):
        wanted = wanted & looks_odd(summary or summarize(rows, known, working_dtype(rows.device)), known)
    rows = rows.expand(*wanted.shape, n, dim)
    if known.variance.ndim == 1:
        return _only_where(wanted, functools.partial(_examine_known, known=known), rows)
    parts, layout = pytree.tree_flatten(known.expand(wanted.shape))

    def examine(chosen: Tensor, *own: Tensor) -> Tensor:
        return _examine_known(chosen, pytree.tree_unflatten(own, layout))

    return _only_where(wanted, examine, rows, *parts)


def warn_of(code: Tensor) -> None:
    """One warning for the batch. A repaired covariance has had its own."""
    broken = (code != Violation.NONE) & (code != Violation.SINGULAR)
    if broken.any():
        cause = Violation(int(code[first_index(broken)]))
        others = int(broken.sum()) - 1
        more = f". So it is for {others:,} more of the batch, which Estimate.violation marks" if others else ""
        warnings.warn(
            f"the samples{batch_place(broken)} clearly {CAUSES[cause]}, so tv_bound is 1{more}. "
            f"{_REMEDIES.get(cause, _STILL_USABLE)}",
            ModelMismatchWarning,
            stacklevel=3,
        )
