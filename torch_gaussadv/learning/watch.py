"""Check the bounds' assumptions on a stream of rows, in bounded memory."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..common.codes import Violation
from ..common.tensors import precise
from ..data.moments import Moments
from ..data.rows import Rows
from ..gaussians.covariance import Covariance
from ..problems.problem import Problem
from ..testers.assumptions.dependence import block_evidence
from ..testers.assumptions.evidence import centre
from ..testers.assumptions.verdict import LEVEL, first_found

# A window of the latest rows is examined whenever it has doubled, before every claim, and when it is full.
_WINDOW_NUMBERS = 2**18
_LEAST_WINDOW = 32
# A covariance is checked against the window's own, which takes several rows for each column.
_ROWS_PER_COLUMN = 4
_MOST_BLOCKS = 64


@dataclass(frozen=True, eq=False)
class Watch:
    """What is kept of the rows so far. Every row is examined in some window, and the blocks show slower dependence.

    Attributes:
        window: (..., m, d), the latest rows, of which the first ``examined`` have been checked.
        blocks: (..., k, d), the sums of all ``n_rows`` rows in consecutive blocks of ``block_size``.
        violation: (...), the first ``Violation`` that was found.
    """

    window: Tensor
    blocks: Tensor
    violation: Tensor
    n_rows: int = 0
    block_size: int = 1
    examined: int = 0

    @staticmethod
    def start(problem: Problem, batch: torch.Size) -> "Watch":
        """For samples of that ``batch`` shape."""
        window = torch.empty((*batch, 0, problem.given.dim), dtype=torch.float32, device=problem.device)
        violation = torch.full(problem.arguments.batch_with(batch), Violation.NONE, device=problem.device)
        return Watch(window, precise(window), violation)

    def add(self, problem: Problem, samples: Rows, wanted: Tensor) -> "Watch":
        """Take more samples. Only the problems that are ``wanted`` are checked."""
        if samples.is_pooled:
            return self.check(problem, samples, wanted)
        rows = samples.given.detach().to(samples.dtype)
        watch = replace(self._add_blocks(rows), window=torch.cat([self.window, rows], -2))
        length, dim = watch.window.shape[-2:]
        least = _LEAST_WINDOW if problem.options.kind == "mean" else _ROWS_PER_COLUMN * dim + _LEAST_WINDOW
        if length >= max(_WINDOW_NUMBERS // dim, least):
            return replace(watch.examine(problem, wanted), window=self.window[..., :0, :].clone(), examined=0)
        return watch.examine(problem, wanted) if length >= 2 * self.examined else watch

    def _add_blocks(self, rows: Tensor) -> "Watch":
        n_rows = self.n_rows + rows.shape[-2]
        size = self.block_size
        while n_rows > size * _MOST_BLOCKS:
            size *= 2
        old = torch.arange(self.blocks.shape[-2], device=rows.device) * self.block_size // size
        new = torch.arange(self.n_rows, n_rows, device=rows.device) // size
        blocks = self.blocks.new_zeros(*rows.shape[:-2], -(-n_rows // size), rows.shape[-1])
        blocks.index_add_(-2, old, self.blocks).index_add_(-2, new, precise(rows))
        return replace(self, blocks=blocks, n_rows=n_rows, block_size=size)

    def check(self, problem: Problem, rows: Rows, wanted: Tensor) -> "Watch":
        """Check these rows by themselves."""
        found = problem.check(rows, wanted & (self.violation == Violation.NONE))
        return replace(self, violation=first_found(self.violation, found))

    def examine(self, problem: Problem, wanted: Tensor) -> "Watch":
        """Check the window, if it has rows that have not been."""
        length = self.window.shape[-2]
        if length == self.examined:
            return self
        return replace(self.check(problem, Rows.of(self.window), wanted), examined=length)

    @torch.no_grad()
    def check_blocks(self, covariance: Covariance, wanted: Tensor) -> "Watch":
        """Check for dependence that is slower than a window, among rows of about that ``covariance``."""
        if self.n_rows == self.window.shape[-2]:
            return self
        whole = self.blocks[..., : self.n_rows // self.block_size, :]
        evidence = block_evidence(covariance.whiten(centre(whole)) / math.sqrt(self.block_size))
        found = ((evidence > LEVEL) & wanted) * int(Violation.DEPENDENT_ROWS)
        return replace(self, violation=first_found(self.violation, found))

    @torch.no_grad()
    def conclude(self, problem: Problem, total: Moments, wanted: Tensor) -> "Watch":
        """All checks, before a claim about the ``total`` of all samples."""
        watch = self.examine(problem, wanted).check(problem, Rows.pooled(total), wanted)
        return watch.check_blocks(problem.row_covariance(total), wanted)
