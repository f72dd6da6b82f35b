"""How far the advice is from the samples, without the optimization."""

import math
from typing import Any

import torch

from ..common.codes import Violation
from ..common.tensors import full_precision
from ..testers.assumptions.verdict import warn_of
from .options import Options
from .pipeline import prepare
from .problem import AdviceBounds
from .results import makes_claim


@full_precision
@torch.no_grad()
def bound_advice(samples: Any, advice: Any, kind: str = "joint", **options: Any) -> AdviceBounds:
    """Test advice about the ``"mean"``, the ``"covariance"`` or both (``"joint"``), with the modules' options.

    Any Gaussian that was fixed before the samples were seen can be tested so. Advice about the covariance alone is
    tested together with the empirical mean.
    """
    settings = Options(kind, **options)
    if settings.method == "diagonal":
        raise ValueError("method='diagonal' bounds nothing; leave it out to test the advice as it is")
    problem, rows = prepare(settings, samples, advice)
    problem.require_finite(rows)
    moments = problem.reduce(rows)
    bounds = problem.bound_advice(moments, problem.test(moments, problem.advice, settings.delta), settings.delta)
    violation = problem.check(rows, makes_claim(bounds.tv_bound) & rows.plain)
    if settings.validate:
        warn_of(violation)
    broken = (violation != Violation.NONE) | ~rows.plain
    return AdviceBounds(bounds.tv_bound.masked_fill(broken, 1), bounds.l1_bound.masked_fill(broken, math.inf))
