"""Advice that knows how it errs."""

import functools
import math

import pytest
import torch
from helpers import (
    KINDS,
    assert_rate_at_most,
    assert_same,
    calibration_for,
    eye,
    normal,
    related_groups,
    seeded,
    small_groups,
    standard,
    zeros,
)
from scipy import stats
from torch.testing import assert_close
from torch.utils import _pytree as pytree
from torch.utils.data import default_collate

from torch_gaussadv import Advice, Basis, Estimate, GaussAdvWarning, Learner, LowRank, Moments, TestAndOptimize
from torch_gaussadv.functional import kl_divergence, total_variation
from torch_gaussadv.gaussians.gaussian import Gaussian
from torch_gaussadv.modules import estimator_for
from torch_gaussadv.predictors import Calibration, MLPPredictor
from torch_gaussadv.tables import FeatureEncoder
from torch_gaussadv.training import Groups, Model, calibrate, cross_fit

ROWS, ADVICE, TRUTH = related_groups(400, seed=100)


def calibrated(count=400):
    return calibration_for()(Advice(ADVICE.mean[:count], ADVICE.covariance))


def test_the_correction_is_the_regression_of_the_means():
    structure = calibration_for().errors.structure
    assert structure.slope == pytest.approx(0.5, abs=0.1) and structure.scale == pytest.approx(1 / 3, rel=0.25)
    assert (structure.offset - 1).abs().mean() < 0.3
    assert structure.errors[1] > 20 * structure.errors[3]
    mean, covariance = calibrated()
    assert structure.slope + structure.large.slope == pytest.approx(0.5, abs=0.3)
    assert_close(mean, structure.slope * ADVICE.mean + structure.offset + structure.large(ADVICE.mean))
    assert_close(covariance, structure.scale * ADVICE.covariance)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", [torch.clone, Moments.from_samples])
def test_it_pays_at_a_few_rows(kind, form):
    options = {"covariance": TRUTH.covariance} if kind == "mean" else {}
    module = estimator_for(kind, **options)
    plain, better = (module(form(ROWS[:, :3]), advice) for advice in (ADVICE, calibrated()))
    if kind == "covariance":
        assert_close(better.mean, ROWS[:, :3].mean(1))
        plain, better = (Advice(TRUTH.mean, x.covariance) for x in (plain, better))
    assert kl_divergence(TRUTH, better).mean() < 0.7 * kl_divergence(TRUTH, plain).mean()


@pytest.mark.parametrize("n", [1, 3, 8])
def test_intervals_and_alarms_hold_their_rates(n):
    estimate = TestAndOptimize()(ROWS[:, :n], calibrated())
    low, high = estimate.interval(0.9)
    # The six columns of a group share its errors, and the calibration itself rests on 60 groups.
    assert 0.86 < ((low < TRUTH.mean) & (TRUTH.mean < high)).double().mean() < 0.96
    assert 0.003 < (estimate.p_value(ROWS[:, 10:]) < 0.01).double().mean() < 0.02
    assert (estimate.basis == Basis.CALIBRATION).all()
    if n == 3:
        low_t, high_t = TestAndOptimize()(ROWS[:, :n], ADVICE).interval(0.9)
        assert (high - low).mean() < 0.6 * (high_t - low_t).mean()


def test_a_level_beyond_the_units_is_said_so():
    estimate = TestAndOptimize()(ROWS[0, :4], calibration_for()(Advice(ADVICE.mean[0], ADVICE.covariance)))
    with pytest.warns(GaussAdvWarning, match="too few independent units.*its 60"):
        low, high = estimate.interval(0.999)
    expected = stats.t.interval(0.999, 3, ROWS[0, :4].mean(0), stats.sem(ROWS[0, :4]))
    assert (low.numpy() <= expected[0] + 1e-9).all() and (high.numpy() >= expected[1] - 1e-9).all()


def rows_of(truth, n=20):
    return truth.mean[:, None] + normal(len(truth.mean), n, 6, seed=5) @ torch.linalg.cholesky(truth.covariance).mT


@pytest.mark.parametrize(
    "truth",
    [
        Advice(TRUTH.mean[:100] + 40 * eye(6)[2], TRUTH.covariance[:100]),
        Advice(3 * normal(100, 6), torch.diag(normal(6, seed=3).mul(2).exp())),
    ],
    ids=["one column far off", "nothing alike"],
)
def test_a_group_unlike_any_before_costs_little(truth):
    rows = rows_of(truth)
    plain = TestAndOptimize()(rows, Advice(ADVICE.mean[:100], ADVICE.covariance))
    empirical = Advice(rows.mean(1), torch.stack([x.T.cov() for x in rows]))
    errors = [kl_divergence(truth, x).mean() for x in (TestAndOptimize()(rows, calibrated(100)), plain, empirical)]
    # Without a calibration, independent columns are a candidate. With one, only the rows overrule the shape.
    is_diagonal = truth.covariance.ndim == 2
    assert errors[0] <= (errors[2] if is_diagonal else 1.1 * errors[1])


@functools.cache
def close_calibration(dim):
    return calibrate(0.15 * normal(40, 1, dim) + normal(40, 12, dim, seed=1), effort=0.3)()


def errors_over_plain(advice, offset):
    """Each column's squared error over the plain mean's, from five rows of 400 groups that lie ``offset`` away."""
    dim = advice.mean.shape[-1]
    mean, noise = 0.15 * normal(400, dim, seed=2) + offset, normal(400, 5, dim, seed=3)
    estimate = TestAndOptimize()(mean[:, None] + noise, advice)
    return (estimate.mean - mean).square().mean(0) / noise.mean(1).square().mean(0)


@pytest.mark.parametrize("size", [10, 1000])
@pytest.mark.parametrize("count", [1, 3])
def test_a_large_error_in_a_column_is_left_alone_and_spoils_no_other(size, count):
    usual, errors = (errors_over_plain(close_calibration(24), x * (torch.arange(24) < count)) for x in (0, size))
    assert errors[:count].max() < 1.15 and errors[count:].mean() < 1.5 * usual.mean() < 0.3


@pytest.mark.parametrize("size", [1, 2, 10, 1000])
def test_a_group_that_errs_in_every_column_is_left_alone(size):
    assert errors_over_plain(close_calibration(24), size * normal(400, 24, seed=4)).mean() < 1.1


def test_large_advised_effects_are_kept_where_small_ones_are_noise():
    mean = 3.0 * (normal(140, 40).abs() > 2.5)
    said, rows = mean + 0.4 * normal(140, 40, seed=1), mean[:, None] + normal(140, 5, 40, seed=2)
    estimate = TestAndOptimize()(rows[70:], calibrate(rows[:70], Advice(said[:70]), effort=0.3)(Advice(said[70:])))
    # The best single slope is about 0.4, and leaves about 0.4 of the advice's squared error.
    assert estimate.mean[mean[70:] > 0].mean() == pytest.approx(3, rel=0.15)
    assert (estimate.mean - mean[70:]).square().mean() < 0.2 * (said - mean).square().mean()


def test_a_wide_column_that_never_moved_does_not_decide_the_slope():
    said = normal(30, 300)
    rows = said[:, None] + normal(30, 4, 300, seed=1)
    rows[..., 0] = 0
    assert calibrate(rows, Advice(said), effort=0.1).errors.structure.slope > 0.8


def test_advice_that_has_become_exact_is_still_corrected_but_beats_the_rows_alone():
    truth = Advice(ADVICE.mean[:100], ADVICE.covariance)
    rows = rows_of(truth)
    empirical = Advice(rows.mean(1), torch.stack([x.T.cov() for x in rows]))
    estimate = TestAndOptimize()(rows, calibrated(100))
    assert kl_divergence(truth, estimate).mean() < 0.5 * kl_divergence(truth, empirical).mean()


@pytest.mark.parametrize("kind", KINDS)
def test_certificates_hold_whatever_the_calibration_says(kind):
    moments = Moments.simulate(400, zeros(200, 6), eye(6), generator=seeded())
    estimate = estimator_for(kind, delta=0.2)(moments, calibration_for()(standard(6)))
    assert_rate_at_most(total_variation(estimate, standard(6)).value > estimate.tv_bound, 0.2)
    assert estimate.tv_bound.median() < 0.5


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_batched_differentiable_and_follows_the_columns(kind):
    module = estimator_for(kind, validate=False)
    whole = module(ROWS[:3, :5], calibrated(3))
    assert_same(module(ROWS[1, :5], calibrated(3).map(lambda x: x[1] if x.shape[0] == 3 else x)), whole[1])

    def run(rows, mean, covariance):
        estimate = module(rows, calibration_for()(Advice(mean, (covariance + covariance.T) / 2)))
        return torch.cat([estimate.mean, estimate.covariance.flatten(), estimate.interval()[0]])

    inputs = [x.clone().requires_grad_() for x in (ROWS[0, :5], ADVICE.mean[0], ADVICE.covariance)]
    assert torch.autograd.gradcheck(run, inputs, atol=1e-5, fast_mode=True)


def test_it_travels_and_is_stored_without_code(tmp_path):
    expected = TestAndOptimize()(ROWS[:2, :4], calibrated(2))
    calibration_for().save(tmp_path / "c")
    torch.save(calibration_for().state_dict(), tmp_path / "state")
    for calibration in (Calibration.load(tmp_path / "c"), Calibration(torch.load(tmp_path / "state"))):
        items = [calibration(Advice(mean, ADVICE.covariance)) for mean in ADVICE.mean[:2]]
        estimate = TestAndOptimize()(ROWS[:2, :4], pytree.tree_map(torch.clone, default_collate(items)))
        assert_same(estimate, expected)
        assert_close(Estimate.from_stored(estimate[1].to_stored()).interval(), expected[1].interval())
    learner = TestAndOptimize().learner(calibrated(2))
    learner.feed(ROWS[:2, :4])
    learner.save(tmp_path / "run")
    assert_same(Learner.load(tmp_path / "run").estimate(), learner.estimate())


def test_advice_without_a_covariance_gets_the_pooled_one_and_cells_may_be_missing():
    rows, advice, truth = related_groups(12, dim=3)
    rows = rows.masked_fill(normal(*rows.shape, seed=9) > 0.85, math.nan)
    groups = Groups.from_list(list(rows), advice.mean)
    assert_close(groups.covariance.mean(0), truth.covariance.mean(0), atol=0.25, rtol=0)
    calibration = calibrate(groups, Advice(advice.mean))
    assert_close(calibration(Advice(advice.mean[0])).covariance, truth.covariance.mean(0), atol=0.35, rtol=0)
    with pytest.raises(ValueError, match="had no covariance"):
        calibration(advice)


def test_three_groups_give_something_sensible_and_two_an_error():
    rows, advice, _ = related_groups(3)
    calibration = calibrate(Groups.from_list(list(rows), zeros(3, 0)), advice)
    given = Advice(ADVICE.mean[:60], ADVICE.covariance)
    plain, better = (TestAndOptimize()(ROWS[:60, :5], x) for x in (given, calibration(given)))
    assert better.log_prob(ROWS[:60, 5:]).mean() > plain.log_prob(ROWS[:60, 5:]).mean() - 0.2
    with pytest.raises(ValueError, match="at least 3"):
        calibrate(Groups.from_list(list(rows[:2]), zeros(2, 0)), advice)
    with pytest.raises(ValueError, match=r"\(3, 6\), one for each group"):
        calibrate(Groups.from_list(list(rows), zeros(3, 0)), Advice(zeros(4, 6)))


def test_a_cross_fitted_model_keeps_its_calibration(tmp_path):
    groups = small_groups(8)
    predictor = cross_fit(
        groups, lambda seed: MLPPredictor(2, 4, hidden=[2], seed=seed), n_folds=2, max_epochs=1
    ).predictor
    Model(predictor, list("abcd"), FeatureEncoder({"x": None, "y": None})).save(tmp_path / "m")
    advice = Model.load(tmp_path / "m").advise({"x": 1.0, "y": 0.0})
    assert advice.errors == predictor.calibration.errors and advice.trust is not None


def test_wide_groups_are_trained_and_calibrated_without_a_matrix(monkeypatch):
    monkeypatch.setattr(LowRank, "dense", lambda _: pytest.fail("a d × d matrix was built"))
    features, loadings = normal(16, 2), normal(3, 300, seed=1)
    means = torch.cat([features, normal(16, 1, seed=2)], 1) @ loadings
    rows = means[:, None] + normal(16, 12, 300, seed=3) + normal(16, 12, 1, seed=4)
    groups = Groups.from_list(list(rows[:12]), features[:12])
    make = functools.partial(MLPPredictor, 2, 300, covariance="low_rank", hidden=[4])
    predictor = cross_fit(groups, lambda seed: make(seed=seed), n_folds=2, n_support=[3], max_epochs=2).predictor
    estimate = TestAndOptimize()(rows[12:, :2], predictor(features[12:]))
    assert isinstance(estimate.gaussian.covariance, LowRank)
    assert (estimate.mean - means[12:]).square().sum() < 0.6 * (rows[12:, :2].mean(1) - means[12:]).square().sum()


def test_advice_is_kept_along_the_direction_in_which_it_is_right():
    # Columns move together, within groups and between them, and the advice has independent noise.
    means = 3 * normal(200, 1).expand(-1, 10)
    rows = means[:, None] + normal(200, 20, 1, seed=1) + normal(200, 20, 10, seed=2) / 10
    said = means + normal(200, 10, seed=3)
    calibration = calibrate(Groups.from_list(list(rows[:100]), means[:100]), Advice(said[:100]), effort=0.1)
    advice = calibration(Advice(said[100:]))
    # Averaging the ten columns leaves a tenth of the noise.
    assert float((advice.mean - means[100:]).square().mean()) == pytest.approx(0.1, abs=0.04)
    estimate = TestAndOptimize()(rows[100:, :2], advice)
    assert (estimate.mean - means[100:]).square().mean() < 0.14

    order = list(range(9, -1, -1))
    turned = advice.errors.reordered(order).structure
    assert_close(turned.correct(Gaussian.of(Advice(said[100:, order]))).mean, advice.mean[:, order])


def test_advice_that_is_made_of_the_other_groups_means_does_not_hide_new_directions():
    """As a regression on more features than there are groups is. A new group's mean lies outside their span."""
    means = normal(80, 60)
    rows = means[:, None] + normal(80, 20, 60, seed=1)
    others = 1 - eye(24)
    advice = (normal(80, 24, seed=2) / 8 * torch.cat([others, zeros(56, 24) + 1])) @ means[:24]
    calibration = calibrate(rows[:24], Advice(advice[:24]), effort=0.3)
    estimate = TestAndOptimize()(rows[24:, :10], calibration(Advice(advice[24:])))
    low, high = estimate.interval(0.9)
    assert (estimate.mean - means[24:]).square().mean() < (rows[24:, :10].mean(1) - means[24:]).square().mean()
    assert ((low < means[24:]) & (means[24:] < high)).double().mean() > 0.87
