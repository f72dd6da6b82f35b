"""The union bound of ``learn``: the levels that a result can rest on add up to δ, and tests get fresh rows.

tests/testers/test_proofs.py checks that each step of a problem keeps to the level that it is given.
"""

import itertools
from dataclasses import replace

import pytest
import torch
from helpers import KINDS, eye, normal, seeded, standard, zeros
from torch.testing import assert_close

from torch_gaussadv import Advice, Moments, Outcome
from torch_gaussadv.learning.schedule import make_schedule
from torch_gaussadv.modules import estimator_for
from torch_gaussadv.problems.covariance.problem import CovarianceProblem
from torch_gaussadv.problems.mean import MeanProblem

EPSILON, DELTA = 0.3, 0.05
ALL_OF_DELTA = DELTA + 1e-12
DIMS = {"mean": 200, "covariance": 24, "joint": 24}
PROBLEMS = {"mean": MeanProblem, "covariance": CovarianceProblem, "joint": CovarianceProblem}
# Added to a level, it makes a bound that is above ε.
FAILED = 0.5


def schedule_of(kind):
    schedule = make_schedule(kind, DIMS[kind], EPSILON, DELTA)
    assert {look.start > 0 for look in schedule.looks} == {True, False}
    return schedule


def report_levels_as_bounds(monkeypatch, kind, n_problems):
    """Make each bound the level that it was asked at. Problem k passes the k-th test alone, so the batch stops in
    every way that a run can, and its bounds show what each way has spent. Returns the counter of the tests."""
    cls, counter = PROBLEMS[kind], itertools.count()
    empirical, estimate, bound_advice, deliver = cls.empirical, cls.estimate, cls.bound_advice, cls.deliver

    def test(self, moments, candidate, delta):
        return delta + FAILED * (torch.arange(n_problems) != next(counter)).double()

    def tagged_empirical(self, moments, delta):
        return empirical(self, moments, delta)[0], zeros(n_problems) + FAILED + delta

    def tagged_estimate(self, moments, delta):
        bound = zeros(n_problems) + FAILED + delta
        return replace(estimate(self, moments, delta), tv_bound=bound, advice_tv_bound=bound, l1_bound=bound - FAILED)

    def tagged_bound_advice(self, moments, tv_bound, l1_level):
        return bound_advice(self, moments, tv_bound, l1_level)._replace(l1_bound=zeros(n_problems) + l1_level)

    def deliver_without_rounding_cost(self, moments, candidate, bound, *rest):
        return replace(deliver(self, moments, candidate, bound, *rest), tv_bound=bound)

    monkeypatch.setattr(cls, "test", test)
    monkeypatch.setattr(cls, "deliver", deliver_without_rounding_cost)
    monkeypatch.setattr(cls, "empirical", tagged_empirical)
    monkeypatch.setattr(cls, "estimate", tagged_estimate)
    monkeypatch.setattr(cls, "bound_advice", tagged_bound_advice)
    return counter


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("ending", ["cap", "budget at a test", "budget between tests", "budget before any test"])
def test_the_levels_of_all_ways_to_stop_add_up_to_at_most_delta(monkeypatch, kind, ending):
    schedule, dim, generator = schedule_of(kind), DIMS[kind], seeded()
    budget = {
        "cap": None,
        "budget at a test": schedule.looks[len(schedule.looks) // 2].stop,
        "budget between tests": schedule.cap - 1,
        "budget before any test": schedule.looks[0].stop - 1,
    }[ending]
    n_problems = len(schedule.stops) + len(schedule.looks) + 2
    counter = report_levels_as_bounds(monkeypatch, kind, n_problems)
    estimate = estimator_for(kind, epsilon=EPSILON, delta=DELTA).learn(
        lambda n: Moments.simulate(
            n, zeros(n_problems, dim), None if kind == "mean" else eye(dim), generator=generator
        ),
        standard(dim),
        max_samples=budget,
    )
    passed = estimate.tv_bound < FAILED
    assert next(counter) < n_problems and (estimate.tv_bound < 1).all()
    assert passed.sum() == sum(look.stop <= (budget or schedule.cap) for look in schedule.looks)
    assert estimate.tv_bound[passed].sum() + estimate.tv_bound[~passed].max() - FAILED <= ALL_OF_DELTA
    for levels in (estimate.advice_tv_bound % FAILED, estimate.l1_bound):
        spent = [levels[estimate.n_samples == n].max() for n in estimate.n_samples.unique()]
        assert min(spent) > 0 and sum(spent) <= ALL_OF_DELTA


@pytest.mark.parametrize("kind", KINDS)
def test_the_schedules_levels_fit_within_delta_wherever_a_budget_ends_the_run(kind):
    schedule = schedule_of(kind)
    for budget in {n - before for n in schedule.stops for before in (0, 1)}:
        levels = [schedule.levels(n, DELTA) for n in (*(n for n in schedule.stops if n < budget), budget)]
        tested = sum(look.delta for look in schedule.looks if look.stop <= budget)
        assert min(map(min, levels)) > 0 and tested + levels[-1].untested <= ALL_OF_DELTA
        assert sum(x.advice for x in levels) <= ALL_OF_DELTA and sum(x.l1 for x in levels) <= ALL_OF_DELTA


@pytest.mark.parametrize("kind", KINDS)
def test_a_candidate_is_tested_on_later_rows_only_and_returned_as_tested(monkeypatch, kind):
    schedule, dim, cls = schedule_of(kind), DIMS[kind], PROBLEMS[kind]
    rows, fits, tests, optimize = normal(schedule.cap, dim), [], [], cls.optimize
    n_tests = sum(look.start > 0 for look in schedule.looks)

    def assert_moments_of(moments, start):
        part = rows[start : start + int(moments.count)]
        assert_close(moments.mean, part.mean(0))
        if kind != "mean":
            assert_close(moments.covariance, part.T.cov(correction=0))

    def watched_optimize(self, moments):
        assert_moments_of(moments, 0)
        fits.append((optimize(self, moments), int(moments.count)))
        return fits[-1][0]

    def pass_the_last_candidate(self, moments, candidate, delta):
        start = next(count for fit, count in [(self.advice, 0), *fits] if fit is candidate)
        assert_moments_of(moments, start)
        if start:
            tests.append((candidate, start + int(moments.count)))
        return zeros() + (EPSILON / 2 if start and len(tests) == n_tests else 1)

    monkeypatch.setattr(cls, "optimize", watched_optimize)
    monkeypatch.setattr(cls, "test", pass_the_last_candidate)
    learner = estimator_for(kind, epsilon=EPSILON, delta=DELTA).learner(Advice(zeros(dim) + 1, 2 * eye(dim)))
    while not learner.done:
        learner.feed(rows[learner.n_samples :][:37])
    estimate, (candidate, stop) = learner.estimate(), tests[-1]
    assert estimate.outcome == Outcome.REFINED and estimate.n_samples == stop and estimate.tv_bound >= EPSILON / 2
    assert_close(estimate.mean, rows[:stop].mean(0) if kind == "covariance" else candidate.mean)
    assert_close(estimate.covariance, candidate.covariance.dense())


@pytest.mark.parametrize("kind", KINDS)
def test_a_test_that_rounding_undoes_does_not_stop_the_run(monkeypatch, kind):
    """The advice passes with nothing to spare, and float32 cannot hold it."""
    dim, generator = DIMS[kind], seeded()
    truth = Advice(zeros(dim) + 1000.1, 1.1 * eye(dim))
    monkeypatch.setattr(PROBLEMS[kind], "test", lambda *_: zeros() + EPSILON)

    def draw(n):
        moments = Moments.simulate(n, truth.mean, None if kind == "mean" else truth.covariance, generator=generator)
        return replace(moments, dtype=torch.float32)

    estimate = estimator_for(kind, epsilon=EPSILON, delta=DELTA).learn(draw, truth)
    assert estimate.tv_bound <= EPSILON and estimate.outcome == Outcome.DISCARDED
