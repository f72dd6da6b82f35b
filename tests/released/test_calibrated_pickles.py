"""What release 20c17b4 pickled opens and says what it said."""

import pytest
import torch
from helpers import FIXTURES, normal, related_groups
from torch.testing import assert_close

from torch_gaussadv import Basis, TestAndOptimize
from torch_gaussadv.training import AdviceModule

# What that release's estimates scored under the stored calibration, by the number of rows.
RELEASED_LIKELIHOODS = {1: -6.071, 2: -5.794, 3: -5.645, 5: -5.483, 10: -5.350, 20: -5.248}


@pytest.fixture
def stored():
    return torch.load(FIXTURES / "pickled-v2.pt", weights_only=False)


@pytest.mark.parametrize("name", ["calibrated", "held-out rows", "low rank", "updated"])
def test_an_estimate_says_what_it_said(name, stored):
    entry = stored["estimates"][name]
    estimate, new = entry["estimate"], entry["new"]
    said = [estimate.mean, estimate.variance, *estimate.interval(0.9), estimate.p_value(new), estimate.log_prob(new)]
    assert_close([*said, estimate.basis], entry["said"])


def test_a_calibration_gives_the_advice_that_it_gave(stored):
    advice = stored["calibration"](stored["raw"])
    assert_close(list(advice), list(stored["advice"]))
    assert advice.errors == stored["advice"].errors


def test_calibrated_advice_gives_the_estimate_of_its_calibration(stored):
    estimate, expected = (
        TestAndOptimize()(stored["rows"][:3], x) for x in (stored["advice"], stored["calibration"](stored["raw"]))
    )
    assert estimate.basis == Basis.CALIBRATION
    assert_close(estimate.interval(0.9), expected.interval(0.9))


@pytest.mark.parametrize("n", RELEASED_LIKELIHOODS)
def test_a_calibration_predicts_as_well_as_it_did_and_still_covers(n, stored):
    rows, advice, truth = related_groups(500, dim=4, size=60, seed=100)
    estimate = TestAndOptimize()(rows[:, :n], stored["calibration"](advice))
    low, high = estimate.interval(0.9)
    assert estimate.log_prob(rows[:, 20:]).mean() > RELEASED_LIKELIHOODS[n] - 0.1
    assert 0.87 < ((low < truth.mean) & (truth.mean < high)).double().mean() < 0.95


def test_a_calibration_has_no_report_but_saves_anew(stored, tmp_path):
    calibration = stored["calibration"]
    assert calibration.report[["error", "coverage"]].isna().all(axis=None)
    calibration.save(tmp_path / "c")
    assert type(calibration).load(tmp_path / "c").errors == calibration.errors


def test_a_checkpoint_with_a_calibration_gives_the_advice_that_it_gave():
    module = AdviceModule.load_from_checkpoint(FIXTURES / "calibrated-checkpoint-v2.ckpt", weights_only=True)
    advice = module(torch.tensor([1.0, 0]).double())
    assert advice.mean.tolist() == pytest.approx([-0.78591036, -0.37298156, 0.39564606, -0.72620043])
    assert TestAndOptimize()(normal(3, 4), advice).basis == Basis.CALIBRATION


@pytest.mark.parametrize("kind", ["mean", "covariance", "joint"])
def test_a_learner_resumes(kind, stored):
    entry = stored["learners"][kind]
    learner = entry["learner"]
    assert [learner.n_samples, learner.n_next, learner.n_most] == entry["counts"]
    # The interim estimate is fitted anew, and a later release may fit better.
    estimate = learner.estimate()
    # The joint one is calibrated, so its mean may move within its standard error.
    allowed = (estimate.variance / learner.n_samples).sqrt() if kind == "joint" else 0.05
    assert ((estimate.mean - entry["mean"]).abs() <= allowed).all()
    if kind != "joint":
        learner.feed(normal(learner.n_most, learner.dim, seed=5))
        assert learner.estimate().tv_bound <= 0.3


def test_the_scikit_learn_estimator_says_what_it_said(stored):
    fitted = stored["sklearn"]
    said = [*fitted.interval(), fitted.p_value(stored["rows"].numpy())]
    assert_close([torch.from_numpy(x) for x in said], stored["sklearn_said"])
