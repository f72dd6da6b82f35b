"""How many samples to expect, before any is collected."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .advice import Advice
from .common.checks import require_choice
from .common.seeding import seeded
from .data.moments import Moments
from .learning.schedule import advice_free_samples, make_schedule
from .modules import estimator_for
from .paper import L1Status, Settings, covariance_samples, mean_samples
from .paper.approx_l1 import search_levels
from .paper.covariance_algorithm import LARGEST_EPSILON, second_stage_covariance
from .paper.mean_algorithm import second_stage_mean
from .problems.options import KINDS

MAX_DIM = {"mean": 10**7, "covariance": 1000, "joint": 1000}
_LARGEST_ERROR = 1e12
# The count varies less from run to run as the problem grows, so the trials share this many parameters.
_SIMULATED_PARAMETERS = 200_000
_MOST_TRIALS = 200
# The paper's testers accept a level x while the squared error is below (x² + (2x)²) / 2.
_THRESHOLD = 2.5


@dataclass(frozen=True)
class Plan:
    """Sample counts for a total variation of ε with probability 1 − δ.

    Attributes:
        advice_free: for the empirical estimate.
        default: what ``learn`` draws on average under the assumed error, over ``trials`` simulated runs.
        default_most: what it draws at most, whatever the advice.
        paper: what ``method="paper"`` draws under the assumed error, with its default η.
        paper_most: what that draws at most.
    """

    advice_free: int
    default: int
    default_most: int
    paper: int
    paper_most: int
    trials: int


def _assumed_truth(kind: str, dim: int, error: float, n_wrong: int) -> tuple[Tensor, Tensor | None]:
    """A truth whose whitened error has this ℓ2 (Frobenius) norm, spread evenly over ``n_wrong`` coordinates."""
    wrong = (torch.arange(dim, device="cpu") < n_wrong).double() * error / math.sqrt(n_wrong)
    if kind == "mean":
        return wrong, None
    if kind == "joint":
        return wrong / math.sqrt(2), torch.diag_embed(1 + wrong / math.sqrt(2))
    return torch.zeros_like(wrong), torch.diag_embed(1 + wrong)


def _paper_counts(kind: str, dim: int, epsilon: float, delta: float, error: float) -> tuple[int, int]:
    """The default η has one block, whose search stops at the first level with a threshold above the error."""
    epsilon = epsilon if kind == "mean" else min(epsilon, LARGEST_EPSILON)
    _, alpha, zeta = (Settings().for_mean if kind == "mean" else Settings().for_covariance)(dim, epsilon)
    level = next((x for x in search_levels(alpha, zeta) if error**2 <= _THRESHOLD * x**2), math.inf)
    code = L1Status.OK if 2 * level <= epsilon else L1Status.BOUND if level < math.inf else L1Status.FAIL
    status = torch.tensor(int(code), device="cpu")
    found = torch.tensor(2 * level, dtype=torch.float64, device="cpu")
    if kind == "mean":
        count = mean_samples(dim, epsilon, delta)
        more = second_stage_mean(found * dim**0.5, status, dim, epsilon, delta)[1]
    else:
        count = covariance_samples(dim, epsilon, delta)
        more = 2 * second_stage_covariance(found * dim, status, 1, 1, dim, epsilon, delta)[1]
    return count.testing + int(more), count.most


def plan(
    kind: str,
    dim: int,
    *,
    epsilon: float = 0.1,
    delta: float = 0.05,
    error: float = 0.0,
    n_wrong: int | None = None,
    seed: int = 0,
) -> Plan:
    """Count the samples for learning a ``"mean"``, a ``"covariance"`` or both (``"joint"``).

    Args:
        error: the advice's assumed error in whitened units: ℓ2 for a mean, Frobenius for a covariance, and split
            evenly between the two for both.
        n_wrong: how many means or variances share that error; all by default.
    """
    require_choice(kind, KINDS, "kind")
    if not 1 <= dim <= MAX_DIM[kind]:
        raise ValueError(f"the planner handles dimensions from 1 to {MAX_DIM[kind]:,} for {kind!r}, not {dim:,}")
    n_wrong = dim if n_wrong is None else n_wrong
    if not (0 <= error < _LARGEST_ERROR and 1 <= n_wrong <= dim):
        raise ValueError(
            f"error must be finite and at least 0, and n_wrong between 1 and {dim}, not {error} and {n_wrong}"
        )
    free = advice_free_samples(kind, dim, epsilon, delta)
    mean, covariance = _assumed_truth(kind, dim, error, n_wrong)
    trials = max(min(_SIMULATED_PARAMETERS // (dim if covariance is None else dim**2), _MOST_TRIALS), 1)
    advice = Advice(torch.zeros_like(mean), None if covariance is None else torch.diag_embed(torch.ones_like(mean)))
    generator = seeded(seed)
    estimate = estimator_for(kind, epsilon=epsilon, delta=delta, validate=False).learn(
        lambda n: Moments.simulate(n, mean.expand(trials, dim), covariance, generator=generator), advice
    )
    paper, paper_most = _paper_counts(kind, dim, epsilon, delta, error / math.sqrt(2) if kind == "joint" else error)
    return Plan(
        advice_free=free,
        default=round(float(estimate.n_samples.double().mean())),
        default_most=make_schedule(kind, dim, epsilon, delta).cap,
        paper=paper,
        paper_most=paper_most,
        trials=trials,
    )
