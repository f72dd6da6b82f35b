"""The LightningModule that trains any predictor."""

import inspect
import math
from pathlib import Path
from typing import IO, Any, Self

import lightning
import torch
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor, nn
from torch.optim.lr_scheduler import CosineAnnealingLR

from torch_gaussadv.advice import Advice
from torch_gaussadv.common.checks import require_choice
from torch_gaussadv.common.files import VERSIONS, reading
from torch_gaussadv.common.private import restricted_classmethod
from torch_gaussadv.data.episodes import Episodes
from torch_gaussadv.data.groups import Groups
from torch_gaussadv.predictors import Predictor, SharedPredictor, WithUncertainty, predict
from torch_gaussadv.predictors.calling import in_eval_mode
from torch_gaussadv.predictors.description import describe, is_built_in, restore
from torch_gaussadv.problems.options import CONSTRAINTS

from .data import TaskDataModule
from .estimators import EstimatorModule, describe_estimator, require_estimator, restore_estimator
from .losses import DEFAULT_LOSS, LOSSES, marginal_loss, validation_loss
from .regression import Regression, can_regress
from .uncertainty import refit_uncertainty, row_covariance, uncertainty_rank

# The length of the schedule where the run has no set end.
_ENDLESS = 10**9
# The library's own entry in a Lightning checkpoint. Checkpoints of version 1 have none.
_ENTRY = "torch_gaussadv"
_CHECKPOINT_VERSION = VERSIONS["lightning-checkpoint"]
_REMEDY = "build the predictor as for training, and call AdviceModule.load_from_checkpoint(path, predictor=...)"


class _FromCheckpoint(nn.Module):
    """Stands in for the predictor, since Lightning builds the module before it shows it the checkpoint."""


def _stored_tensors(checkpoint: dict[str, Any], owner: str) -> dict[str, Tensor]:
    prefix = f"{owner}."
    return {name.removeprefix(prefix): x for name, x in checkpoint["state_dict"].items() if name.startswith(prefix)}


def _stored_predictor(checkpoint: dict[str, Any]) -> nn.Module:
    if _ENTRY not in checkpoint:
        raise ValueError(f"this checkpoint does not describe its predictor, as none of release 0.1.0 does; {_REMEDY}")
    entry = checkpoint[_ENTRY]
    with reading("this checkpoint", "checkpoint"):
        if entry["version"] > _CHECKPOINT_VERSION:
            raise ValueError(
                f"this checkpoint has format version {entry['version']}, newer than the version "
                f"{_CHECKPOINT_VERSION} that this release reads; upgrade torch_gaussadv"
            )
        if entry["predictor"] is None:
            raise ValueError(f"a checkpoint holds no code, so it cannot rebuild a custom {entry['class']}; {_REMEDY}")
        return restore(entry["predictor"], _stored_tensors(checkpoint, "predictor"))


class AdviceModule(lightning.LightningModule):
    """Train a ``predictor``: any module from features (..., p) to ``Advice``.

    ``val_loss`` is what matters in use: the negative log-likelihood of held-out tasks after the estimator has
    corrected the advice with a few samples, plus 2% of that of the advice itself. That part shows progress while the
    advice is still too poor to use. The marginal loss is its own ``val_loss``, unless there is an ``estimator``.

    Args:
        loss: ``"l1"``, ``"likelihood"``, ``"end_to_end"`` or ``"marginal"``, which alone gives a built-in predictor an
            uncertainty. By default it is that for ``WithUncertainty`` and ``SharedPredictor``, and otherwise ``"l1"``.
        weight_decay: of AdamW; it draws the built-in predictors toward the pooled answer.
        estimator: the module that ``val_loss`` and the end-to-end loss go through, such as
            ``TestAndOptimize(method="sdp", solver="cvxpylayers")``; by default the blend. A radius or floor that is an
            ``nn.Parameter`` is trained too, and kept at 0 or above.
    """

    estimator: EstimatorModule | None

    def __init__(
        self,
        predictor: nn.Module,
        loss: str | None = None,
        learning_rate: float = 0.01,
        weight_decay: float = 0.01,
        estimator: EstimatorModule | None = None,
    ) -> None:
        super().__init__()
        if loss is None:
            loss = "marginal" if isinstance(predictor, WithUncertainty | SharedPredictor) else DEFAULT_LOSS
        require_choice(loss, tuple(LOSSES), "loss")
        if estimator is not None:
            require_estimator(estimator)
            if loss != "end_to_end" and any(x.requires_grad for x in estimator.parameters()):
                raise ValueError(f"only loss='end_to_end' can train the estimator's parameters, not {loss!r}")
        # A NumPy scalar among the hyperparameters would keep the checkpoint from loading with weights_only=True.
        loss = str(loss)
        learning_rate = float(learning_rate)
        weight_decay = float(weight_decay)
        self.save_hyperparameters(ignore=["predictor", "estimator"], logger=False)
        self.predictor = predictor
        self.loss = loss
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.estimator = estimator

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # Earlier releases had no choice.
        if not hasattr(self, "estimator"):
            self.estimator = None

    @restricted_classmethod
    def load_from_checkpoint(cls, checkpoint_path: str | Path | IO, *args: Any, **kwargs: Any) -> Self:
        """As in Lightning. A built-in predictor is rebuilt in its stored dtype; pass any other as ``predictor=``.

        An ``Ensemble`` of built-in predictors needs only the path too. ``predictor=`` is for your own module, a
        subclass, a predictor with a layer swapped, and any checkpoint of release 0.1.0. Build it as for training; the
        weights are copied into it, in its dtype. A checkpoint holds no code, and loads with ``weights_only=True``.

        The estimator is the one that was trained through, unless you pass another.
        """
        if kwargs.get("predictor") is None and "predictor" in inspect.signature(cls).parameters:
            kwargs["predictor"] = _FromCheckpoint()
        if "predictor" in kwargs:
            # LightningCLI's instantiator would parse the predictor as a config.
            kwargs.setdefault("_instantiator", None)
        return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_ENTRY] = {
            "version": _CHECKPOINT_VERSION,
            "class": type(self.predictor).__name__,
            "predictor": describe(self.predictor) if is_built_in(self.predictor) else None,
            "estimator": None if self.estimator is None else describe_estimator(self.estimator),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if isinstance(self.predictor, _FromCheckpoint):
            self.predictor = _stored_predictor(checkpoint)
        # Checkpoints before version 5 describe no estimator, and were trained through the blend.
        stored = checkpoint.get(_ENTRY, {}).get("estimator")
        tensors = _stored_tensors(checkpoint, "estimator")
        if self.estimator is None and stored is not None:
            with reading("this checkpoint", "checkpoint"):
                self.estimator = restore_estimator(stored, tensors)
        elif self.estimator is not None and tensors.keys() != self.estimator.state_dict().keys():
            # It is another estimator than the stored one, and keeps its own tensors.
            weights = {name: x for name, x in checkpoint["state_dict"].items() if not name.startswith("estimator.")}
            checkpoint["state_dict"] = weights | self.estimator.state_dict(prefix="estimator.")

    @property
    def _is_marginal(self) -> bool:
        """Whether training and validation both go by the marginal likelihood, and so need no rows but the support."""
        return self.loss == "marginal" and self.estimator is None

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        tasks = getattr(data, "train", None)
        if stage != "fit" or tasks is None:
            return
        for groups in (tasks, getattr(data, "validation", None)):
            if isinstance(groups, Groups) and not self._is_marginal:
                groups.require_repeats("training, unless by loss='marginal' without an estimator,")
        predictor = self.predictor
        if isinstance(predictor, Predictor) and (self.loss == "marginal" or predictor.uncertainty is not None):
            predictor.set_uncertainty(None if tasks.kind == "covariance" else uncertainty_rank(row_covariance(tasks)))
        for module in predictor.modules():
            if not isinstance(module, Predictor) or module.scaled:
                continue
            if not isinstance(tasks, Groups):
                module.fit_scaling(tasks.features, tasks.mean, tasks.covariance)
            elif can_regress(tasks, module):
                Regression(tasks, module.body).start(module)
            else:
                module.fit_scaling(tasks.features, tasks.mean, tasks.pooled_covariance, len(tasks.units.unique()))
        self._refit_uncertainty()

    def _refit_uncertainty(self) -> None:
        data, predictor = self.trainer.datamodule, self.predictor  # type: ignore[attr-defined]
        if isinstance(data, TaskDataModule) and isinstance(predictor, Predictor) and predictor.uncertainty is not None:
            # No other loss has a gradient for it, and DDP would wait for one.
            predictor.uncertainty.requires_grad_(self.loss == "marginal")
            with in_eval_mode(predictor):
                refit_uncertainty(predictor, data.train, data.validation)

    def on_validation_epoch_start(self) -> None:
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            self._refit_uncertainty()

    def forward(self, features: Tensor) -> Advice:
        return predict(self.predictor, features)

    def training_step(self, episodes: Episodes) -> Tensor:
        through = {"estimator": self.estimator} if self.loss == "end_to_end" else {}
        loss = LOSSES[self.loss](self(episodes.features), episodes, **through).mean()
        self.log("train_loss", loss, batch_size=len(episodes))
        return loss

    @torch.no_grad()
    def on_train_batch_end(self, *_: Any) -> None:
        # A step may have taken a learned radius or floor below zero.
        for name in CONSTRAINTS:
            if isinstance(limit := getattr(self.estimator, name, None), nn.Parameter):
                limit.clamp_min_(0)

    def validation_step(self, episodes: Episodes) -> None:
        try:
            advice = self(episodes.features)
            if self._is_marginal:
                loss = marginal_loss(advice, episodes).mean()
            else:
                loss = validation_loss(advice, episodes, self.estimator).mean()
        except torch.linalg.LinAlgError:
            # Training has diverged to a singular covariance. This stops it, and the best weights so far remain.
            loss = torch.full((), torch.inf, device=self.device)
        self.log("val_loss", loss, batch_size=len(episodes), prog_bar=True, sync_dist=True)

    @property
    def _n_steps(self) -> int:
        steps = self.trainer.estimated_stepping_batches
        return int(steps) if 0 < steps < _ENDLESS else _ENDLESS

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        optimizer = torch.optim.AdamW(self.parameters(), self.learning_rate, weight_decay=self.weight_decay)
        # The ℓ1 loss never flattens, so only a falling rate lets it settle.
        schedule = CosineAnnealingLR(optimizer, self._n_steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_start(self) -> None:
        """A checkpoint brings the schedule of the run that wrote it. Move to that of a run with this one's end."""
        schedule = self.lr_schedulers()
        if self.global_step and isinstance(schedule, CosineAnnealingLR) and schedule.T_max != self._n_steps:
            schedule.T_max = self._n_steps
            share = (1 + math.cos(math.pi * schedule.last_epoch / schedule.T_max)) / 2
            for group, rate in zip(schedule.optimizer.param_groups, schedule.base_lrs, strict=True):
                group["lr"] = share * rate
