"""Certified learning that stops early, one step at a time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..advice import Trust
from ..common.checks import MISSING_REMEDY, require_finite
from ..common.codes import Outcome, Violation
from ..common.files import StrPath
from ..common.labels import Labels
from ..common.tensors import full_precision, own_copy
from ..common.trees import convert
from ..data.moments import Moments
from ..data.rows import Rows
from ..estimate import Estimate
from ..gaussians.gaussian import Gaussian
from ..problems.arguments import read_advice
from ..problems.options import Options
from ..problems.pipeline import prepare
from ..problems.problem import Problem
from ..problems.read import read_samples
from ..testers.assumptions.verdict import warn_of
from .progress import Progress
from .schedule import make_schedule
from .sources import count_rows
from .storage import State, load_state, save_state, upgrade_pickled


class Learner:
    """``learn`` in steps, for samples that arrive over days. Get one from a module's ``learner(advice)``.

    Collect ``n_next`` samples, ``feed`` them, and repeat until ``done``; ``save`` and ``load`` in between. Every
    problem of a batch gets the same number of samples, and one that has stopped ignores the rest.

    It keeps its own copy of the advice. Feeding more or fewer rows than ``n_next`` is fine. For the checks of the rows
    it examines windows of 2¹⁸ numbers, and keeps the latest window and 64 block sums, also in its file.
    """

    def __init__(self, options: Options, advice: Any, trust: Trust | None = None) -> None:
        if options.method == "paper":
            raise ValueError("method='paper' has no step-by-step form; use learn(draw, advice)")
        if options.method == "diagonal":
            raise ValueError("method='diagonal' certifies nothing, so it cannot learn until ε; call it on the rows")
        if options.allow_missing or options.robust:
            raise ValueError("learn certifies complete Gaussian rows, so it takes neither allow_missing nor robust")
        given = read_advice(options.kind, advice, trust).copy()
        self._adopt(
            State(options.copy(), given, make_schedule(options.kind, given.dim, options.epsilon, options.delta), None)
        )

    def _adopt(self, state: State) -> None:
        self._options = state.options
        self._advice = state.advice
        self._progress = state.progress
        self.schedule = state.schedule
        self.dim = state.advice.dim

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        if "_progress" not in attributes:
            self._adopt(upgrade_pickled(attributes))
            return
        vars(self).update(attributes)
        if (progress := self._progress) is not None:
            # A problem is derived from the options and the advice, and another release may have pickled it.
            self._progress = replace(progress, problem=prepare(self._options, progress.total, self._advice)[0])

    @property
    def n_samples(self) -> int:
        """How many samples it has taken."""
        return 0 if self._progress is None else self._progress.n_samples

    @property
    def done(self) -> bool:
        """Whether every problem has stopped."""
        return self._progress is not None and bool(self._progress.stopped.all())

    @property
    def stopped(self) -> Tensor:
        """(...), which problems have their result. Their rows are ignored from now on, and may be NaN.

        Before the first samples show the batch shape, it is a single ``False``.
        """
        if self._progress is None:
            return torch.zeros((), dtype=torch.bool, device=next(iter(self._advice.parts.values())).device)
        return self._progress.stopped.clone()

    @property
    def n_next(self) -> int:
        """How many samples to collect before the next step; 0 when done."""
        return 0 if self.done else self.schedule.until_next(self.n_samples)

    @property
    def n_most(self) -> int:
        """How many more samples the worst case takes."""
        return 0 if self.done else self.schedule.cap - self.n_samples

    @full_precision
    def feed(self, samples: Any, *, columns: Sequence[str] | None = None) -> None:
        """Take rows (..., n, d), or ``Moments`` of at most ``n_next``. If it raises, nothing has changed.

        ``columns`` names the columns of samples that have no labels of their own.
        """
        problem, rows = self._read(samples, None if columns is None else tuple(columns))
        if self.done:
            raise ValueError("the learner is done and takes no more samples; call estimate()")
        if rows.source is None:
            progress = self._take_rows(problem, rows.given[..., : count_rows(rows), :])
        else:
            progress = self._take_moments(problem, rows.source)
        if progress is not None:
            self._warn(progress)
            self._advice = problem.given
            self._progress = progress

    def _read(self, samples: Any, columns: Labels | None) -> tuple[Problem, Rows]:
        if self._progress is None:
            return prepare(self._options, samples, self._advice, columns=columns)
        problem = self._progress.problem
        total = self._progress.total
        rows = read_samples(samples, self._options.validate, problem.columns, columns)
        problem.arguments.check_shape(rows)
        if rows.batch_shape != total.batch_shape:
            raise ValueError(f"the batch shape was {tuple(total.batch_shape)} and is now {tuple(rows.batch_shape)}")
        return problem, rows

    def _take_moments(self, problem: Problem, moments: Moments) -> Progress | None:
        if self._progress is not None:
            moments = self._progress.ignore_stopped_moments(moments.to(problem.device))
        rows = Rows.pooled(moments, self._options.validate)
        count = count_rows(rows)
        if count > self.n_next:
            raise ValueError(f"Moments cannot be split: feed at most n_next = {self.n_next} samples, not {count}")
        return self._absorb(self._progress, problem, rows, count) if count else self._progress

    def _take_rows(self, problem: Problem, rows: Tensor) -> Progress | None:
        progress = self._progress
        rows = convert(rows, problem.device)
        used = 0
        while used < rows.shape[-2] and not (progress is not None and progress.stopped.all()):
            piece = rows[..., used : used + self.schedule.until_next(self.n_samples + used), :]
            if progress is not None:
                piece = progress.ignore_stopped_rows(piece)
            if self._options.validate and not piece.detach().sum().isfinite():
                # Padded, so that the message counts rows as the caller does.
                require_finite(torch.nn.functional.pad(piece, (0, 0, used, 0)), "samples", MISSING_REMEDY)
            progress = self._absorb(progress, problem, Rows.of(piece, self._options.validate), piece.shape[-2])
            used += piece.shape[-2]
        return progress

    def _absorb(self, progress: Progress | None, problem: Problem, rows: Rows, count: int) -> Progress:
        part = problem.reduce(rows)
        progress = Progress.start(problem, part, count) if progress is None else progress.add(part, count)
        progress = replace(progress, watch=progress.watch.add(problem, rows, ~progress.stopped))
        return self._step(progress) if progress.n_samples in self.schedule.stops else progress

    def _warn(self, progress: Progress) -> None:
        """Of what was not known before."""
        violation = progress.watch.violation
        if self._progress is not None:
            violation = violation * (self._progress.watch.violation == Violation.NONE)
        if self._options.validate:
            warn_of(violation)

    def _step(self, progress: Progress) -> Progress:
        """Run the tests that are due, and fit the candidate that later ones will need."""
        problem, total, now = progress.problem, progress.total, progress.n_samples
        levels = self.schedule.levels(now, self._options.delta)
        advice_bound = problem.test(total, problem.advice, levels.advice)

        def deliver(candidate: Gaussian, bound: Tensor, outcome: Outcome) -> Estimate:
            advice_bounds = problem.bound_advice(total, advice_bound, levels.l1)
            codes = torch.full_like(progress.watch.violation, outcome)
            gaussian = candidate if self._options.kind == "mean" else candidate.full()
            return problem.with_statements(total, problem.deliver(total, gaussian, bound, advice_bounds, codes))

        for look in self.schedule.due(now):
            if look.start == 0:
                candidate = problem.advice
                bound = advice_bound
                outcome = Outcome.ACCEPTED
            else:
                candidate = progress.candidates[look.start]
                outcome = Outcome.REFINED
                bound = problem.test(progress.fresh[look.start], candidate, look.delta)
            passing = progress.waiting & (bound <= self._options.epsilon).to(total.device)
            if passing.any():
                progress = progress.checked(passing)
                estimate = deliver(candidate, bound, outcome)
                # Rounding the result may have cost it the test.
                progress = progress.stop(
                    passing & progress.waiting & (estimate.tv_bound <= self._options.epsilon), estimate
                )
        if now == self.schedule.cap:
            candidate, bound = problem.empirical(total, levels.untested)
            progress = progress.checked(~progress.stopped)
            progress = progress.stop(~progress.stopped, deliver(candidate, bound, Outcome.DISCARDED))
        pending = set() if progress.stopped.all() else {look.start for look in self.schedule.looks if look.stop > now}
        progress = progress.keep(pending)
        if now in pending:
            progress = replace(progress, candidates=progress.candidates | {now: problem.optimize(total)})
        return progress

    @full_precision
    def estimate(self) -> Estimate:
        """The certified result, and for each problem that has not stopped the best estimate so far with its bound.

        That bound holds if you stop for a reason of your own, such as a budget, and not because it looks small.
        """
        progress = self._progress
        if progress is None:
            raise ValueError("there are no samples yet (n = 0)")
        if self.done and progress.result is not None:
            return progress.result.map(own_copy)
        problem, total = progress.problem, progress.total
        watch = progress.watch
        levels = self.schedule.levels(self.n_samples, self._options.delta)
        current = problem.estimate(total, levels.untested)
        if any(look.stop <= self.n_samples for look in self.schedule.looks):
            bounds = problem.bound_advice(total, problem.test(total, problem.advice, levels.advice), levels.l1)
            outcome = current.outcome.clamp_min(Outcome.REFINED)
            current = replace(current, advice_tv_bound=bounds.tv_bound, l1_bound=bounds.l1_bound, outcome=outcome)
        progress = progress.checked(~progress.stopped & problem.needs_check(total, current))
        self._warn(progress)
        # What was found stays found, but the window's own schedule of checks does not depend on this call.
        self._progress = replace(progress, watch=replace(watch, violation=progress.watch.violation))
        return progress.overlay(~progress.stopped, current)

    def save(self, path: StrPath) -> None:
        """Write the whole state atomically, the schedule included, so that a later release resumes the same run."""
        save_state(path, State(self._options, self._advice, self.schedule, self._progress))

    @staticmethod
    def load(path: StrPath, device: torch.device | str = "cpu") -> "Learner":
        """Resume from a file that ``save`` wrote. No code in the file is run."""
        learner = Learner.__new__(Learner)
        learner._adopt(load_state(path, device))
        return learner
