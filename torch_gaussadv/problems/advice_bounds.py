"""How far the advice is from the samples, without the optimization."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.tensors import full_precision
from ..estimate import Outcome
from ..testers.model_check import warn_mismatch
from .options import Options
from .pipeline import prepare
from .results import void_bounds


class AdviceBounds(NamedTuple):
    """Upper bounds on the advice's error, each with probability 1 − δ, as ``Estimate`` defines them."""

    tv_bound: Tensor
    l1_bound: Tensor


@full_precision
@torch.no_grad()
def bound_advice(samples: Any, advice: Any, kind: str = "joint", **options: Any) -> AdviceBounds:
    """Test advice about the ``"mean"``, the ``"covariance"`` or both (``"joint"``), with the modules' options.

    Any Gaussian that was fixed before the samples were seen can be tested so. Advice about the covariance alone is
    tested together with the empirical mean.
    """
    settings = Options(kind, **options)
    problem, samples = prepare(settings, samples, advice, None)
    moments, mismatch = problem.reduce(samples)
    if settings.validate:
        warn_mismatch(mismatch)
    bound, outcome = problem.test(moments, problem.advice, settings.delta), torch.full_like(mismatch, Outcome.REFINED)
    result = void_bounds(problem.deliver(moments, problem.advice, bound, bound, outcome, settings.delta), mismatch)
    return AdviceBounds(result.advice_tv_bound, result.l1_bound)
