"""The Lightning callbacks behind ``fit``."""

import copy
import math
import os
import signal
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback, Checkpoint
from tqdm.auto import tqdm

from torch_gaussadv.common.files import StrPath

HISTORY = "val_loss_history"
# Windows has no SIGKILL.
_KILL = getattr(signal, "SIGKILL", signal.SIGTERM)


class KeepBest(Callback):
    """End at the best weights, counting the untrained ones: training never makes a predictor worse on validation.

    Spawned and forked processes send back only the module's weights and the metrics, so the results go there.
    """

    def __init__(self) -> None:
        self.weights = dict[str, Any]()
        self.history = list[float]()
        self.least = math.inf
        self.improved = False
        self.validated_step = 0

    def on_validation_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        loss = float(trainer.callback_metrics["val_loss"])
        self.history.append(loss)
        self.validated_step = trainer.global_step
        self.improved = loss < self.least
        if self.improved:
            self.least = loss
            self.weights = copy.deepcopy(module.state_dict())

    def on_train_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        # Training may end between two validations, and its last steps must have their chance too.
        if trainer.enable_validation and trainer.global_step > self.validated_step:
            trainer.validating = True
            trainer.fit_loop.epoch_loop.val_loop.run()
            trainer.training = True

    def on_fit_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if self.weights:
            module.load_state_dict(self.weights)
        trainer.callback_metrics[HISTORY] = torch.tensor(self.history, dtype=torch.float64, device="cpu")


class Checkpoints(Checkpoint):
    """Keep best.ckpt and last.ckpt of this fit.

    ``ModelCheckpoint`` passes over the untrained weights, and writes last.ckpt only along with a new best.
    """

    def __init__(self, folder: StrPath, best: KeepBest) -> None:
        self.best = best
        self.best_model_path = os.path.join(folder, "best.ckpt")
        self.last_model_path = os.path.join(folder, "last.ckpt")
        self.best_is_due = False

    def on_train_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        # Both, so that the folder never mixes two fits.
        trainer.save_checkpoint(self.best_model_path, weights_only=False)
        trainer.save_checkpoint(self.last_model_path, weights_only=False)

    def on_validation_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if trainer.sanity_checking or not self.best.improved:
            return
        # Wait for the end of the epoch where the weights stay the same, since training resumes cleanly from there.
        self.best_is_due = trainer.is_last_batch
        if not self.best_is_due:
            trainer.save_checkpoint(self.best_model_path, weights_only=False)

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        self._save_best_if_due(trainer)
        trainer.save_checkpoint(self.last_model_path, weights_only=False)

    def on_train_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        # Without validation, the last weights are the ones that `fit` keeps.
        self.best_is_due |= not trainer.enable_validation
        self._save_best_if_due(trainer)

    def _save_best_if_due(self, trainer: lightning.Trainer) -> None:
        if self.best_is_due:
            trainer.save_checkpoint(self.best_model_path, weights_only=False)
            self.best_is_due = False


class Progress(Callback):
    """A bar over the epochs. It cannot be pickled, so the process that trains opens it."""

    def __init__(self, label: str) -> None:
        self.label = label
        self.bar: tqdm | None = None

    def on_fit_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if trainer.is_global_zero:
            epochs = None if trainer.max_epochs == -1 else trainer.max_epochs
            self.bar = tqdm(total=epochs, desc=self.label, leave=False, disable=None)

    def on_validation_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if self.bar is not None:
            self.bar.set_postfix(val_loss=f"{float(trainer.callback_metrics['val_loss']):.4g}", refresh=False)
            self.bar.update(not trainer.sanity_checking)

    def on_fit_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        self._close()

    def on_exception(self, trainer: lightning.Trainer, module: lightning.LightningModule, _: BaseException) -> None:
        self._close()

    def _close(self) -> None:
        if self.bar is not None:
            self.bar.close()


def forks(trainer: lightning.Trainer) -> bool:
    return trainer.strategy.launcher is not None and trainer.strategy.launcher.is_interactive_compatible


class Workers(Callback):
    """Look after the processes that a strategy spawns or forks."""

    def __init__(self) -> None:
        self.parent = os.getpid()

    def setup(self, trainer: lightning.Trainer, module: lightning.LightningModule, stage: str) -> None:
        # OpenMP's threads do not survive a fork, and the worker would wait for them forever.
        if os.getpid() != self.parent and forks(trainer):
            torch.set_num_threads(1)

    def on_exception(self, trainer: lightning.Trainer, module: lightning.LightningModule, error: BaseException) -> None:
        # A notebook interrupts the parent alone, and the workers would train on.
        if isinstance(error, KeyboardInterrupt) and trainer.strategy.launcher is not None:
            trainer.strategy.launcher.kill(_KILL)
