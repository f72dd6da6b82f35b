import copy
import functools
import math

import numpy as np
import pytest
import torch
from helpers import (
    KINDS,
    assert_rate_at_most,
    assert_same,
    eye,
    normal,
    random_covariance,
    row_source,
    seeded,
    standard,
    zeros,
)
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

from torch_gaussadv import (
    Advice,
    Learner,
    ModelMismatchWarning,
    Moments,
    Outcome,
    TestAndOptimizeMean,
    Trust,
    advice_free_samples,
    plan,
)
from torch_gaussadv.functional import total_variation
from torch_gaussadv.gaussians.distances import shift_of_tv
from torch_gaussadv.learning import sources
from torch_gaussadv.learning.schedule import make_schedule
from torch_gaussadv.lower_bounds import block_rotations, sign_codes
from torch_gaussadv.modules import estimator_for


def learn(kind, mean, covariance, trials, max_samples=None, **options):
    generator, dim = seeded(), mean.shape[-1]
    estimate = estimator_for(kind, **options).learn(
        lambda n: Moments.simulate(n, mean.expand(trials, dim), covariance, generator=generator),
        standard(dim),
        max_samples=max_samples,
    )
    return estimate, total_variation(estimate, (mean, covariance)).value


def test_the_advice_free_count_for_the_mean_is_the_exact_quantile():
    assert advice_free_samples("mean", 500) == math.ceil(stats.chi2.ppf(0.95, 500) / (2 * stats.norm.ppf(0.55)) ** 2)


@given(st.sampled_from(KINDS), st.integers(1, 300), st.floats(0.02, 0.9), st.floats(1e-4, 0.5))
@example("joint", 30, 0.1, 5e-12)
@example("covariance", 100, 0.1, 2e-12)
def test_every_schedule_stays_within_delta_and_near_the_advice_free_count(kind, dim, epsilon, delta):
    schedule = make_schedule(kind, dim, epsilon, delta)
    rest = delta - sum(look.delta for look in schedule.looks)
    assert (
        advice_free_samples(kind, dim, epsilon, rest)
        <= schedule.cap
        <= 1.03 * advice_free_samples(kind, dim, epsilon, delta) + 1
    )
    assert all(0 <= start < stop <= schedule.cap for start, stop, _ in schedule.looks)


@pytest.mark.parametrize(
    ("mean", "most"),
    [
        (zeros(500), 0.25),
        (3.0 * (torch.arange(500) < 5).double(), 0.45),
        (zeros(500) + shift_of_tv(0.101) / 500**0.5, 1.03),
        (sign_codes(1, 500, 3.0, generator=seeded())[0], 1.03),
        (3 * normal(500), 1.03),
        (zeros(3) + 0.2, 1.03),
    ],
)
def test_learning_a_mean(mean, most):
    estimate, error = learn("mean", mean, None, 400)
    assert estimate.n_samples.double().mean() <= most * advice_free_samples("mean", len(mean))
    assert (estimate.tv_bound <= 0.1).all()
    assert_rate_at_most(error > estimate.tv_bound, 0.05)
    assert_rate_at_most(estimate.l1_bound < mean.abs().sum(), 0.05)
    assert_rate_at_most(estimate.advice_tv_bound < total_variation((mean, None), (0 * mean, None)).value, 0.05)


@pytest.mark.parametrize(
    ("kind", "options"),
    [("covariance", {}), ("covariance", {"assume_centered": True}), ("joint", {}), ("joint", {"method": "sdp"})],
)
def test_learning_a_covariance_each_problem_stops_on_its_own(kind, options):
    truths = eye(20).repeat(5, 1, 1)
    truths[1, 0, 0], truths[2, 0, 0] = 1.53, 100
    truths[3], truths[4] = (
        block_rotations(1, 20, 8.0, generator=seeded())[0],
        torch.linalg.matrix_power(random_covariance(20), 3),
    )
    estimate, error = learn(kind, zeros(20), truths.repeat(12, 1, 1), 60, **options)
    share = estimate.n_samples.view(12, 5).double().mean(0) / advice_free_samples(kind, 20)
    assert share[0] < 0.56 and share[1] < 0.9 and 1 <= share[4] <= 1.03
    assert estimate.outcome.view(12, 5).mode(0).values[[0, 1, 4]].tolist() == list(Outcome)
    assert (estimate.tv_bound <= 0.1).all()
    assert_rate_at_most(error > estimate.tv_bound, 0.05)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("budget", [1, 50, 1500])
def test_a_budget_gives_the_best_estimate_so_far_with_a_true_bound(kind, budget):
    dim = 200 if kind == "mean" else 12
    estimate, error = learn(kind, normal(dim), None if kind == "mean" else random_covariance(dim), 100, budget)
    assert (estimate.n_samples == budget).all() and (estimate.tv_bound > 0.1).all()
    assert_rate_at_most(error > estimate.tv_bound, 0.05)


@pytest.mark.parametrize("ending", ["short", "none", "stop"])
def test_a_source_that_runs_dry(ending):
    rows, used = normal(64, 200) + 1, []

    def draw(n):
        start = sum(used)
        used.append(n)
        if start >= 64 and ending == "stop":
            raise StopIteration
        return None if start >= 64 and ending == "none" else rows[start : start + n]

    assert_same(TestAndOptimizeMean().learn(draw, zeros(200)), TestAndOptimizeMean()(rows, zeros(200)))


def test_rows_are_drawn_in_bounded_chunks_and_counted(monkeypatch):
    monkeypatch.setattr(sources, "_MOST_NUMBERS_A_DRAW", 20_000)
    draw, asked = row_source(zeros(2, 100) + 1), []
    estimate = TestAndOptimizeMean().learn(lambda n: asked.append(n) or draw(n), zeros(100))
    assert max(asked) <= 100 and sum(asked) == estimate.n_samples.max() > 1900


def test_a_bad_source_is_refused():
    for draw, message in (
        (lambda n: normal(n + 1, 3), "returned"),
        (lambda n: None, "n = 0"),
        (lambda n: normal(n, 4), "do not fit"),
    ):
        with pytest.raises(ValueError, match=message):
            TestAndOptimizeMean().learn(draw, zeros(3))


def test_learn_certifies_nothing_under_the_wrong_covariance():
    with pytest.warns(ModelMismatchWarning) as caught:
        estimate = TestAndOptimizeMean().learn(row_source(zeros(100), 0.25 * eye(100)), zeros(100))
    assert len(caught) == 1 and estimate.tv_bound == 1 and estimate.outcome != Outcome.ACCEPTED


@pytest.mark.parametrize("kind", KINDS)
def test_steps_with_saving_and_resuming_equal_one_run(kind, tmp_path):
    dim, trust = 100 if kind == "mean" else 24, Trust(5.0, 50.0)
    module = estimator_for(kind, epsilon=0.2, **({"covariance": 1.0} if kind == "mean" else {}))
    rows = normal(3, 3000, dim)
    rows[1, :, 0] = rows[1, :, 0] * (1 if kind == "mean" else 2) + 2
    rows[2] = rows[2] + 1 if kind == "mean" else rows[2] @ random_covariance(dim)
    whole, learner = module.learner(standard(dim), trust=trust), module.learner(standard(dim), trust=trust)
    whole.feed(rows)
    while not learner.done:
        learner.save(tmp_path / "run")
        learner = Learner.load(tmp_path / "run")
        assert 0 < learner.n_next <= learner.n_most
        learner.feed(rows[:, learner.n_samples :][:, :177])
    assert_same(learner.estimate(), whole.estimate())
    assert learner.estimate().outcome.tolist() == list(Outcome)


def test_a_refused_feed_loses_nothing():
    learner, rows = TestAndOptimizeMean().learner(zeros(100)), normal(900, 100) + 1
    learner.feed(rows[:10])
    before = learner.estimate()
    rows[-1, 0] = math.nan
    for bad in (rows, rows[None, :5], Moments.from_samples(rows[:-1])):
        with pytest.raises(ValueError, match="NaN|batch shape|n_next"):
            learner.feed(bad)
    assert_same(learner.estimate(), before)


def test_the_planner_predicts_real_runs():
    result, truth = plan("mean", 300, error=4.0, n_wrong=4), 2.0 * (torch.arange(300) >= 296).double()
    drawn = TestAndOptimizeMean().learn(row_source(truth.expand(40, 300).float()), zeros(300)).n_samples.double()
    assert_close(drawn.mean(), torch.tensor(result.default).double(), atol=5 * float(drawn.std()) / 40**0.5, rtol=0)
    assert result.default < result.advice_free <= result.default_most < result.paper <= result.paper_most
    paper = TestAndOptimizeMean(method="paper").learn(
        lambda n: Moments.simulate(n, truth, generator=seeded(n)), zeros(300)
    )
    assert paper.n_samples == result.paper


def test_float32_rounding_fits_within_epsilon_at_the_cap():
    truth, generator = torch.linalg.matrix_power(random_covariance(6), 2).float(), seeded()
    estimate = estimator_for("joint").learn(
        lambda n: Moments.simulate(n, torch.ones(20, 6), truth, generator=generator), standard(6)
    )
    assert (estimate.outcome == Outcome.DISCARDED).all() and (estimate.tv_bound <= 0.1).all()


@pytest.mark.parametrize("kind", KINDS)
def test_a_learner_keeps_its_own_copy(kind):
    advice, trust, known, rows = standard(16), Trust(torch.tensor(5.0).double(), 9.0), eye(16), normal(5000, 16)
    module = estimator_for(kind, epsilon=0.3, **({"covariance": known} if kind == "mean" else {}))
    untouched, learner = (
        module.learner(copy.deepcopy(advice), trust=Trust(5.0, 9.0)),
        module.learner(advice, trust=trust),
    )
    untouched.feed(rows)
    expected = untouched.estimate()
    for part in (*advice, trust.mean, known):
        part.add_(1)
    learner.feed(rows)
    learner.estimate().mean.add_(1)
    assert_same(learner.estimate(), expected)


def test_a_feed_that_raises_changes_nothing():
    learner = TestAndOptimizeMean().learner(zeros(100))
    learner.feed(normal(10, 100))
    before = learner.estimate()
    with pytest.raises(ModelMismatchWarning):
        learner.feed(torch.cat([normal(500, 100, seed=1) + 0.01, 3 * normal(500, 100, seed=2)]))
    assert learner.n_samples == 10
    assert_same(learner.estimate(), before)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", [torch.clone, functools.partial(Moments.from_samples, validate=False)])
def test_the_rows_of_a_problem_that_has_stopped_are_ignored(kind, form):
    dim = 200 if kind == "mean" else 24
    advice = Advice(torch.stack([zeros(dim), normal(dim)]), torch.stack([eye(dim), random_covariance(dim)]))
    learner, whole = (estimator_for(kind, epsilon=0.3).learner(advice) for _ in range(2))
    rows, masks = normal(2, learner.n_most, dim, seed=1), set()
    whole.feed(rows)
    while not learner.done:
        chunk = rows[:, learner.n_samples :][:, : learner.n_next]
        learner.feed(form(chunk.masked_fill(learner.stopped[..., None, None], math.nan)))
        masks.add(tuple(learner.stopped.tolist()))
    assert (True, False) in masks
    assert_same(learner.estimate(), whole.estimate())


def test_numpy_numbers_serve_as_options(tmp_path):
    module = TestAndOptimizeMean(epsilon=np.float32(0.2), delta=torch.tensor(0.1), validate=np.True_)
    module.learner(zeros(100), trust=Trust(np.float32(2), 3)).save(tmp_path / "run")
    assert Learner.load(tmp_path / "run").n_next == module.learner(zeros(100)).n_next
