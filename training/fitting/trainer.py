"""Training with sensible defaults: early stopping, and the best weights kept."""

import contextlib
import logging
import math
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback, Checkpoint, EarlyStopping
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from torch import nn

from torch_gaussadv.common.devices import Device, choose_device
from torch_gaussadv.common.files import StrPath

from .callbacks import HISTORY, Checkpoints, KeepBest, Progress, Workers, forks
from .data import TaskDataModule
from .estimators import EstimatorModule
from .module import AdviceModule

# How training went is logged: it is no fault of the calling code, and Python would show a warning only once.
_LOG = logging.getLogger(__name__)
# Only one odd batch, such as a nearly singular one, has a gradient of this norm.
_LARGEST_GRADIENT = 100.0
_USUAL_EPOCHS = 40
_DIVERGED = "training diverged, with no validated weights to return to. A lower learning_rate may help"
# The status that a shell reports for a process ended by SIGTERM.
_TERMINATED = 128 + signal.SIGTERM


@contextlib.contextmanager
def quiet_lightning(hint_at_gpu: bool = False) -> Iterator[None]:
    """Hide banners and hints on data loading, which small in-memory runs would repeat for every fit."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?!GPU available)" if hint_at_gpu else "", PossibleUserWarning)
        warnings.filterwarnings("ignore", module="lightning", category=FutureWarning)
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


@contextlib.contextmanager
def passing_interrupts() -> Iterator[None]:
    """Let Ctrl-C out as ``KeyboardInterrupt``. Lightning exits with status 1 on it, and with 0 on SIGTERM."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SIGTERMException:
        raise SystemExit(_TERMINATED) from None
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        # Lightning ignores further Ctrl-Cs while it shuts down, and does not always undo that.
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
        raise stop.__context__ from None


def _train(trainer: lightning.Trainer, module: AdviceModule, data: TaskDataModule, best: KeepBest) -> list[float]:
    """Returns the history of ``val_loss``, which ends in ∞ if the advice stopped being a Gaussian during an epoch."""
    try:
        trainer.fit(module, datamodule=data)
    except torch.linalg.LinAlgError as error:
        # Other processes would wait for this one forever.
        if trainer.world_size > 1:
            raise
        if not best.weights:
            raise ValueError(_DIVERGED) from error
        module.load_state_dict(best.weights)
        return [*best.history, math.inf]
    return trainer.callback_metrics[HISTORY].tolist()


def _warn_of_lost_training(history: list[float], starts_untrained: bool) -> None:
    findings = []
    if not math.isfinite(history[-1]):
        findings.append("training diverged, and was stopped")
    if starts_untrained and len(history) > 1 and math.isfinite(history[0]) and not any(x < history[0] for x in history):
        findings.append("training never lowered val_loss, so the predictor is back at the weights that it started with")
    if findings:
        _LOG.warning("fit: %s. A lower learning_rate may help.", "; ".join(findings))


def fit(
    predictor: nn.Module,
    data: TaskDataModule,
    *,
    loss: str | None = None,
    estimator: EstimatorModule | None = None,
    max_epochs: int | None = None,
    patience: int = 10,
    learning_rate: float = 0.01,
    weight_decay: float = 0.01,
    device: Device | None = None,
    checkpoint_dir: StrPath | None = None,
    progress: str | None = None,
    callbacks: Sequence[Callback] = (),
    warn: bool = True,
    **trainer_options: Any,
) -> list[float]:
    """Train ``predictor`` in place and leave it at its best weights. Returns ``val_loss`` at each validation.

    That is before training and after each epoch. However the ``Trainer``'s options move it, the last weights are
    validated too; with ``limit_val_batches=0`` they are simply kept. It logs a warning if the best weights are the
    untrained ones, or if training diverged, which ends it at the best so far.

    It takes ``devices=2`` with a ``strategy`` of ``"ddp"``, ``"ddp_spawn"``, ``"ddp_fork"`` or ``"ddp_notebook"``. With
    each, the caller gets the best weights and the history. ``"ddp_spawn"`` needs an ``if __name__ == "__main__":``
    guard, and a predictor and callbacks that pickle. Forked workers use one CPU thread each.

    Ctrl-C stops the workers and raises ``KeyboardInterrupt``, and SIGTERM exits with status 143. The checkpoints
    written so far remain.

    Args:
        estimator: what ``val_loss`` and the end-to-end loss go through, as in ``AdviceModule``.
        max_epochs: by default 40, or as many as ``max_steps`` takes.
        patience: validations without a better ``val_loss`` after which to stop.
        device: where to train, and to leave the predictor; by default where it is. After forked workers it stays where
            it was, as a process that has touched CUDA cannot fork again.
        checkpoint_dir: where to keep Lightning checkpoints of the best weights and the last epoch, as best.ckpt and
            last.ckpt. Those of an earlier fit are replaced.
        progress: the label of a progress bar; none by default.
        warn: ``False`` leaves those two warnings out, for a caller that judges the result itself.
        trainer_options: further arguments of ``lightning.Trainer``.
    """
    if max_epochs is None:
        # To Lightning, −1 is no limit.
        max_epochs = -1 if trainer_options.get("max_steps", -1) > 0 else _USUAL_EPOCHS
    elif max_epochs < 1:
        raise ValueError(f"max_epochs must be at least 1, not {max_epochs}")
    hint_at_gpu = device is None
    home, device = choose_device(None, predictor), choose_device(device, predictor)
    module = AdviceModule(predictor, loss, learning_rate, weight_decay, estimator)
    best = KeepBest()
    # Checked after each validation, as an epoch may end without one.
    stopping = EarlyStopping("val_loss", patience=patience, check_on_train_epoch_end=False)
    used = [Workers(), stopping, *callbacks, best]
    if progress is not None:
        used.append(Progress(progress))
    if checkpoint_dir is not None:
        used.append(Checkpoints(checkpoint_dir, best))
    options: dict[str, Any] = {
        "accelerator": device.type,
        "devices": [device.index] if device.index is not None and device.type != "cpu" else 1,
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in used),
        "num_sanity_val_steps": -1,
        "gradient_clip_val": _LARGEST_GRADIENT,
        # One process: do not probe for a cluster that a study around this fit may be running on.
        "plugins": None if "strategy" in trainer_options else [LightningEnvironment()],
    }
    predictor.train()
    with quiet_lightning(hint_at_gpu), passing_interrupts():
        trainer = lightning.Trainer(max_epochs=max_epochs, callbacks=used, **options | trainer_options)
        history = _train(trainer, module, data, best)
    if history and not any(map(math.isfinite, history)):
        raise ValueError(
            "the validation loss was never finite: the predictor's advice holds NaN or is not a covariance"
        )
    if not history and not all(x.isfinite().all() for x in predictor.parameters()):
        raise ValueError(_DIVERGED)
    if warn and history and trainer.is_global_zero:
        _warn_of_lost_training(history, starts_untrained=trainer.num_sanity_val_steps > 0)
    predictor.to(home if forks(trainer) else device).eval()
    return history
