"""The three estimators as functions: read the call, and send its problems on their way in pieces."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..advice import Advice, Trust
from ..common.checks import chunk_at
from ..common.labels import Labels, column_labels
from ..common.tensors import full_precision, precise
from ..data.rows import Rows
from ..estimate import Estimate
from ..gaussians.covariance import Full
from ..gaussians.low_rank import LowRank, independent_columns
from ..testers.assumptions.verdict import warn_of
from .arguments import EVENT_AXES, read_advice, require_fit
from .chunks import Call, join
from .covariance.problem import CovarianceProblem
from .forward import estimate_rows, optimize_rows
from .mean import MeanProblem
from .options import Options
from .problem import Problem
from .read import read_samples, read_weights, warn_of_unknown_means, with_weights_and_gaps

Work = Callable[[Problem, Rows], Estimate]

# With at least this many columns for each row, the result for LowRank advice is promised to be LowRank too.
_LOW_RANK_RATIO = 4


def _read_call(
    options: Options, samples: Any, advice: Any, trust: Trust | None, weights: Any = None, columns: Labels | None = None
) -> Call:
    """Check the shapes before the values, so that swapped arguments are reported as such."""
    if isinstance(samples, Advice):
        shapes = [tuple(getattr(x, "shape", ())) for x in (*samples, advice)]
        raise ValueError(f"the samples come first and the Advice second, but the shapes given are {shapes}")
    rows = read_samples(samples, options.validate)
    given = read_advice(options.kind, advice, trust)
    for name, part in given.parts.items():
        require_fit(rows, "advice.uncertainty" if name == "uncertainty" else "advice", part.shape, EVENT_AXES[name])
    if options.method == "diagonal":
        given = given.without_correlations(rows.batch_shape, options.validate)
    if rows.length == 0:
        raise ValueError(f"there are no samples (n = 0) in shape {tuple(rows.given.shape)}")
    if rows.is_pooled and (weights is not None or options.robust):
        raise ValueError("weights and robust=True need the rows themselves, which Moments do not keep")
    rows = with_weights_and_gaps(rows, None if weights is None else read_weights(weights, samples, rows), options)
    if rows.mask is not None and options.validate and options.kind == "covariance" and not options.assume_centered:
        warn_of_unknown_means(rows.mask)
    return Call(options, rows, given.aligned(columns or column_labels(samples)))


def _make_problem(call: Call) -> Problem:
    arguments = call.options, call.advice, call.rows.device
    problem = MeanProblem(*arguments) if call.options.kind == "mean" else CovarianceProblem(*arguments, call.is_wide)
    problem.arguments.check_shape(call.rows)
    return problem


def prepare(
    options: Options, samples: Any, advice: Any, trust: Trust | None = None, columns: Labels | None = None
) -> tuple[Problem, Rows]:
    """The problem and its rows. ``columns`` name those of unlabelled samples."""
    call = _read_call(options, samples, advice, trust, columns=columns)
    return _make_problem(call), call.rows


def _in_chunks(call: Call, work: Work) -> Estimate:
    pieces = call.pieces()
    if len(pieces) == 1:
        return work(_make_problem(call), call.rows)
    call = call.with_shared_parts_checked()
    results = []
    for piece in pieces:
        with chunk_at(piece.start):
            part = call.cut(piece)
            results.append(work(_make_problem(part), part.rows))
    return join(results)


def _by_width(call: Call, work: Work) -> Estimate:
    """Each problem gets the algebra that its own rows call for, whatever its batch mates have."""
    rows, most = call.rows, call.most_wide_rows
    if most == 0 or rows.dealt is None:
        return _in_chunks(call._replace(is_wide=rows.length <= most), work)
    wide = rows.count.maximum((rows.weights > 0).sum(-1)) <= most
    if not wide.any():
        return _in_chunks(call, work)
    estimate = _in_chunks(call._replace(rows=rows.head(most), is_wide=True), work)
    return estimate if wide.all() else estimate.where(wide.expand_as(estimate.rank), _in_chunks(call, work))


def _estimate(call: Call, work: Work) -> Estimate:
    estimate = _by_width(call, work)
    rows, form = call.rows, estimate.gaussian.covariance
    promised = call.most_wide_rows and _LOW_RANK_RATIO * rows.length <= rows.dim
    if promised and isinstance(call.advice.parts["covariance"], LowRank) and isinstance(form, Full):
        return replace(estimate, _form=LowRank.of_matrix(form.map(precise)).rounded(rows.dtype))
    if call.most_wide_rows and not promised and rows.length > call.most_wide_rows and isinstance(form, LowRank):
        # Past that, whether a result could stay low-rank depends on the rows, and its type must not.
        return replace(estimate, _form=estimate.gaussian.dense_form)
    return estimate


@full_precision
def run(options: Options, samples: Any, advice: Any, trust: Trust | None = None, weights: Any = None) -> Estimate:
    if options.method == "paper":
        raise ValueError("method='paper' is an option of the modules; its functions are in torch_gaussadv.paper")
    estimate = _estimate(_read_call(options, samples, advice, trust, weights), estimate_rows)
    if options.validate:
        warn_of(estimate.violation)
    return estimate


def optimize_call(
    options: Options, samples: Any, advice: Any, trust: Trust | None = None, weights: Any = None
) -> Advice:
    """The estimate alone, without the work of certifying it: for training losses and simulations."""
    estimate = _estimate(_read_call(options, samples, advice, trust, weights), optimize_rows)
    if options.kind == "mean":
        return Advice(estimate.mean)
    if options.method == "diagonal":
        return Advice(estimate.mean, independent_columns(estimate.variance))
    form = estimate.gaussian.covariance
    return Advice(estimate.mean, form.expand(estimate.rank.shape) if isinstance(form, LowRank) else estimate.covariance)


optimize = full_precision(optimize_call)


def estimate_mean(
    samples: Any, advice: Any, *, trust: Trust | None = None, weights: Any = None, **options: Any
) -> Estimate:
    """``TestAndOptimizeMean(**options)(samples, advice)`` as a function."""
    return run(Options("mean", **options), samples, advice, trust, weights)


def estimate_covariance(
    samples: Any, advice: Any, *, trust: Trust | None = None, weights: Any = None, **options: Any
) -> Estimate:
    """``TestAndOptimizeCovariance(**options)(samples, advice)`` as a function."""
    return run(Options("covariance", **options), samples, advice, trust, weights)


def estimate_gaussian(
    samples: Any, advice: Any, *, trust: Trust | None = None, weights: Any = None, **options: Any
) -> Estimate:
    """``TestAndOptimize(**options)(samples, advice)`` as a function."""
    return run(Options("joint", **options), samples, advice, trust, weights)
