"""Training that was done is kept, or a warning says why not."""

import copy
import math

import lightning
import pytest
import torch
from helpers import small_groups
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn
from torch.testing import assert_close

from torch_gaussadv import Advice, TestAndOptimize
from torch_gaussadv.predictors import LinearPredictor
from torch_gaussadv.training import AdviceModule, FamilyDataModule, SyntheticFamily, cross_fit, fit
from torch_gaussadv.training.fitting.trainer import quiet_lightning

pytestmark = pytest.mark.usefixtures("brief_fitting")


def data():
    return FamilyDataModule(SyntheticFamily("joint", 3, 2), n_train=16, n_validation=8, n_support=[30], batch_size=4)


class Own(nn.Linear):
    def forward(self, features):
        mean, logs = super().forward(features).chunk(2, -1)
        return Advice(mean, torch.diag_embed(logs.exp()))


def own(dim=3):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return Own(2, 2 * dim)


def stop_after_an_epoch(trainer, module):
    trainer.should_stop = True


@pytest.mark.parametrize(
    ("options", "n_validations"),
    [
        ({"max_epochs": 4, "check_val_every_n_epoch": 5}, 2),
        ({"max_epochs": 3, "check_val_every_n_epoch": 2}, 3),
        ({"max_steps": 7}, 2),
        ({"max_steps": 14}, 3),
        ({"max_epochs": 1, "val_check_interval": 5}, 4),
        ({"max_epochs": 1, "val_check_interval": 50, "check_val_every_n_epoch": None}, 2),
        ({"max_time": {"microseconds": 1}, "check_val_every_n_epoch": 5}, 2),
        ({"callbacks": [LambdaCallback(on_train_epoch_end=stop_after_an_epoch)], "check_val_every_n_epoch": 5}, 2),
        ({"max_steps": 7, "num_sanity_val_steps": 0}, 1),
        ({"max_epochs": 1, "limit_val_batches": 0}, 0),
    ],
)
def test_the_last_steps_count_however_training_ends(options, n_validations, tmp_path, caplog):
    predictor, weights = LinearPredictor(2, 3), []
    record = LambdaCallback(on_train_batch_end=lambda *_: weights.append(copy.deepcopy(predictor.state_dict())))
    options = options | {"callbacks": [*options.get("callbacks", []), record]}
    history = fit(predictor, data(), checkpoint_dir=tmp_path, learning_rate=0.002, **options)
    assert len(history) == n_validations and history == sorted(history, reverse=True)
    assert predictor.output.weight.any() and not caplog.text
    for kept in (predictor, AdviceModule.load_from_checkpoint(tmp_path / "best.ckpt").predictor):
        assert_close(kept.state_dict(), weights[-1], atol=0, rtol=0)


def test_a_return_to_the_untrained_weights_is_announced(caplog):
    predictor = LinearPredictor(2, 3)
    fit(predictor, data(), max_epochs=2, learning_rate=30, warn=False)
    assert not caplog.text
    fit(predictor, data(), max_epochs=2, learning_rate=30)
    assert not predictor.output.weight.any() and "back at the weights that it started with" in caplog.text


@pytest.mark.parametrize("estimator", [None, TestAndOptimize(method="sdp")])
@pytest.mark.parametrize("loss", ["l1", "likelihood", "end_to_end"])
def test_divergence_within_an_epoch_leaves_the_best_weights(loss, estimator, caplog):
    predictor, weights = own(), []

    def spoil(trainer, module):
        weights.append(copy.deepcopy(predictor.state_dict()))
        if trainer.current_epoch == 1:
            predictor.weight.data.fill_(math.nan)

    callbacks = [LambdaCallback(on_train_epoch_start=spoil)]
    history = fit(predictor, data(), loss=loss, estimator=estimator, callbacks=callbacks)
    assert "diverged" in caplog.text and "never lowered" not in caplog.text
    assert len(history) == 3 and not math.isfinite(history[-1])
    assert_close(predictor.state_dict(), weights[1])


@pytest.mark.parametrize("loss", ["l1", "likelihood"])
def test_divergence_without_validation_is_an_error(loss):
    spoil = LambdaCallback(on_train_epoch_start=lambda _, module: module.predictor.weight.data.fill_(math.nan))
    with pytest.raises(ValueError, match="diverged, with no validated weights"):
        fit(own(), data(), loss=loss, max_epochs=1, limit_val_batches=0, callbacks=[spoil])


def test_the_default_number_of_epochs_does_not_cut_max_steps_short():
    steps = []
    record = LambdaCallback(on_train_end=lambda trainer, _: steps.append(trainer.global_step))
    fit(own(), data(), max_steps=45, limit_train_batches=1, limit_val_batches=0, callbacks=[record], progress="steps")
    assert steps == [45]


def test_cross_fitting_says_when_nothing_is_left_of_a_module(caplog):
    def far_off(_):
        predictor = own(4)
        predictor.bias.data.fill_(50)
        return predictor

    result = cross_fit(small_groups(8), far_off, n_folds=2, max_epochs=1, calibrated=False)
    assert not result.predictor.reliance.any() and len(caplog.records) == 1 and "confirm nothing" in caplog.text


@pytest.mark.parametrize("end", [{"max_epochs": 6}, {"max_steps": 50}])
def test_a_resumed_run_lowers_its_rate_to_its_new_end(end, tmp_path):
    rates = []
    record = LambdaCallback(on_train_batch_start=lambda x, *_: rates.append(x.optimizers[0].param_groups[0]["lr"]))
    options = {"accelerator": "cpu", "logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    with quiet_lightning():
        first = lightning.Trainer(max_epochs=2, **options)
        first.fit(AdviceModule(LinearPredictor(2, 3)), data())
        first.save_checkpoint(tmp_path / "two.ckpt")
        second = lightning.Trainer(callbacks=[record], **end, **options)
        second.fit(AdviceModule(LinearPredictor(2, 3)), data(), ckpt_path=tmp_path / "two.ckpt")
    steps = range(first.global_step, second.global_step)
    assert rates == pytest.approx([0.01 * (1 + math.cos(math.pi * step / steps.stop)) / 2 for step in steps])
