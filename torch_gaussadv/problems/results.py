"""What every problem does to its bounds and outcomes before it returns them."""

import functools
import math
from dataclasses import replace

import torch
from torch import Tensor

from ..common.codes import Outcome, Violation
from ..estimate import Estimate
from ..testers.assumptions.verdict import first_found

# The advice counts as discarded when it replaced less than this share of the sampling noise.
_LEAST_SHRINKAGE = 0.1


def judge_outcome(advice_bound: Tensor, shrinkage: Tensor, epsilon: float) -> Tensor:
    used = torch.where(shrinkage >= _LEAST_SHRINKAGE, int(Outcome.REFINED), int(Outcome.DISCARDED))
    return used.masked_fill(advice_bound.to(used.device) <= epsilon, int(Outcome.ACCEPTED))


def unaccept(outcome: Tensor, uncertified: Tensor) -> Tensor:
    """Take back the acceptance of advice whose bound has been withdrawn."""
    return outcome.where(~(uncertified & (outcome == Outcome.ACCEPTED)), int(Outcome.REFINED))


def makes_claim(*tv_bounds: Tensor) -> Tensor:
    """Where any of these bounds says something, and so needs its assumptions checked."""
    return functools.reduce(torch.minimum, tv_bounds) < 1


def withdraw(estimate: Estimate, mask: Tensor) -> Estimate:
    """Withdraw every claim for those problems."""
    return replace(
        estimate,
        tv_bound=estimate.tv_bound.masked_fill(mask, 1),
        advice_tv_bound=estimate.advice_tv_bound.masked_fill(mask, 1),
        l1_bound=estimate.l1_bound.masked_fill(mask, math.inf),
        outcome=unaccept(estimate.outcome, mask),
    )


def void_bounds(estimate: Estimate, violation: Tensor) -> Estimate:
    """The same for the problems whose samples break the model, with the cause."""
    estimate = withdraw(estimate, violation != Violation.NONE)
    return replace(estimate, violation=first_found(estimate.violation, violation))
