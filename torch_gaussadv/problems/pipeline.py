"""The three estimators as functions: samples → moments → whiten → test → optimize → certify → ``Estimate``."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..advice import Advice, Trust
from ..common.linalg import round_covariance
from ..common.tensors import as_tensor, full_precision
from ..estimate import Estimate
from ..moments import Moments
from ..testers.model_check import warn_mismatch
from .arguments import read_samples, require_fit, unpack_advice
from .covariance.problem import CovarianceProblem
from .mean import MeanProblem
from .options import Options
from .problem import Problem
from .results import void_bounds


def make_problem(options: Options, mean: Any, covariance: Any, trust: Trust | None, device: torch.device) -> Problem:
    if options.kind != "mean":
        return CovarianceProblem(options, mean, covariance, trust, device)
    if options.covariance is not None:
        options = replace(options, covariance=as_tensor(options.covariance, "covariance"))
    return MeanProblem(options, mean, trust, device)


def prepare(options: Options, samples: Any, advice: Any, trust: Trust | None) -> tuple[Problem, Tensor | Moments]:
    """Check the shapes before the values, so that swapped arguments are reported as such."""
    if isinstance(samples, Advice):
        shapes = [tuple(getattr(x, "shape", ())) for x in (*samples, advice)]
        raise ValueError(f"the samples come first and the Advice second, but the shapes given are {shapes}")
    samples = read_samples(samples)
    mean, covariance, trust = unpack_advice(options.kind, advice, trust)
    for part, event_axes in ((mean, 1), (covariance, 2)):
        if part is not None and not isinstance(part, Moments):
            require_fit(samples, "advice", as_tensor(part, "advice").shape, event_axes)
    if isinstance(samples, Tensor) and samples.ndim >= 2 and samples.shape[-2] == 0:
        raise ValueError(f"there are no samples (n = 0) in shape {tuple(samples.shape)}")
    problem = make_problem(options, mean, covariance, trust, samples.device)
    problem.check_shape(samples)
    return problem, samples


@full_precision
def run(options: Options, samples: Any, advice: Any, trust: Trust | None = None) -> Estimate:
    if options.method == "paper":
        raise ValueError("method='paper' is an option of the modules; its functions are in torch_gaussadv.paper")
    problem, samples = prepare(options, samples, advice, trust)
    moments, mismatch = problem.reduce(samples)
    if options.validate:
        warn_mismatch(mismatch)
    return void_bounds(problem.estimate(moments, options.delta), mismatch)


@full_precision
def optimize(options: Options, samples: Any, advice: Any, trust: Trust | None = None) -> Advice:
    """The estimate alone, without the work of certifying it: for training losses and simulations."""
    problem, samples = prepare(options, samples, advice, trust)
    moments, _ = problem.reduce(samples)
    mean, covariance = problem.optimize(moments)
    if mean is None:
        mean = moments.mean * (not options.assume_centered)
    return Advice(mean.to(moments.dtype), None if covariance is None else round_covariance(covariance, moments.dtype))


def estimate_mean(samples: Any, advice: Any, *, trust: Trust | None = None, **options: Any) -> Estimate:
    """``TestAndOptimizeMean(**options)(samples, advice)`` as a function."""
    return run(Options("mean", **options), samples, advice, trust)


def estimate_covariance(samples: Any, advice: Any, *, trust: Trust | None = None, **options: Any) -> Estimate:
    """``TestAndOptimizeCovariance(**options)(samples, advice)`` as a function."""
    return run(Options("covariance", **options), samples, advice, trust)


def estimate_gaussian(samples: Any, advice: Any, *, trust: Trust | None = None, **options: Any) -> Estimate:
    """``TestAndOptimize(**options)(samples, advice)`` as a function."""
    return run(Options("joint", **options), samples, advice, trust)
