"""``method="paper"`` behind the modules: count first, then run."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..common.tensors import full_precision, precise
from ..data.moments import Moments
from ..errors import SampleCountError
from ..estimate import Estimate
from ..learning.sources import Draw, Source, count_rows
from ..learning.watch import Watch
from ..problems.arguments import read_advice
from ..problems.options import Options
from ..problems.pipeline import prepare
from ..problems.read import read_samples
from ..problems.results import makes_claim, void_bounds
from ..testers.assumptions.verdict import warn_of
from .covariance_algorithm import covariance_samples, run_covariance
from .mean_algorithm import mean_samples, run_mean
from .settings import SampleCount, Settings
from .stream import draw_from, read_rows, strict

DEFAULT_MAX_SAMPLES = 10**10


def count_samples(options: Options, settings: Settings, dim: int) -> SampleCount:
    if options.kind == "mean":
        return mean_samples(dim, options.epsilon, options.delta, settings)
    return covariance_samples(dim, options.epsilon, options.delta, settings, options.assume_centered)


@full_precision
def run_on_samples(options: Options, settings: Settings, samples: Any, advice: Any) -> Estimate:
    """A module's forward call, with ``method="paper"``."""
    problem, rows = prepare(options, samples, advice)
    given = count_rows(rows)
    count = count_samples(options, settings, rows.dim)
    if given < count.testing:
        raise SampleCountError(
            f"method='paper' needs {count.testing:,} samples for its test and up to {count.most:,} in all, but got "
            f"{given:,}; the default method works with any number",
            count.most,
        )
    return run_on_source(options, settings, draw_from(read_rows(rows.source or rows.given)), problem.given, count.most)


@full_precision
def run_on_source(options: Options, settings: Settings, draw: Draw, advice: Any, max_samples: int | None) -> Estimate:
    """A module's ``learn``, with ``method="paper"``."""
    given = read_advice(options.kind, advice).copy()
    dim = given.dim
    most = count_samples(options, settings, dim).most
    limit = max_samples or DEFAULT_MAX_SAMPLES
    if most > limit:
        raise SampleCountError(
            f"method='paper' may draw {most:,} samples, more than max_samples = {int(limit):,}; raise that, or use "
            "the default method",
            most,
        )
    source = Source(draw, dim)
    chunks = strict(source, most)
    # One row shows the device and the dtype; it is then used like any other.
    (first,) = chunks(1)
    problem, first_row = prepare(options.copy(), first, given, columns=source.columns)
    source.columns = problem.columns
    waiting = [first]
    watch = Watch.start(problem, first_row.batch_shape)
    everywhere = torch.ones_like(watch.violation, dtype=torch.bool)

    def take(n: int) -> Iterator[Tensor | Moments]:
        nonlocal watch
        early = [waiting.pop()] if waiting else []
        for chunk in itertools.chain(early, chunks(n - len(early))):
            rows = read_samples(chunk, options.validate)
            problem.arguments.check_shape(rows)
            yield chunk
            watch = watch.add(problem, rows, everywhere)

    run: Callable[..., Estimate] = run_mean if options.kind == "mean" else run_covariance
    estimate = run(problem, settings, take, first_row)
    claimed = makes_claim(estimate.tv_bound, estimate.advice_tv_bound)
    violation = (
        watch.examine(problem, claimed).check_blocks(estimate.gaussian.map(precise).covariance, claimed).violation
    )
    violation = violation * claimed
    if options.validate:
        warn_of(violation)
    return void_bounds(estimate, violation)
