"""Any module that returns Advice can be trained with Lightning and measured."""

import lightning
import torch
from torch import Tensor, nn

from torch_gaussadv import Advice
from torch_gaussadv.training import AdviceModule, FamilyDataModule, SyntheticFamily, evaluate


class MyPredictor(nn.Module):
    def __init__(self, n_features: int, dim: int) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(n_features, 64), nn.Tanh(), nn.Linear(64, dim))

    def forward(self, features: Tensor) -> Advice:
        return Advice(self.network(features))


torch.manual_seed(0)
family = SyntheticFamily("mean", dim=100)
predictor = MyPredictor(6, 100)
trainer = lightning.Trainer(max_epochs=30, devices=1, logger=False, enable_checkpointing=False)
trainer.fit(AdviceModule(predictor), datamodule=FamilyDataModule(family))

curves = evaluate(predictor, family.sample(128))
print(
    f"samples for total variation 0.1: {curves.samples_needed(0.1)} with advice, "
    f"{curves.samples_needed(0.1, advised=False)} without"
)
