"""Certified learning that stops early, one step at a time."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from ..advice import Advice, Trust
from ..common.checks import require_finite
from ..common.files import StrPath, load_tensors, reading, save_tensors
from ..common.tensors import as_tensor, full_precision
from ..estimate import Estimate, Outcome
from ..moments import Moments
from ..problems.arguments import read_samples, unpack_advice
from ..problems.options import Options
from ..problems.pipeline import prepare
from ..problems.problem import Candidate, Problem
from ..problems.results import void_bounds
from ..testers.model_check import warn_mismatch
from .schedule import Look, Schedule, make_schedule
from .sources import count_rows

_TENSOR_OPTIONS = ("covariance", "radius", "mean_radius", "floor")
_SHARED_FIELDS = ("_variance",)


class Learner:
    """``learn`` in steps, for samples that arrive over days. Get one from a module's ``learner(advice)``.

    Collect ``n_next`` samples, ``feed`` them, and repeat until ``done``; ``save`` and ``load`` in between. Every
    problem of a batch gets the same number of samples, and one that has stopped ignores the rest.
    """

    def __init__(self, options: Options, advice: Any, trust: Trust | None = None) -> None:
        if options.method == "paper":
            raise ValueError("method='paper' has no step-by-step form; use learn(draw, advice)")
        mean, covariance, self._trust = unpack_advice(options.kind, advice, trust)
        self._options = options
        parts = [None if part is None else as_tensor(part, "advice") for part in (mean, covariance)]
        self._advice = Advice._make(parts)
        given = next(part for part in parts if part is not None)
        if given.ndim == 0:
            raise ValueError("the advice must have shape (..., d) or (..., d, d), but is a single number")
        self.dim = given.shape[-1]
        self.schedule = make_schedule(options.kind, self.dim, options.epsilon, options.delta)
        self.n_samples = 0
        self._problem: Problem | None = None
        self._total: Moments | None = None
        self._mismatch: Tensor | None = None
        self._stopped: Tensor | None = None
        self._result: Estimate | None = None
        # For each candidate under test, by the sample count it was fitted on: itself, and the samples since.
        self._candidates: dict[int, Candidate] = {}
        self._fresh: dict[int, Moments] = {}

    @property
    def done(self) -> bool:
        """Whether every problem has stopped."""
        return self._stopped is not None and bool(self._stopped.all())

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
        samples = read_samples(samples)
        problem = self._problem or prepare(self._options, samples, self._advice, self._trust)[0]
        problem.check_shape(samples)
        batch = samples.batch_shape if isinstance(samples, Moments) else samples.shape[:-2]
        if self._total is not None:
            if batch != self._total.batch_shape:
                raise ValueError(f"the batch shape was {tuple(self._total.batch_shape)} and is now {tuple(batch)}")
            samples = samples.to(self._total.device)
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

    def _absorb(self, problem: Problem, samples: Tensor | Moments, count: int) -> None:
        part, mismatch = problem.reduce(samples)
        total = part if self._total is None else self._total + part
        self._problem, self._total, self.n_samples = problem, total, self.n_samples + count
        if self._stopped is None:
            self._stopped = torch.zeros(problem.check_shape(part), dtype=torch.bool, device=part.device)
        # The running total shows what chunks of a row or two cannot.
        mismatch = mismatch.maximum(problem.reduce(total)[1]) * ~self._stopped
        if self._options.validate:
            warn_mismatch(mismatch if self._mismatch is None else mismatch * (self._mismatch == 0))
        self._mismatch = mismatch if self._mismatch is None else self._mismatch.maximum(mismatch)
        for start in self._candidates:
            self._fresh[start] = self._fresh[start] + part if start in self._fresh else part
        if self.n_samples in self.schedule.stops:
            self._step(problem, total)

    def _levels(self) -> tuple[float, float, float]:
        """The levels of: the advice's bound here; the ℓ1 bound; and an estimate made here without a test.

        The first two are shares of δ, because the samples decide where a problem stops.
        """
        looks, delta, occasions = self.schedule.looks, self._options.delta, len(self.schedule.stops) + 1
        own = {look.stop: look.delta for look in looks if look.start == 0}
        advice = own.get(self.n_samples, (delta - sum(own.values())) / occasions)
        return advice, delta / occasions, delta - sum(look.delta for look in looks if look.stop <= self.n_samples)

    def _step(self, problem: Problem, total: Moments) -> None:
        now, (advice_level, l1_level, rest) = self.n_samples, self._levels()
        advice_bound = problem.test(total, problem.advice, advice_level)

        def offer(candidate: Candidate, bound: Tensor, outcome: Outcome, forced: bool = False) -> None:
            assert self._stopped is not None and self._mismatch is not None
            open_ = ~self._stopped & ((self._mismatch == 0) | forced)
            if forced or (open_ & (bound <= self._options.epsilon).to(open_.device)).any():
                codes = torch.full_like(self._mismatch, outcome)
                estimate = problem.deliver(total, candidate, bound, advice_bound, codes, l1_level)
                passed = open_ & ((estimate.tv_bound <= self._options.epsilon) | forced)
                self._result = _select(passed, void_bounds(estimate, self._mismatch), self._result)
                self._stopped = self._stopped | passed

        for start, _, level in (look for look in self.schedule.looks if look.stop == now):
            if start == 0:
                offer(problem.advice, advice_bound, Outcome.ACCEPTED)
            else:
                candidate = self._candidates[start]
                offer(candidate, problem.test(self._fresh[start], candidate, level), Outcome.REFINED)
        if now == self.schedule.cap:
            offer(*problem.empirical(total, rest), Outcome.DISCARDED, forced=True)
        pending = set() if self.done else {look.start for look in self.schedule.looks if look.stop > now}
        for start in set(self._candidates) - pending:
            del self._candidates[start], self._fresh[start]
        if now in pending:
            self._candidates[now] = problem.optimize(total)

    @full_precision
    def estimate(self) -> Estimate:
        """The certified result, and for each problem that has not stopped the best estimate so far with its bound.

        That bound holds if you stop for a reason of your own, such as a budget, and not because it looks small.
        """
        if self._problem is None or self._total is None or self._mismatch is None or self._stopped is None:
            raise ValueError("there are no samples yet (n = 0)")
        if self.done and self._result is not None:
            return self._result
        advice_level, l1_level, rest = self._levels()
        problem, total = self._problem, self._total
        current = problem.estimate(total, rest)
        if self.schedule.looks and self.n_samples >= self.schedule.looks[0].stop:
            bound = problem.test(total, problem.advice, advice_level)
            shared = problem.deliver(total, problem.advice, bound, bound, current.outcome, l1_level)
            outcome = current.outcome.clamp_min(Outcome.REFINED)
            current = dataclasses.replace(
                current, advice_tv_bound=shared.advice_tv_bound, l1_bound=shared.l1_bound, outcome=outcome
            )
        return _select(~self._stopped, void_bounds(current, self._mismatch), self._result)

    def save(self, path: StrPath) -> None:
        """Write the whole state atomically, the schedule included, so that a later release resumes the same run."""
        options = {field.name: getattr(self._options, field.name) for field in dataclasses.fields(Options)}
        groups: dict[str, dict[str, Any]] = {
            "options": {name: options.pop(name) for name in _TENSOR_OPTIONS},
            "advice": self._advice._asdict(),
            "trust": {} if self._trust is None else Trust(*self._trust)._asdict(),
            "state": {"mismatch": self._mismatch, "stopped": self._stopped},
            "result": {} if self._result is None else vars(self._result),
        }
        for start, candidate in self._candidates.items():
            groups[f"candidate{start}"] = candidate._asdict()
        for name, moments in (("total", self._total), *((f"fresh{start}", m) for start, m in self._fresh.items())):
            if moments is not None:
                groups[name] = {key: value for key, value in vars(moments).items() if key != "dtype"}
        tensors = {
            f"{group}.{name}": as_tensor(value, name)
            for group, values in groups.items()
            for name, value in values.items()
            if value is not None
        }
        dtype = None if self._total is None else str(self._total.dtype).removeprefix("torch.")
        schedule = {"looks": self.schedule.looks, "cap": self.schedule.cap}
        save_tensors(
            path, "learner", {"options": options, "n_samples": self.n_samples, "dtype": dtype, **schedule}, tensors
        )

    @staticmethod
    def load(path: StrPath, device: torch.device | str = "cpu") -> "Learner":
        """Resume from a file that ``save`` wrote. No code in the file is run."""
        header, tensors = load_tensors(path, "learner")
        groups: dict[str, dict[str, Any]] = {}
        for key, tensor in tensors.items():
            group, _, name = key.partition(".")
            groups.setdefault(group, {})[name] = tensor.to(device)

        def moments(name: str) -> Moments:
            part = groups[name]
            return Moments(
                part["fold_count"], part["fold_mean"], part.get("fold_scatter"), getattr(torch, header["dtype"])
            )

        with reading(path, "learner"):
            options = Options(**header["options"], **groups.get("options", {}))
            advice = Advice._make(map(groups["advice"].get, Advice._fields))
            learner = Learner(options, advice, Trust(**groups["trust"]) if "trust" in groups else None)
            learner.schedule = Schedule(tuple(Look(*look) for look in header["looks"]), header["cap"])
            learner.n_samples = header["n_samples"]
            if "total" in groups:
                learner._total = moments("total")
                learner._problem = prepare(options, learner._total, advice, learner._trust)[0]
                learner._mismatch, learner._stopped = groups["state"]["mismatch"], groups["state"]["stopped"]
            if "result" in groups:
                learner._result = Estimate(**groups["result"])
            for start in {look.start for look in learner.schedule.looks}:
                if stored := groups.get(f"candidate{start}"):
                    learner._candidates[start] = Candidate(stored.get("mean"), stored.get("covariance"))
                if f"fresh{start}" in groups:
                    learner._fresh[start] = moments(f"fresh{start}")
        return learner


def _select(mask: Tensor, chosen: Estimate, other: Estimate | None) -> Estimate:
    """``chosen`` where ``mask`` holds, and ``other`` elsewhere."""
    if other is None:
        return chosen
    fields = {}
    for name, a in vars(chosen).items():
        b = getattr(other, name)
        if (
            name in _SHARED_FIELDS
            or a is None
            or b is None
            or (name == "_covariance" and a.ndim == b.ndim == 2 and a.equal(b))
        ):
            # Any basis spans a problem of full rank, so a missing one may be borrowed.
            fields[name] = b if a is None else a
        else:
            event_axes = {"mean": 1, "_covariance": 2, "_span": 2}.get(name, 0)
            fields[name] = a.where(mask.reshape(mask.shape + (1,) * event_axes), b)
    return Estimate(**fields)
