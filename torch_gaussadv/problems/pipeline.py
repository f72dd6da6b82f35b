"""The three estimators as functions: samples → moments → whiten → test → optimize → certify → ``Estimate``."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..advice import Advice, Trust
from ..common.labels import Labels, column_labels
from ..common.tensors import full_precision
from ..estimate import Estimate
from ..moments import Moments
from ..testers.assumptions.verdict import warn_of
from .arguments import EVENT_AXES, GivenAdvice, read_advice, read_samples, require_fit
from .covariance.problem import CovarianceProblem, JointProblem
from .mean import MeanProblem
from .options import Options
from .problem import Problem
from .results import void_bounds

PROBLEMS: dict[str, Callable[[Options, GivenAdvice, torch.device], Problem]] = {
    "mean": MeanProblem,
    "covariance": CovarianceProblem,
    "joint": JointProblem,
}


def prepare(
    options: Options, samples: Any, advice: Any, trust: Trust | None = None, columns: Labels | None = None
) -> tuple[Problem, Tensor | Moments]:
    """Check the shapes before the values, so that swapped arguments are reported as such."""
    if isinstance(samples, Advice):
        shapes = [tuple(getattr(x, "shape", ())) for x in (*samples, advice)]
        raise ValueError(f"the samples come first and the Advice second, but the shapes given are {shapes}")
    columns = columns or column_labels(samples)
    samples = read_samples(samples)
    given = read_advice(options.kind, advice, trust)
    for name, part in given.parts.items():
        require_fit(samples, "advice", part.shape, EVENT_AXES[name])
    if isinstance(samples, Tensor) and samples.shape[-2] == 0:
        raise ValueError(f"there are no samples (n = 0) in shape {tuple(samples.shape)}")
    problem = PROBLEMS[options.kind](options, given.aligned(columns), samples.device)
    problem.arguments.check_shape(samples)
    return problem, samples


@full_precision
def run(options: Options, samples: Any, advice: Any, trust: Trust | None = None) -> Estimate:
    if options.method == "paper":
        raise ValueError("method='paper' is an option of the modules; its functions are in torch_gaussadv.paper")
    problem, samples = prepare(options, samples, advice, trust)
    moments = problem.reduce(samples)
    estimate = problem.estimate(moments, options.delta)
    violation = problem.check(samples, moments, problem.needs_check(moments, estimate))
    if options.validate:
        warn_of(violation)
    return void_bounds(estimate, violation)


@full_precision
def optimize(options: Options, samples: Any, advice: Any, trust: Trust | None = None) -> Advice:
    """The estimate alone, without the work of certifying it: for training losses and simulations."""
    problem, samples = prepare(options, samples, advice, trust)
    moments = problem.reduce(samples)
    fitted = problem.optimize(moments)
    if options.kind == "mean":
        return Advice(fitted.mean.to(moments.dtype))
    result = fitted.rounded(moments.dtype)
    return Advice(result.mean, result.covariance.dense())


def estimate_mean(samples: Any, advice: Any, *, trust: Trust | None = None, **options: Any) -> Estimate:
    """``TestAndOptimizeMean(**options)(samples, advice)`` as a function."""
    return run(Options("mean", **options), samples, advice, trust)


def estimate_covariance(samples: Any, advice: Any, *, trust: Trust | None = None, **options: Any) -> Estimate:
    """``TestAndOptimizeCovariance(**options)(samples, advice)`` as a function."""
    return run(Options("covariance", **options), samples, advice, trust)


def estimate_gaussian(samples: Any, advice: Any, *, trust: Trust | None = None, **options: Any) -> Estimate:
    """``TestAndOptimize(**options)(samples, advice)`` as a function."""
    return run(Options("joint", **options), samples, advice, trust)
