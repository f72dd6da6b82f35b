"""The three estimators as functions: samples → moments → whiten → test → optimize → certify → ``Estimate``."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..advice import Advice, Trust
from ..common.checks import chunk_at
from ..common.labels import Labels, column_labels, find_order, reorder, row_labels
from ..common.tensors import as_tensor, full_precision
from ..estimate import Estimate
from ..moments import Moments
from ..testers.assumptions.verdict import warn_of
from .arguments import EVENT_AXES, GivenAdvice, read_advice, read_samples, require_fit
from .chunks import Call, join
from .covariance.problem import CovarianceProblem, JointProblem
from .forward import estimate_samples, optimize_samples
from .mean import MeanProblem
from .options import Options
from .problem import Problem

Result = TypeVar("Result", Estimate, Advice)

PROBLEMS: dict[str, Callable[[Options, GivenAdvice, torch.device], Problem]] = {
    "mean": MeanProblem,
    "covariance": CovarianceProblem,
    "joint": JointProblem,
}


def _read_weights(weights: Any, samples: Any, rows: Tensor | Moments) -> Tensor:
    tensor = reorder(
        as_tensor(weights, "weights", rows.device), find_order(column_labels(weights), row_labels(samples), "weights")
    )
    if isinstance(rows, Tensor):
        fits = 0 < tensor.ndim < rows.ndim and tensor.shape[-1] == rows.shape[-2]
        if not (fits and all(a in (1, b) for a, b in zip(tensor.shape[::-1], rows.shape[-2::-1], strict=False))):
            raise ValueError(
                f"weights of shape {tuple(tensor.shape)} do not fit samples of shape {tuple(rows.shape)}: expected "
                "(..., n) and (..., n, d)"
            )
    return tensor


def _read_call(
    options: Options, samples: Any, advice: Any, trust: Trust | None, weights: Any = None, columns: Labels | None = None
) -> Call:
    """Check the shapes before the values, so that swapped arguments are reported as such."""
    if isinstance(samples, Advice):
        shapes = [tuple(getattr(x, "shape", ())) for x in (*samples, advice)]
        raise ValueError(f"the samples come first and the Advice second, but the shapes given are {shapes}")
    rows = read_samples(samples)
    given = read_advice(options.kind, advice, trust)
    for name, part in given.parts.items():
        require_fit(rows, "advice", part.shape, EVENT_AXES[name])
    if isinstance(rows, Tensor) and rows.shape[-2] == 0:
        raise ValueError(f"there are no samples (n = 0) in shape {tuple(rows.shape)}")
    weights = None if weights is None else _read_weights(weights, samples, rows)
    return Call(options, rows, given.aligned(columns or column_labels(samples)), weights)


def _make_problem(call: Call) -> Problem:
    problem = PROBLEMS[call.options.kind](call.options, call.advice, call.samples.device)
    problem.arguments.check_shape(call.samples)
    return problem


def prepare(
    options: Options, samples: Any, advice: Any, trust: Trust | None = None, columns: Labels | None = None
) -> tuple[Problem, Tensor | Moments]:
    """The problem, and the samples as a tensor or as they were. ``columns`` name those of unlabelled samples."""
    call = _read_call(options, samples, advice, trust, columns=columns)
    return _make_problem(call), call.samples


def _in_chunks(call: Call, work: Callable[[Problem, Tensor | Moments, Tensor | None], Result]) -> Result:
    pieces = call.pieces()
    if len(pieces) == 1:
        return work(_make_problem(call), call.samples, call.weights)
    call = call.with_shared_parts_checked()
    results = []
    for piece in pieces:
        with chunk_at(piece.start):
            part = call.cut(piece)
            results.append(work(_make_problem(part), part.samples, part.weights))
    return join(results)


@full_precision
def run(options: Options, samples: Any, advice: Any, trust: Trust | None = None, weights: Any = None) -> Estimate:
    if options.method == "paper":
        raise ValueError("method='paper' is an option of the modules; its functions are in torch_gaussadv.paper")
    estimate = _in_chunks(_read_call(options, samples, advice, trust, weights), estimate_samples)
    if options.validate:
        warn_of(estimate.violation)
    return estimate


@full_precision
def optimize(options: Options, samples: Any, advice: Any, trust: Trust | None = None, weights: Any = None) -> Advice:
    """The estimate alone, without the work of certifying it: for training losses and simulations."""
    return _in_chunks(_read_call(options, samples, advice, trust, weights), optimize_samples)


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
