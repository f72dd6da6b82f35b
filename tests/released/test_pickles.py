"""What release 0.1.0 pickled, and what Lightning stored for it, opens and gives the results that it gave."""

import os

import pytest
import torch
from helpers import FIXTURES, normal
from pickled import SAYS
from torch.testing import assert_close

from torch_gaussadv import TestAndOptimize, TestAndOptimizeCovariance
from torch_gaussadv.functional import bound_advice
from torch_gaussadv.predictors import MLPPredictor
from torch_gaussadv.training import AdviceModule

CHECKPOINT = FIXTURES / "lightning-checkpoint-v1.ckpt"


@pytest.fixture
def stored():
    return torch.load(FIXTURES / "pickled-v1.pt", weights_only=False)


@pytest.mark.parametrize("name", ["mean", "variances", "known", "covariance", "joint"])
def test_modules_advice_and_estimates(name, stored):
    again = stored["modules"][name](stored["rows"], stored["advice"])
    expected = stored["expected"][name]
    assert_close({field: getattr(stored["estimates"][name], field) for field in expected}, expected)
    # The module fits anew, and a later release may fit better and prove more.
    assert (again.tv_bound <= expected.pop("tv_bound") + 0.01).all()
    if name in ("covariance", "joint"):
        # The covariance is fitted in other ways now, so the stored module is set against a new one.
        module = TestAndOptimizeCovariance(method="sdp", floor=0.3) if name == "covariance" else TestAndOptimize()
        fresh = module(stored["rows"], stored["advice"])
        expected |= {field: getattr(fresh, field) for field in ("mean", "covariance", "variance") if field in expected}
    assert_close({field: getattr(again, field) for field in expected}, expected, atol=0.01, rtol=0)
    assert stored["plain_advice"].covariance is None


def test_predictors(stored):
    for predictor in (stored["cross_fit"].predictor, stored["lightning_module"]):
        advice = predictor(stored["groups"].features)
        assert_close([*advice, *advice.trust], stored["predicted"])


@pytest.mark.parametrize("kind", ["mean", "covariance"])
def test_learners(kind, stored):
    entry = stored["learners"][kind]
    learner = entry["learner"]
    assert [learner.n_samples, learner.n_next, learner.n_most] == entry["counts"]
    assert_close(learner.estimate().mean, entry["mean"])
    if not learner.done:
        learner.feed(normal(learner.n_most, learner.dim, seed=5))
    assert learner.estimate().tv_bound <= 0.3


def test_the_other_public_types(stored):
    assert_close(stored["moments"].mean, stored["rows"].mean(-2))
    assert_close(stored["whitening"].scatter(stored["advice"].covariance), torch.eye(3).double())
    bounds = bound_advice(stored["rows"], stored["advice"])
    assert_close(stored["bounds"].l1_bound, bounds.l1_bound)
    # A later release may prove more from the same test.
    assert (bounds.tv_bound <= stored["bounds"].tv_bound).all()
    assert len(stored["curves"].error()) == len(stored["tasks"]) == 2
    assert stored["config"].n_tasks == 5 and stored["config"].methods == ["blend"] and stored["plan"].advice_free > 0


def test_a_lightning_checkpoint_loads():
    predictor = MLPPredictor(6, 3, hidden=[4], covariance="low_rank", rank=2)
    module = AdviceModule.load_from_checkpoint(CHECKPOINT, predictor=predictor)
    assert_close(dict(module.state_dict()), dict(torch.load(CHECKPOINT)["state_dict"]))


def test_a_checkpoint_of_the_first_release_asks_for_its_predictor():
    with pytest.raises(ValueError, match="does not describe its predictor.*predictor="):
        AdviceModule.load_from_checkpoint(CHECKPOINT)


def test_a_checkpoint_of_version_2_rebuilds_its_predictor():
    path = FIXTURES / "lightning-checkpoint-v2.ckpt"
    module = AdviceModule.load_from_checkpoint(path, weights_only=True)
    expected = MLPPredictor(2, 3, hidden=[4], covariance="low_rank", rank=2).double()
    AdviceModule.load_from_checkpoint(path, predictor=expected)
    assert_close(module(normal(5, 2)), expected(normal(5, 2)), atol=0, rtol=0)


def test_a_lightning_config_resumes_its_checkpoint(gaussadv, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())
    flags = "--config", FIXTURES / "lightning-config-v1.yaml", "--ckpt_path", CHECKPOINT, "--trainer.max_epochs", 2
    with torch.random.fork_rng():
        status, _, error = gaussadv("lightning", "fit", *flags)
    assert status == 0, error
    assert "\n1," in next(tmp_path.rglob("metrics.csv")).read_text(encoding="utf-8")
    assert AdviceModule.load_from_checkpoint(next(tmp_path.rglob("best.ckpt"))).predictor.config["hidden"] == [4]


@pytest.mark.parametrize("name", SAYS)
@pytest.mark.parametrize("file", ["pickled-v3.pt", "pickled-v4.pt"], ids=["0.2.0", "0.3.0"])
def test_what_a_release_pickled_says_what_it_said(file, name):
    thing, said = torch.load(FIXTURES / file, weights_only=False)[name]
    assert_close(SAYS[name](thing), said)
