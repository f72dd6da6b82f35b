"""What both tolerant testers share: their verdicts and the majority vote."""

import enum
import math

import torch
from scipy import stats
from torch import Tensor

from ..common.checks import require_probability


class Verdict(enum.IntEnum):
    """A tolerant tester's answer: ``ACCEPT``, ``REJECT`` or ``TOO_FEW_SAMPLES``."""

    ACCEPT = 0
    REJECT = 1
    TOO_FEW_SAMPLES = 2


def require_tolerances(near: float, far: float) -> None:
    if not 0 < near < far < math.inf:
        raise ValueError(f"the tolerances must satisfy 0 < epsilon1 < epsilon2, not {near} and {far}")


def voting_rounds(round_error: float, delta: float) -> int:
    """The paper's odd count near ln(12/δ), raised until a majority errs with probability at most δ."""
    require_probability(delta, "delta")
    if not round_error < 0.5:
        raise ValueError("one round of the tester is no better than a coin here; move epsilon1 and epsilon2 apart")
    rounds = math.ceil(math.log(12 / delta)) | 1
    while stats.binom.sf(rounds // 2, rounds, round_error) > delta:
        rounds += 2
    return rounds


def majority(accepts: Tensor) -> Tensor:
    """``Verdict`` codes from votes along the last axis."""
    return torch.where(2 * accepts.sum(-1) > accepts.shape[-1], int(Verdict.ACCEPT), int(Verdict.REJECT))
