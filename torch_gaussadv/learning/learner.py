"""Certified learning that stops early, one step at a time."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..advice import Trust
from ..common.checks import require_finite
from ..common.files import StrPath
from ..common.tensors import full_precision
from ..estimate import Estimate, Outcome
from ..gaussians.gaussian import Gaussian
from ..moments import Moments
from ..problems.arguments import batch_shape, read_advice, read_samples
from ..problems.mean import MeanProblem
from ..problems.options import Options
from ..problems.pipeline import prepare
from ..problems.problem import Problem
from ..testers.model_check import FITS, warn_mismatch
from .progress import Progress
from .schedule import make_schedule
from .sources import count_rows
from .storage import State, load_state, save_state, upgrade_pickled


class Learner:
    """``learn`` in steps, for samples that arrive over days. Get one from a module's ``learner(advice)``.

    Collect ``n_next`` samples, ``feed`` them, and repeat until ``done``; ``save`` and ``load`` in between. Every
    problem of a batch gets the same number of samples, and one that has stopped ignores the rest.
    """

    def __init__(self, options: Options, advice: Any, trust: Trust | None = None) -> None:
        if options.method == "paper":
            raise ValueError("method='paper' has no step-by-step form; use learn(draw, advice)")
        given = read_advice(options.kind, advice, trust)
        self._adopt(State(options, given, make_schedule(options.kind, given.dim, options.epsilon, options.delta), None))

    def _adopt(self, state: State) -> None:
        self._options = state.options
        self._advice = state.advice
        self._progress = state.progress
        self.schedule = state.schedule
        self.dim = state.advice.dim

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        if "_progress" in attributes:
            vars(self).update(attributes)
        else:
            self._adopt(upgrade_pickled(attributes))

    @property
    def n_samples(self) -> int:
        """How many samples it has taken."""
        return 0 if self._progress is None else self._progress.n_samples

    @property
    def done(self) -> bool:
        """Whether every problem has stopped."""
        return self._progress is not None and bool(self._progress.stopped.all())

    @property
    def n_next(self) -> int:
        """How many samples to collect before the next step; 0 when done."""
        return 0 if self.done else next(n for n in self.schedule.stops if n > self.n_samples) - self.n_samples

    @property
    def n_most(self) -> int:
        """How many more samples the worst case takes."""
        return 0 if self.done else self.schedule.cap - self.n_samples

    @full_precision
    def feed(self, samples: Any) -> None:
        """Take any number of rows (..., n, d), or ``Moments`` of at most ``n_next``. A refused call changes nothing."""
        problem, samples = self._read(samples)
        if self.done:
            raise ValueError("the learner is done and takes no more samples; call estimate()")
        if isinstance(samples, Moments):
            count = count_rows(samples)
            if count > self.n_next:
                raise ValueError(f"Moments cannot be split: feed at most n_next = {self.n_next} samples, not {count}")
            if count:
                self._absorb(problem, samples, count)
            return
        if self._options.validate:
            require_finite(samples, "samples")
        while samples.shape[-2] and not self.done:
            count = min(self.n_next, samples.shape[-2])
            self._absorb(problem, samples[..., :count, :], count)
            samples = samples[..., count:, :]

    def _read(self, samples: Any) -> tuple[Problem, Tensor | Moments]:
        if self._progress is None:
            return prepare(self._options, samples, self._advice)
        problem, total = self._progress.problem, self._progress.total
        samples = read_samples(samples)
        problem.arguments.check_shape(samples)
        if batch_shape(samples) != total.batch_shape:
            raise ValueError(f"the batch shape was {tuple(total.batch_shape)} and is now {tuple(batch_shape(samples))}")
        return problem, samples.to(total.device)

    def _absorb(self, problem: Problem, samples: Tensor | Moments, count: int) -> None:
        part = problem.reduce(samples)
        progress = Progress.start(problem, part, count) if self._progress is None else self._progress.add(part, count)
        if isinstance(problem, MeanProblem):
            # The running total shows what chunks of a row or two cannot.
            found = problem.check(samples).maximum(problem.check(progress.total)) * ~progress.stopped
            if self._options.validate:
                warn_mismatch(found * (progress.mismatch == FITS))
            progress = replace(progress, mismatch=progress.mismatch.maximum(found))
        self._progress = self._step(progress) if progress.n_samples in self.schedule.stops else progress

    def _step(self, progress: Progress) -> Progress:
        """Run the tests that are due, and fit the candidate that later ones will need."""
        problem, total, now = progress.problem, progress.total, progress.n_samples
        levels = self.schedule.levels(now, self._options.delta)
        advice_bound = problem.test(total, problem.advice, levels.advice)

        def deliver(candidate: Gaussian, bound: Tensor, outcome: Outcome) -> Estimate:
            advice_bounds = problem.bound_advice(total, advice_bound, levels.l1)
            return problem.deliver(total, candidate, bound, advice_bounds, torch.full_like(progress.mismatch, outcome))

        for look in self.schedule.due(now):
            if look.start == 0:
                candidate = problem.advice
                bound = advice_bound
                outcome = Outcome.ACCEPTED
            else:
                candidate = progress.candidates[look.start]
                outcome = Outcome.REFINED
                bound = problem.test(progress.fresh[look.start], candidate, look.delta)
            waiting = ~progress.stopped & (progress.mismatch == FITS)
            if (waiting & (bound <= self._options.epsilon).to(waiting.device)).any():
                estimate = deliver(candidate, bound, outcome)
                # Rounding the result may have cost it the test.
                progress = progress.stop(waiting & (estimate.tv_bound <= self._options.epsilon), estimate)
        if now == self.schedule.cap:
            candidate, bound = problem.empirical(total, levels.untested)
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
            return progress.result
        problem, total = progress.problem, progress.total
        levels = self.schedule.levels(self.n_samples, self._options.delta)
        current = problem.estimate(total, levels.untested)
        if any(look.stop <= self.n_samples for look in self.schedule.looks):
            bounds = problem.bound_advice(total, problem.test(total, problem.advice, levels.advice), levels.l1)
            outcome = current.outcome.clamp_min(Outcome.REFINED)
            current = replace(current, advice_tv_bound=bounds.tv_bound, l1_bound=bounds.l1_bound, outcome=outcome)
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
