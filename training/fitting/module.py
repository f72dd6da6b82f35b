"""The LightningModule that trains any predictor."""

import lightning
import torch
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor, nn

from torch_gaussadv.advice import Advice
from torch_gaussadv.common.checks import require_choice
from torch_gaussadv.predictors import Predictor, predict

from ..tasks.episodes import Episodes
from ..tasks.groups import Groups
from .losses import DEFAULT_LOSS, LOSSES, validation_loss

# The length of the schedule where the run has no set end.
_ENDLESS = 10**9


class AdviceModule(lightning.LightningModule):
    """Train a ``predictor``: any module from features (..., p) to ``Advice``.

    Whatever the loss, ``val_loss`` is what matters in use: the negative log-likelihood of held-out tasks after
    TestAndOptimize has corrected the advice with a few samples, plus 2% of that of the advice itself.

    Args:
        loss: ``"l1"``, ``"likelihood"`` or ``"end_to_end"``.
        weight_decay: of AdamW; it draws the built-in predictors toward the pooled answer.
    """

    def __init__(
        self, predictor: nn.Module, loss: str = DEFAULT_LOSS, learning_rate: float = 0.01, weight_decay: float = 0.01
    ) -> None:
        super().__init__()
        require_choice(loss, tuple(LOSSES), "loss")
        self.save_hyperparameters(ignore=["predictor"], logger=False)
        self.predictor, self.loss = predictor, loss
        self.learning_rate, self.weight_decay = learning_rate, weight_decay

    def setup(self, stage: str) -> None:
        tasks = getattr(getattr(self.trainer, "datamodule", None), "train", None)
        for module in self.predictor.modules():
            if stage == "fit" and isinstance(module, Predictor) and not module.scaled and tasks is not None:
                units = len(tasks.units.unique()) if isinstance(tasks, Groups) else None
                module.fit_scaling(tasks.features, tasks.mean, tasks.covariance, units)

    def forward(self, features: Tensor) -> Advice:
        return predict(self.predictor, features)

    def training_step(self, episodes: Episodes) -> Tensor:
        loss = LOSSES[self.loss](self(episodes.features), episodes).mean()
        self.log("train_loss", loss, batch_size=len(episodes))
        return loss

    def validation_step(self, episodes: Episodes) -> None:
        loss = validation_loss(self(episodes.features), episodes).mean()
        self.log("val_loss", loss, batch_size=len(episodes), prog_bar=True, sync_dist=True)

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        optimizer = torch.optim.AdamW(self.parameters(), self.learning_rate, weight_decay=self.weight_decay)
        # The ℓ1 loss never flattens, so only a falling rate lets it settle.
        steps = self.trainer.estimated_stepping_batches
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(
            optimizer, int(steps) if 0 < steps < _ENDLESS else _ENDLESS
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
