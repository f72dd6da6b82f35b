"""What a learner knows after its first samples."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..estimate import Estimate
from ..gaussians.gaussian import Gaussian
from ..moments import Moments
from ..problems.problem import Problem
from ..problems.results import void_bounds
from ..testers.model_check import FITS


@dataclass(frozen=True, eq=False)
class Progress:
    """A value: each step makes a new one, so a step that fails leaves the old one whole.

    Attributes:
        total: the moments of all samples so far.
        mismatch: (...), ``model_check`` codes.
        stopped: (...), which problems have their ``result``.
        candidates: those under test, by the sample count that each was fitted on.
        fresh: the samples that have come since each candidate was fitted.
    """

    problem: Problem
    n_samples: int
    total: Moments
    mismatch: Tensor
    stopped: Tensor
    result: Estimate | None = None
    candidates: dict[int, Gaussian] = field(default_factory=dict)
    fresh: dict[int, Moments] = field(default_factory=dict)

    @staticmethod
    def start(problem: Problem, part: Moments, count: int) -> "Progress":
        batch = problem.arguments.check_shape(part)
        stopped = torch.zeros(batch, dtype=torch.bool, device=part.device)
        return Progress(problem, count, part, torch.full(batch, FITS, device=part.device), stopped)

    def add(self, part: Moments, count: int) -> "Progress":
        fresh = {start: self.fresh[start] + part if start in self.fresh else part for start in self.candidates}
        return replace(self, n_samples=self.n_samples + count, total=self.total + part, fresh=fresh)

    def stop(self, mask: Tensor, estimate: Estimate) -> "Progress":
        """Give the problems in ``mask`` that result."""
        return replace(self, stopped=self.stopped | mask, result=self.overlay(mask, estimate))

    def overlay(self, mask: Tensor, estimate: Estimate) -> Estimate:
        """``estimate`` where ``mask`` holds, and the results so far elsewhere."""
        estimate = void_bounds(estimate, self.mismatch)
        return estimate if self.result is None else _select(mask, estimate, self.result)

    def keep(self, starts: set[int]) -> "Progress":
        """Forget the candidates that no test is waiting for."""
        candidates = {start: x for start, x in self.candidates.items() if start in starts}
        return replace(self, candidates=candidates, fresh={start: self.fresh[start] for start in candidates})


def _select(mask: Tensor, chosen: Estimate, other: Estimate) -> Estimate:
    first, second = chosen.to_stored(), other.to_stored()
    # Any basis spans a problem of full rank, so a missing one may be borrowed.
    tensors = second | first
    for name in first.keys() & second.keys():
        event_axes = {"mean": 1, "_variance": 1, "_covariance": 2, "_span": 2}.get(name, 0)
        shared = first[name].ndim == event_axes and first[name].equal(second[name])
        if not shared:
            tensors[name] = first[name].where(mask.reshape(mask.shape + (1,) * event_axes), second[name])
    return Estimate.from_stored(tensors)
