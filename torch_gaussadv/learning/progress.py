"""What a learner knows after its first samples."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..common.codes import Violation
from ..data.moments import Moments, fold_counts
from ..estimate import Estimate
from ..gaussians.gaussian import Gaussian
from ..problems.problem import Problem
from ..problems.results import void_bounds
from .watch import Watch


@dataclass(frozen=True, eq=False)
class Progress:
    """A value: each step makes a new one, so a step that fails leaves the old one whole.

    Attributes:
        total: the moments of all samples so far.
        watch: the checks of the rows.
        stopped: (...), which problems have their ``result``.
        candidates: those under test, by the sample count that each was fitted on.
        fresh: the samples that have come since each candidate was fitted.
    """

    problem: Problem
    n_samples: int
    total: Moments
    watch: Watch
    stopped: Tensor
    result: Estimate | None = None
    candidates: dict[int, Gaussian] = field(default_factory=dict)
    fresh: dict[int, Moments] = field(default_factory=dict)

    @staticmethod
    def start(problem: Problem, part: Moments, count: int) -> "Progress":
        batch = problem.arguments.batch_with(part.batch_shape)
        stopped = torch.zeros(batch, dtype=torch.bool, device=part.device)
        return Progress(problem, count, part, Watch.start(problem, part.batch_shape), stopped)

    def add(self, part: Moments, count: int) -> "Progress":
        fresh = {start: self.fresh[start] + part if start in self.fresh else part for start in self.candidates}
        return replace(self, n_samples=self.n_samples + count, total=self.total + part, fresh=fresh)

    @property
    def _unneeded(self) -> Tensor:
        """The sets of samples whose problems have all stopped."""
        return (~self.stopped).sum_to_size(self.total.batch_shape) == 0

    def ignore_stopped_rows(self, rows: Tensor) -> Tensor:
        """Put harmless rows in place of those that no problem needs."""
        unneeded = self._unneeded
        if not unneeded.any():
            return rows
        return rows.where(~unneeded[..., None, None], self.total.mean.detach().to(rows.dtype)[..., None, :])

    def ignore_stopped_moments(self, moments: Moments) -> Moments:
        unneeded = self._unneeded[..., None]
        if not unneeded.any():
            return moments
        count = moments.count.masked_fill(self._unneeded, 0).max()
        scatter = moments.fold_scatter
        return replace(
            moments,
            fold_count=moments.fold_count.where(~unneeded, fold_counts(count)),
            fold_mean=moments.fold_mean.where(~unneeded[..., None], self.total.fold_mean.detach()),
            fold_scatter=None if scatter is None else scatter.masked_fill(unneeded[..., None, None], 0),
        )

    def checked(self, wanted: Tensor) -> "Progress":
        """After all checks of the problems for which a claim is ``wanted``."""
        return replace(self, watch=self.watch.conclude(self.problem, self.total, wanted))

    @property
    def waiting(self) -> Tensor:
        """The problems that may still pass a test."""
        return ~self.stopped & (self.watch.violation == Violation.NONE)

    def stop(self, mask: Tensor, estimate: Estimate) -> "Progress":
        """Give the problems in ``mask`` that result."""
        return replace(self, stopped=self.stopped | mask, result=self.overlay(mask, estimate))

    def overlay(self, mask: Tensor, estimate: Estimate) -> Estimate:
        """``estimate`` where ``mask`` holds, and the results so far elsewhere."""
        estimate = void_bounds(estimate, self.watch.violation)
        return estimate if self.result is None else estimate.where(mask, self.result)

    def keep(self, starts: set[int]) -> "Progress":
        """Forget the candidates that no test is waiting for."""
        candidates = {start: x for start, x in self.candidates.items() if start in starts}
        return replace(self, candidates=candidates, fresh={start: self.fresh[start] for start in candidates})
