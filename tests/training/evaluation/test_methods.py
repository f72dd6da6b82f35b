"""``estimator=`` in ``evaluate`` and ``compare``."""

import math

import pytest
import torch
from helpers import assert_mean_near, eye, normal, small_groups, zeros
from scipy import stats
from torch.testing import assert_close

from torch_gaussadv import Advice, TestAndOptimize, TestAndOptimizeCovariance, TestAndOptimizeMean, paper
from torch_gaussadv.errors import SampleCountError
from torch_gaussadv.training import SyntheticFamily, Tasks, compare, evaluate
from torch_gaussadv.training.evaluation.evaluator import Evaluator

# One keeps the advice whatever the rows say, and the other the rows' own mean.
STUBBORN = TestAndOptimize(method="sdp", radius=0, mean_radius=0)
EMPIRICAL_MEAN = TestAndOptimizeCovariance(method="sdp")


def test_the_lasso_runs_from_the_advice_to_the_empirical_mean_as_its_ball_grows():
    tasks, advice = Tasks("mean", zeros(6, 1), zeros(6, 4)), Advice(zeros(4) + 0.5)
    none, whole = (
        evaluate(advice, tasks, [3, 50], estimator=TestAndOptimizeMean(method="lasso", radius=r)) for r in (0, 99)
    )
    assert_close(none.advised, zeros(6, 2) + 2 * stats.norm.cdf(0.5) - 1)
    assert_close(whole.advised, whole.advice_free)
    assert_close(whole.advice_free, evaluate(advice, tasks, [3, 50]).advice_free)


def test_both_solvers_give_the_same_curves():
    tasks = SyntheticFamily("joint", 3).sample(4)
    native, layer = (
        evaluate(Advice(zeros(3), eye(3)), tasks, [1, 5, 200], estimator=TestAndOptimize(method="sdp", solver=solver))
        for solver in ("native", "cvxpylayers")
    )
    assert_close(layer.advised, native.advised, atol=1e-5, rtol=0)
    assert not torch.allclose(native.advised, evaluate(Advice(zeros(3), eye(3)), tasks, [1, 5, 200]).advised, atol=0.01)


def test_on_groups_an_estimator_that_keeps_the_advice_learns_nothing():
    groups = small_groups(8)
    curves = evaluate(Advice(groups.mean + 1, eye(4)), groups, [0, 3, 8], estimator=STUBBORN)
    assert_close(curves.advised, curves.advised[:, :1].expand(-1, 3))


def test_compare_uses_the_estimator_and_keeps_the_steps_of_each_apart(tmp_path, monkeypatch, brief_fitting):
    groups = small_groups(12)
    options = {"score": "mean", "reference": 5, "test": groups.units < 2, "resume_dir": tmp_path}

    def errors(estimator):
        return compare(groups, {"own": groups.mean + 0.3 * normal(12, 4)}, estimator=estimator, **options).curves["own"]

    blend, stubborn, empirical = map(errors, (None, STUBBORN, EMPIRICAL_MEAN))
    # The plain mean's error is known exactly, and the draws' luck is taken off up to a fitted slope.
    assert_close(empirical.advised[:, 1:], empirical.advice_free[:, 1:], atol=0, rtol=0.01)
    assert (blend.advised[:, 1] < empirical.advised[:, 1]).all()
    assert stubborn.advised[:, 1].mean() != blend.advised[:, 1].mean()
    monkeypatch.setattr(Evaluator, "advised", lambda *_: pytest.fail("ran again"))
    assert_close(errors(TestAndOptimize()).advised, blend.advised)
    assert_close(errors(STUBBORN).advised, stubborn.advised)


def test_the_papers_mean_algorithm_answers_once_it_has_drawn_its_count():
    tasks, count = Tasks("mean", zeros(200, 1), zeros(200, 5)), paper.mean_samples(5, 0.1, 0.05)
    estimator = TestAndOptimizeMean(method="paper")
    curves = evaluate(Advice(zeros(5) + 1), tasks, estimator=estimator)
    # It discards this advice, and so needs the empirical mean's count after its test.
    drawn = int(estimator(normal(count.most, 5), zeros(5) + 1).n_samples)
    assert curves.samples_needed(0.1).value == pytest.approx(drawn, rel=0.01)
    assert (curves.advised[:, curves.sizes < drawn] == 1).all() and curves.samples_needed(0.1, False).value < 100
    assert_mean_near(curves.advised[:, -1], stats.chi.mean(5) / math.sqrt(math.tau * (drawn - count.testing)))
    for sizes in ([10, 100], [count.testing]):
        with pytest.raises(SampleCountError, match=f"{count.most:,}.*largest size is {sizes[-1]:,}"):
            evaluate(Advice(zeros(5) + 1), tasks, sizes, estimator=estimator)


def test_the_papers_covariance_algorithm_runs_where_its_rows_can_be_drawn():
    tasks, count = SyntheticFamily("covariance", 2).sample(2), paper.covariance_samples(2, 0.5, 0.05)
    estimator = TestAndOptimizeCovariance(method="paper", epsilon=0.5)
    errors = evaluate(Advice(zeros(2), eye(2)), tasks, [100, count.most], estimator=estimator).advised
    assert (errors[:, 0] == 1).all() and (errors[:, 1] < 0.5).all()
    many = SyntheticFamily("covariance", 20).sample(24)
    with pytest.raises(SampleCountError, match=f"{paper.covariance_samples(20, 0.5, 0.05).most:,}.*fewer tasks"):
        evaluate(many.truth, many, estimator=estimator)


def test_what_cannot_run_on_groups_is_refused():
    groups = small_groups(8)
    advice, most = Advice(groups.mean, eye(4)), paper.covariance_samples(4, 0.1, 0.05).most
    for run in (lambda x: evaluate(advice, groups, estimator=x), lambda x: compare(groups, {}, estimator=x)):
        with pytest.raises(SampleCountError, match=f"{most:,}"):
            run(TestAndOptimize(method="paper"))
        with pytest.raises(ValueError, match="unknown covariance"):
            run(TestAndOptimizeMean())
