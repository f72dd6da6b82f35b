"""A calibration learns how far a stated uncertainty is true."""

import functools
import math

import pandas as pd
import pytest
import torch
from helpers import assert_rate_at_most, assert_same, calibration_for, normal, related_groups, zeros
from torch.testing import assert_close

from torch_gaussadv import Advice, LowRank, TestAndOptimize, TestAndOptimizeMean, TrustedAdvice
from torch_gaussadv.effects.fitting.run import examine_learned
from torch_gaussadv.gaussians.covariance import Full
from torch_gaussadv.predictors import Calibration
from torch_gaussadv.training import Groups, calibrate, cross_estimate

DIM = 8
COVARIANCE = 0.7 ** (torch.arange(DIM)[:, None] - torch.arange(DIM)).abs().double()
JOINT = TestAndOptimize()


def world(count, seed):
    """Rows, advice that errs in a third of the cells, and the true means."""
    variances = torch.where(normal(count, DIM, seed=seed) > 0.5, 1, 0.002).double()
    said = 2 * normal(count, DIM, seed=seed + 1)
    truth = said + variances.sqrt() * normal(count, DIM, seed=seed + 2)
    rows = truth[:, None] + normal(count, 30, DIM, seed=seed + 3) @ Full(COVARIANCE).factor.T
    return rows, TrustedAdvice(said, uncertainty=variances), truth


STATEMENTS = {
    "none": lambda _: None,
    "true": lambda x: x,
    "a hundredth": lambda x: x / 100,
    "shuffled": lambda x: x.roll(1, 0),
    "reversed": lambda x: 1.002 - x,
    "zero": torch.zeros_like,
}


@functools.cache
def calibrated(name):
    rows, advice, _ = world(60, seed=0)
    return calibrate(rows, advice._replace(uncertainty=STATEMENTS[name](advice.uncertainty)), effort=0.3)


def estimate(name, stated=None, module=JOINT):
    rows, advice, truth = world(300, seed=10)
    advice = calibrated(name)(advice._replace(uncertainty=STATEMENTS[stated or name](advice.uncertainty)))
    return module(rows[:, :3], advice), truth


def error(found, truth):
    return (found.mean - truth).square().mean()


@pytest.mark.parametrize("module", [JOINT, TestAndOptimizeMean(covariance=COVARIANCE)])
def test_a_true_statement_gains_and_narrows_the_intervals_where_it_is_sure(module):
    (stated, truth), (none, _) = estimate("true", module=module), estimate("none", module=module)
    assert error(stated, truth) < 0.6 * error(none, truth)
    sure = world(300, seed=10)[1].uncertainty < 1
    (low, high), before = stated.interval(0.9), none.interval(0.9)
    assert (high - low)[sure].mean() < 0.85 * (before.high - before.low)[sure].mean()
    for cells in (sure, ~sure):
        assert_rate_at_most(((truth < low) | (truth > high))[cells], 0.1)


def test_the_scale_of_a_statement_is_learned():
    assert_close(estimate("a hundredth")[0].mean, estimate("true")[0].mean)


@pytest.mark.parametrize("name", ["shuffled", "reversed", "zero"])
def test_a_useless_statement_is_dropped(name):
    (stated, truth), (none, _) = estimate(name), estimate("none")
    assert_close(stated.mean, none.mean)
    assert_rate_at_most((truth < stated.interval(0.9).low) | (truth > stated.interval(0.9).high), 0.1)


def test_a_calibration_that_saw_none_ignores_it():
    rows, advice, _ = related_groups(3, seed=1)
    stated, none = (
        JOINT(rows[:, :3], calibration_for()(TrustedAdvice(*advice, uncertainty=x))) for x in (zeros(6), None)
    )
    assert_same(stated, none)
    assert_close(stated.interval(0.9), none.interval(0.9))


def test_advice_is_no_surer_than_was_checked_and_may_state_nothing():
    rows, advice, _ = world(5, seed=20)
    surest, surer = (
        JOINT(rows[:, :3], calibrated("true")(advice._replace(uncertainty=zeros(DIM) + x))) for x in (1e-4, 0)
    )
    assert_close(surer.interval(0.9), surest.interval(0.9))
    silent, truth = estimate("true", stated="none")
    assert error(silent, truth) < 1.2 * error(*estimate("none"))
    assert_rate_at_most((truth < silent.interval(0.9).low) | (truth > silent.interval(0.9).high), 0.1)


@pytest.mark.parametrize("wide", [False, True])
def test_infinite_variances_and_gaps_leave_values_and_gradients_finite(wide):
    rows, advice, _ = world(4, seed=20)
    variances = advice.uncertainty.index_fill(1, torch.tensor([1]), math.inf).requires_grad_()
    rows[..., 1] += 1e3
    rows[0, :, 2] = rows[1, 0, 3] = math.nan
    advice = calibrated("true")(advice._replace(uncertainty=variances))
    advice = advice._replace(covariance=LowRank.of_matrix(Full(advice.covariance))) if wide else advice
    found = TestAndOptimize(allow_missing=True)(rows[:, :4], advice)
    assert_close(found.mean[:, 1], rows[:, :4, 1].mean(1), atol=2, rtol=0)
    assert torch.stack(found.interval(0.9)).isfinite().all()
    (gradient,) = torch.autograd.grad(found.mean.sum(), variances)
    assert gradient.isfinite().all() and gradient.any()


def test_for_independent_columns_the_wide_posterior_is_the_exact_one():
    rows, advice, _ = world(4, seed=20)
    errors, variances = calibrated("true").errors, normal(DIM).exp()
    errors.structure = errors.structure._replace(basis=torch.eye(DIM).double())
    means = [
        TestAndOptimizeMean(covariance=variances)(rows[:, :3], advice._replace(covariance=form, errors=errors)).mean
        for form in (variances.diag(), LowRank(zeros(DIM, 0), variances))
    ]
    assert_close(*means)


def test_files_names_and_predictions_carry_it(tmp_path):
    (rows, advice, _), names = world(60, seed=0), list("abcdefgh")
    frames = [pd.DataFrame(x.numpy(), columns=names) for x in rows]
    backwards = TrustedAdvice(advice.mean.flip(-1), columns=tuple(names[::-1]), uncertainty=advice.uncertainty.flip(-1))
    calibrate(frames, backwards, effort=0.3).save(tmp_path / "calibration")
    loaded = Calibration.load(tmp_path / "calibration")
    assert loaded.errors == calibrated("true").errors != calibrated("none").errors
    predicted = loaded.of_prediction(backwards._replace(covariance=COVARIANCE))
    assert_close(JOINT(rows[:, :3], predicted).mean, JOINT(rows[:, :3], calibrated("true")(advice)).mean)


@pytest.mark.usefixtures("brief_fitting")
def test_it_reaches_the_calibrations_of_predictors_and_of_folds():
    rows, advice, truth = world(24, seed=0)
    fit = examine_learned(Groups.from_list(list(rows)), advice._replace(covariance=COVARIANCE), 0, 0.1, False)
    assert fit.select(torch.arange(24) > 3).calibration().errors.structure.reliance is not None
    stated, none = (cross_estimate(rows[:, :4], x, n_folds=2) for x in (advice, Advice(advice.mean)))
    assert error(stated, truth) < 0.8 * error(none, truth)


@pytest.mark.parametrize("uncertainty", [-torch.ones(DIM), torch.ones(3, DIM), torch.ones(1, DIM)])
def test_a_bad_uncertainty_is_named(uncertainty):
    rows, advice, _ = world(5, seed=0)
    with pytest.raises(ValueError, match=r"advice\.uncertainty"):
        calibrate(rows, advice._replace(uncertainty=uncertainty))
