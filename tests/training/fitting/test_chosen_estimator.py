"""``estimator=`` in training: the gradients, the checkpoint, Lightning's configs, and what is refused."""

import os
import sys

import lightning
import numpy as np
import pytest
import torch
from helpers import ROOT, eye, seeded, small_groups
from lightning.pytorch.callbacks import EarlyStopping
from torch import nn
from torch.testing import assert_close

from torch_gaussadv import Advice, TestAndOptimize, TestAndOptimizeCovariance, TestAndOptimizeMean, paper
from torch_gaussadv.data.groups import repeated_episodes
from torch_gaussadv.errors import SampleCountError
from torch_gaussadv.modules import estimator_for
from torch_gaussadv.predictors import LinearPredictor
from torch_gaussadv.projections import sdp
from torch_gaussadv.training import AdviceModule, FamilyDataModule, SyntheticFamily, cross_fit, end_to_end_loss, fit
from torch_gaussadv.training.fitting.losses import estimator_loss
from torch_gaussadv.training.fitting.trainer import quiet_lightning

pytestmark = pytest.mark.usefixtures("brief_fitting")


def data(kind, batch_size=4):
    family = SyntheticFamily(kind, 3, 2)
    return FamilyDataModule(family, n_train=16, n_validation=8, n_support=[30], batch_size=batch_size)


def trained(kind, estimator, **options):
    predictor = LinearPredictor(2, 3).double()
    fit(predictor, data(kind), loss="end_to_end", estimator=estimator, max_epochs=1, **options)
    return predictor


@pytest.fixture
def cvxpylayers_calls(monkeypatch):
    """Whether each solve was to be differentiated."""
    calls, solve = [], sdp.solve_with_cvxpylayers
    monkeypatch.setattr(sdp, "solve_with_cvxpylayers", lambda *x: calls.append(x[0].requires_grad) or solve(*x))
    return calls


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("mean", {"method": "lasso"}),
        ("covariance", {"method": "sdp"}),
        ("joint", {"method": "sdp"}),
        ("joint", {"method": "sdp", "solver": "cvxpylayers"}),
    ],
)
def test_the_loss_has_the_gradient_of_the_chosen_projection(kind, options):
    episodes = repeated_episodes(SyntheticFamily(kind, 4, signal=0.5).sample(4), 4, [40], seeded())

    def loss(step, estimator):
        advice = Advice(step.expand(4) + 0.1, eye(4) * (1.2 + step) + step / 2)
        return estimator_loss(advice, episodes, estimator).sum()

    step, estimator = torch.zeros((), dtype=torch.float64, requires_grad=True), estimator_for(kind, **options)
    chosen, blend = (torch.autograd.grad(loss(step, x), step)[0] for x in (estimator, None))
    with torch.no_grad():
        assert_close(chosen, (loss(step + 1e-5, estimator) - loss(step - 1e-5, estimator)) / 2e-5, atol=1e-3, rtol=1e-3)
    assert (chosen - blend).abs() > 0.01


def test_a_ball_of_radius_zero_makes_the_loss_that_of_the_advice_itself():
    episodes = repeated_episodes(SyntheticFamily("mean", 5).sample(4), 4, [40], seeded())
    advice = torch.ones(4, 5).double().requires_grad_()
    loss = end_to_end_loss(Advice(advice), episodes, TestAndOptimizeMean(method="lasso", radius=0))
    miss = advice.detach() - episodes.target.mean
    assert_close(torch.autograd.grad(loss.sum(), advice)[0], miss + 0.1 * miss.sign() / 40**0.5)


def test_both_solvers_train_the_same_weights_and_the_blend_others(cvxpylayers_calls):
    # Few steps, since the choice of a radius jumps, and so would part two runs that differ by rounding.
    briefly = {"limit_train_batches": 3, "limit_val_batches": 0}
    blend, native = (trained("joint", x, **briefly) for x in (None, TestAndOptimize(method="sdp")))
    assert not cvxpylayers_calls
    through_layer = trained("joint", TestAndOptimize(method="sdp", solver="cvxpylayers"), **briefly)
    assert cvxpylayers_calls == [True] * 3
    assert_close(through_layer.output.weight, native.output.weight, atol=1e-4, rtol=0)
    assert (blend.output.weight - native.output.weight).abs().max() > 1e-3


def test_cross_fitting_goes_through_the_estimator(cvxpylayers_calls):
    estimator = TestAndOptimizeCovariance(method="sdp", solver="cvxpylayers")
    options = {"n_folds": 2, "loss": "end_to_end", "max_steps": 1, "max_epochs": 1, "limit_train_batches": 1}
    result = cross_fit(small_groups(8), lambda _: LinearPredictor(2, 4), estimator=estimator, **options)
    assert sum(cvxpylayers_calls) == 2 and result.predictor.calibration is not None


@pytest.mark.parametrize(
    "make",
    [
        lambda: TestAndOptimizeMean(method="lasso", radius=np.float64(0.5), delta=0.01),
        lambda: TestAndOptimizeCovariance(method="sdp", solver="cvxpylayers", floor=0.3, assume_centered=True),
        lambda: TestAndOptimize(method="sdp", radius=torch.tensor(2.0), mean_radius=nn.Parameter(torch.tensor(0.1))),
    ],
)
def test_a_checkpoint_restores_the_estimator(make, tmp_path):
    estimator = make()
    trained(estimator.kind, estimator, checkpoint_dir=tmp_path, limit_train_batches=3)
    restored = AdviceModule.load_from_checkpoint(tmp_path / "best.ckpt", weights_only=True).estimator
    assert type(restored) is type(estimator) and restored.options == estimator.options
    assert dict(restored.named_parameters()) == dict(estimator.named_parameters())
    options = torch.load(tmp_path / "best.ckpt")["torch_gaussadv"]["estimator"]["options"]
    assert {type(value) for value in options.values()} <= {str, float, bool, type(None)}

    resumed = AdviceModule(LinearPredictor(2, 3).double(), "end_to_end")
    with quiet_lightning():
        options = {"logger": False, "enable_checkpointing": False, "callbacks": [EarlyStopping("val_loss")]}
        trainer = lightning.Trainer(max_epochs=2, limit_train_batches=3, accelerator="cpu", **options)
        trainer.fit(resumed, data(estimator.kind), ckpt_path=tmp_path / "last.ckpt")
    assert resumed.estimator.method == estimator.method


class OwnEstimator(TestAndOptimizeMean):
    pass


def test_an_estimator_that_is_passed_wins_and_a_custom_one_is_asked_for(tmp_path):
    trained("mean", OwnEstimator(method="lasso", radius=nn.Parameter(torch.ones(()))), checkpoint_dir=tmp_path)
    with pytest.raises(ValueError, match="custom OwnEstimator.*estimator="):
        AdviceModule.load_from_checkpoint(tmp_path / "best.ckpt")
    other = TestAndOptimizeMean()
    assert AdviceModule.load_from_checkpoint(tmp_path / "best.ckpt", estimator=other).estimator is other


def test_a_learned_radius_moves_and_stays_valid():
    estimator = TestAndOptimizeMean(method="lasso", radius=nn.Parameter(torch.tensor(0.01)))
    trained("mean", estimator)
    assert estimator.radius > 0.05
    # Where the advice is exact, the best radius is zero, and steps overshoot it.
    exact = FamilyDataModule(SyntheticFamily("mean", 3, 2, signal=0, noise=0, jump_share=0), n_train=8, n_support=[2])
    predictor = LinearPredictor(2, 3, covariance=None).requires_grad_(False)
    fit(predictor, exact, loss="end_to_end", estimator=estimator, max_epochs=1, learning_rate=0.1)
    assert estimator.radius == 0
    with pytest.raises(ValueError, match="cannot learn the estimator's floor"):
        cross_fit(small_groups(8), None, estimator=TestAndOptimize(method="sdp", floor=estimator.radius))


def test_a_lightning_config_chooses_the_estimator(gaussadv, tmp_path, monkeypatch, cvxpylayers_calls):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["gaussadv", "lightning", "fit"])
    monkeypatch.setattr(os, "environ", os.environ.copy())
    flags = ["--model.loss=end_to_end", "--model.estimator.solver=cvxpylayers", "--model.estimator.floor=0.2"]
    flags += [
        "--data.batch_size=2",
        "--trainer.max_epochs=1",
        "--trainer.limit_train_batches=5",
        "--data.n_validation=4",
    ]
    with torch.random.fork_rng():
        status, _, error = gaussadv("lightning", "fit", "--config", ROOT / "examples/lightning.yaml", *flags)
    assert status == 0 and any(cvxpylayers_calls), error
    restored = AdviceModule.load_from_checkpoint(next(tmp_path.rglob("best.ckpt")), weights_only=True).estimator
    assert (restored.kind, restored.method, restored.solver, restored.floor) == ("joint", "sdp", "cvxpylayers", 0.2)


@pytest.mark.parametrize(
    ("kind", "estimator", "message"),
    [
        ("mean", TestAndOptimizeCovariance(), "take TestAndOptimizeMean"),
        ("mean", TestAndOptimize(), "take TestAndOptimizeMean"),
        ("covariance", TestAndOptimize(), "take TestAndOptimizeCovariance"),
        ("joint", TestAndOptimizeMean(method="lasso"), "also runs the LASSO"),
        ("mean", TestAndOptimizeMean(covariance=2.0), "leave covariance= out"),
        ("joint", TestAndOptimizeCovariance(assume_centered=True), "leave assume_centered out"),
        ("joint", TestAndOptimize(robust=True), "needs rows"),
        ("mean", TestAndOptimizeMean(method="lasso", radius=torch.ones(4)), "one number"),
        ("mean", TestAndOptimizeMean(method="lasso", radius=nn.Parameter(torch.ones(()))), "end_to_end"),
        ("mean", "lasso", "must be an instance"),
        ("mean", TestAndOptimizeMean, "must be an instance"),
    ],
)
def test_what_makes_no_sense_is_refused(kind, estimator, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(LinearPredictor(2, 3), data(kind), estimator=estimator)


def test_the_papers_method_is_refused_with_its_count():
    most = paper.covariance_samples(4, 0.1, 0.05).most
    with pytest.raises(SampleCountError, match=f"{most:,}.*only be evaluated") as refusal:
        cross_fit(small_groups(8), None, estimator=TestAndOptimize(method="paper"))
    assert refusal.value.needed == most
    with pytest.raises(SampleCountError, match=f"{paper.mean_samples(3, 0.1, 0.05).most:,}"):
        trained("mean", TestAndOptimizeMean(method="paper"))
