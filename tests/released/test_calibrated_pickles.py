"""What release 20c17b4 pickled opens and says what it said."""

import pytest
import torch
from helpers import FIXTURES, normal
from torch.testing import assert_close

from torch_gaussadv import Basis, TestAndOptimize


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


def test_calibrated_advice_gives_the_interval_that_it_gave(stored):
    estimate = TestAndOptimize()(stored["rows"][:3], stored["advice"])
    assert estimate.basis == Basis.CALIBRATION
    assert_close(estimate.interval(0.9), stored["estimates"]["calibrated"]["estimate"].interval(0.9), atol=1e-3, rtol=0)


@pytest.mark.parametrize("kind", ["mean", "covariance", "joint"])
def test_a_learner_resumes(kind, stored):
    entry = stored["learners"][kind]
    learner = entry["learner"]
    assert [learner.n_samples, learner.n_next, learner.n_most] == entry["counts"]
    # The interim estimate is fitted anew, and a later release may fit better.
    assert_close(learner.estimate().mean, entry["mean"], atol=0.05, rtol=0)
    if kind != "joint":
        learner.feed(normal(learner.n_most, learner.dim, seed=5))
        assert learner.estimate().tv_bound <= 0.3


def test_the_scikit_learn_estimator_says_what_it_said(stored):
    fitted = stored["sklearn"]
    said = [*fitted.interval(), fitted.p_value(stored["rows"].numpy())]
    assert_close([torch.from_numpy(x) for x in said], stored["sklearn_said"])
