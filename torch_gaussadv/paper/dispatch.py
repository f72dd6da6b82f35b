"""``method="paper"`` behind the modules: count first, then run."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..common.tensors import full_precision, result_dtype
from ..errors import SampleCountError
from ..estimate import Estimate
from ..learning.sources import Draw, count_rows
from ..moments import Moments
from ..problems.arguments import read_advice
from ..problems.options import Options
from ..problems.pipeline import prepare
from ..problems.results import void_bounds
from ..testers.model_check import FITS, warn_mismatch
from .covariance_algorithm import covariance_samples, run_covariance
from .mean_algorithm import mean_samples, run_mean
from .settings import SampleCount, Settings
from .stream import draw_from, read_rows, strict

DEFAULT_MAX_SAMPLES = 10**10
_ALGORITHMS: dict[str, Callable[..., Estimate]] = {
    "mean": run_mean,
    "covariance": run_covariance,
    "joint": run_covariance,
}


def _count(options: Options, settings: Settings, dim: int) -> SampleCount:
    if options.kind == "mean":
        return mean_samples(dim, options.epsilon, options.delta, settings)
    return covariance_samples(dim, options.epsilon, options.delta, settings, options.assume_centered)


@full_precision
def run_on_samples(options: Options, settings: Settings, samples: Any, advice: Any) -> Estimate:
    _, samples = prepare(options, samples, advice)
    given = count_rows(samples)
    count = _count(options, settings, samples.dim if isinstance(samples, Moments) else samples.shape[-1])
    if given < count.testing:
        raise SampleCountError(
            f"method='paper' needs {count.testing:,} samples for its test and up to {count.most:,} in all, but got "
            f"{given:,}; the default method works with any number",
            count.most,
        )
    return run_on_source(options, settings, draw_from(read_rows(samples)), advice, count.most)


@full_precision
def run_on_source(options: Options, settings: Settings, draw: Draw, advice: Any, max_samples: int | None) -> Estimate:
    dim = read_advice(options.kind, advice).dim
    most = _count(options, settings, dim).most
    limit = max_samples or DEFAULT_MAX_SAMPLES
    if most > limit:
        raise SampleCountError(
            f"method='paper' may draw {most:,} samples, more than max_samples = {int(limit):,}; raise that, or use "
            "the default method",
            most,
        )
    source = strict(draw, dim, most)
    # One row shows the device and the dtype; it is then used like any other.
    (first,) = source(1)
    problem, _ = prepare(options, first, advice)
    waiting = [first]
    mismatch = torch.full(problem.arguments.check_shape(first), FITS, device=first.device)

    def take(n: int) -> Iterator[Tensor | Moments]:
        nonlocal mismatch
        early = [waiting.pop()] if waiting else []
        for chunk in itertools.chain(early, source(n - len(early))):
            problem.arguments.check_shape(chunk)
            mismatch = mismatch.maximum(problem.check(chunk))
            yield chunk

    dtype = first.dtype if isinstance(first, Moments) else result_dtype(first)
    estimate = _ALGORITHMS[options.kind](problem, settings, take, dtype)
    if options.validate:
        warn_mismatch(mismatch)
    return void_bounds(estimate, mismatch)
