"""Training with sensible defaults: early stopping, and the best weights kept."""

import contextlib
import copy
import logging
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback, EarlyStopping, ModelCheckpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from torch import nn
from tqdm.auto import tqdm

from torch_gaussadv.common.files import StrPath

from .data import TaskDataModule
from .losses import DEFAULT_LOSS
from .module import AdviceModule

# Only one odd batch, such as a nearly singular one, has a gradient of this norm.
_LARGEST_GRADIENT = 100.0


def read_device(name: str | torch.device) -> torch.device:
    """The device of that name, if it exists here; ``"auto"`` is the accelerator if there is one."""
    if name == "auto":
        found = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
        return found or torch.device("cpu")
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"device {str(name)!r} is not available: {str(error).splitlines()[0][:120]}") from None
    return device


@contextlib.contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide banners and hints on data loading, which small in-memory runs would repeat for every fit."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", module="lightning", category=FutureWarning)
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


class _KeepBest(Callback):
    """Remember the best weights, counting the untrained ones: training never makes a predictor worse on validation."""

    def __init__(self, bar: tqdm) -> None:
        self.bar = bar
        self.best = dict[str, Any]()
        self.history = list[float]()

    def on_validation_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        loss = float(trainer.callback_metrics["val_loss"])
        if loss < min((x for x in self.history if not math.isnan(x)), default=math.inf):
            self.best = copy.deepcopy(module.state_dict())
        self.history.append(loss)
        self.bar.set_postfix(val_loss=f"{loss:.4g}", refresh=False)
        self.bar.update(not trainer.sanity_checking)


def fit(
    predictor: nn.Module,
    data: TaskDataModule,
    *,
    loss: str = DEFAULT_LOSS,
    max_epochs: int = 40,
    patience: int = 10,
    learning_rate: float = 0.01,
    weight_decay: float = 0.01,
    device: str | torch.device = "cpu",
    checkpoint_dir: StrPath | None = None,
    progress: str | None = None,
    callbacks: Sequence[Callback] = (),
    **trainer_options: Any,
) -> list[float]:
    """Train ``predictor`` in place and leave it at its best weights. Returns ``val_loss`` before and after each epoch.

    Args:
        patience: epochs without a better ``val_loss`` after which to stop.
        checkpoint_dir: where to keep Lightning checkpoints of the best and the last epoch.
        progress: the label of a progress bar; none by default.
        trainer_options: further arguments of ``lightning.Trainer``.
    """
    if max_epochs < 1:
        raise ValueError(f"max_epochs must be at least 1, not {max_epochs}")
    device = read_device(device)
    module = AdviceModule(predictor, loss, learning_rate, weight_decay)
    with quiet_lightning(), tqdm(total=max_epochs, desc=progress, disable=progress is None, leave=False) as bar:
        best = _KeepBest(bar)
        used = [best, EarlyStopping("val_loss", patience=patience), *callbacks]
        if checkpoint_dir is not None:
            used.append(ModelCheckpoint(str(checkpoint_dir), "best", monitor="val_loss", save_last=True))
        options: dict[str, Any] = {
            "accelerator": device.type,
            "devices": [device.index] if device.index is not None and device.type != "cpu" else 1,
            "logger": False,
            "enable_progress_bar": False,
            "enable_model_summary": False,
            "enable_checkpointing": checkpoint_dir is not None,
            "num_sanity_val_steps": -1,
            "gradient_clip_val": _LARGEST_GRADIENT,
            # One process: do not probe for a cluster that a study around this fit may be running on.
            "plugins": None if "strategy" in trainer_options else [LightningEnvironment()],
        }
        predictor.train()
        lightning.Trainer(max_epochs=max_epochs, callbacks=used, **options | trainer_options).fit(
            module, datamodule=data
        )
    if not best.best:
        raise ValueError(
            "the validation loss was never finite: the predictor's advice holds NaN or is not a covariance"
        )
    module.load_state_dict(best.best)
    predictor.to(device).eval()
    return best.history
