import copy
import io

import lightning
import numpy as np
import pytest
import torch
from helpers import FIXTURES, normal
from lightning.pytorch.callbacks import Callback, EarlyStopping, ModelCheckpoint
from torch import nn
from torch.testing import assert_close

from torch_gaussadv.predictors import ConstantPredictor, Ensemble, LinearPredictor, MLPPredictor
from torch_gaussadv.training import AdviceModule, FamilyDataModule, SyntheticFamily, fit
from torch_gaussadv.training.fitting.trainer import quiet_lightning

pytestmark = pytest.mark.usefixtures("brief_fitting")


class Spoil(Callback):
    """Make every epoch after the first ``n_good`` worse, and keep the latest weights."""

    def __init__(self, n_good):
        self.n_good = n_good

    def on_validation_start(self, trainer, module):
        if trainer.current_epoch >= self.n_good and not trainer.sanity_checking:
            module.predictor.output.bias.data.add_(3)
        self.latest = copy.deepcopy(module.predictor.state_dict())


class Subclass(LinearPredictor):
    pass


class EnsembleSubclass(Ensemble):
    pass


def with_another_activation():
    predictor = MLPPredictor(2, 3, hidden=[4])
    predictor.body[1] = nn.ReLU()
    return predictor


def data():
    return FamilyDataModule(SyntheticFamily("joint", 3, 2), n_train=16, n_validation=8, n_support=[30], batch_size=4)


def stored_weights(path):
    return AdviceModule.load_from_checkpoint(path, weights_only=True).predictor.state_dict()


@pytest.mark.parametrize(("n_good", "patience", "n_epochs"), [(1, 10, 4), (1, 1, 2), (0, 10, 4)])
def test_the_folder_holds_the_best_and_the_last_of_the_latest_fit(n_good, patience, n_epochs, tmp_path):
    fit(MLPPredictor(2, 3), data(), max_epochs=1, checkpoint_dir=tmp_path)
    predictor = LinearPredictor(2, 3)
    spoil = Spoil(n_good)
    history = fit(predictor, data(), max_epochs=4, patience=patience, checkpoint_dir=tmp_path, callbacks=[spoil])
    assert np.argmin(history) == n_good and len(history) == n_epochs + 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["best.ckpt", "last.ckpt"]
    assert torch.load(tmp_path / "last.ckpt")["epoch"] == n_epochs - 1
    assert_close(stored_weights(tmp_path / "last.ckpt"), spoil.latest, atol=0, rtol=0)
    assert_close(stored_weights(tmp_path / "best.ckpt"), predictor.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize(("name", "n_good"), [("last.ckpt", 1), ("best.ckpt", 1), ("best.ckpt", 0)])
def test_training_resumes_from_either_checkpoint(name, n_good, tmp_path):
    fit(LinearPredictor(2, 3), data(), max_epochs=2, checkpoint_dir=tmp_path, callbacks=[Spoil(n_good)])
    steps_an_epoch = len(data().train_dataloader())
    with quiet_lightning():
        options = {"logger": False, "enable_checkpointing": False, "callbacks": [EarlyStopping("val_loss")]}
        trainer = lightning.Trainer(accelerator="cpu", max_epochs=3, **options)
        trainer.fit(AdviceModule.load_from_checkpoint(tmp_path / name), data(), ckpt_path=tmp_path / name)
    assert trainer.global_step == 3 * steps_an_epoch


@pytest.mark.parametrize("options", [{"val_check_interval": 3}, {"max_steps": 13}, {"limit_train_batches": 4}])
def test_the_best_is_kept_wherever_validation_falls(options, tmp_path):
    predictor = LinearPredictor(2, 3)
    history = fit(predictor, data(), max_epochs=2, checkpoint_dir=tmp_path, **options)
    assert min(history) < history[0]
    assert_close(stored_weights(tmp_path / "best.ckpt"), predictor.state_dict(), atol=0, rtol=0)


def test_a_checkpoint_callback_of_the_user_works(tmp_path):
    fit(LinearPredictor(2, 3), data(), max_epochs=1, callbacks=[ModelCheckpoint(tmp_path, "own", monitor="val_loss")])
    assert stored_weights(tmp_path / "own.ckpt")["scaled"]


@pytest.mark.parametrize(
    "make",
    [
        lambda: ConstantPredictor(2, 3, covariance="diagonal"),
        lambda: LinearPredictor(2, 3).double(),
        lambda: MLPPredictor(np.int64(2), 3, covariance="low_rank", rank=2, hidden=[np.int64(4), 5]).double(),
        lambda: Ensemble([LinearPredictor(2, 3)], ConstantPredictor(2, 3).double()),
    ],
)
def test_a_built_in_predictor_is_rebuilt_in_its_dtype(make, tmp_path):
    predictor = make()
    fit(predictor, data(), max_epochs=1, learning_rate=np.float64(0.02), checkpoint_dir=tmp_path)
    state = torch.get_rng_state()
    for source in (tmp_path / "best.ckpt", io.BytesIO((tmp_path / "best.ckpt").read_bytes())):
        module = AdviceModule.load_from_checkpoint(source, "cpu", weights_only=True)
        assert type(module.predictor) is type(predictor) and module.learning_rate == 0.02
        assert_close(module.predictor.state_dict(), predictor.state_dict(), atol=0, rtol=0, equal_nan=True)
        assert_close(module(normal(4, 2)).covariance, predictor(normal(4, 2)).covariance, atol=0, rtol=0)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    "make", [lambda: Subclass(2, 3), lambda: EnsembleSubclass([], LinearPredictor(2, 3)), with_another_activation]
)
def test_a_custom_predictor_is_asked_for(make, tmp_path):
    predictor = make()
    fit(predictor, data(), max_epochs=1, checkpoint_dir=tmp_path)
    with pytest.raises(ValueError, match=f"custom {type(predictor).__name__}.*predictor="):
        AdviceModule.load_from_checkpoint(tmp_path / "best.ckpt")
    module = AdviceModule.load_from_checkpoint(tmp_path / "best.ckpt", predictor=make())
    assert_close(module.predictor.state_dict(), predictor.state_dict(), equal_nan=True)


@pytest.mark.parametrize(("change", "message"), [({"version": 99}, "upgrade"), ({"predictor": {}}, "damaged")])
def test_a_newer_or_damaged_description_is_explained(change, message, tmp_path):
    checkpoint = torch.load(FIXTURES / "lightning-checkpoint-v2.ckpt")
    checkpoint["torch_gaussadv"] |= change
    torch.save(checkpoint, tmp_path / "changed.ckpt")
    with pytest.raises(ValueError, match=message):
        AdviceModule.load_from_checkpoint(tmp_path / "changed.ckpt")
