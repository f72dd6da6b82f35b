"""Train an encoder of rows and a predictor of advice through ``FewShotClassifier``, in Lightning.

Each episode has five new classes. A class has a description, from which its mean can be predicted, and its rows are
hidden in much larger noise that all classes share.
"""

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torch_gaussadv import FewShotClassifier

CLASSES, SHOTS, QUERIES = 5, 2, 6
DESCRIPTION, COLUMNS, ENCODED = 6, 32, 8
LABELS, TRUTH = (torch.arange(CLASSES).repeat_interleave(n) for n in (SHOTS, QUERIES))

torch.manual_seed(0)
SIGNAL, NOISE = torch.randn(DESCRIPTION, COLUMNS), 3 * torch.randn(16, COLUMNS)


def episodes(count: int) -> TensorDataset:
    descriptions = torch.randn(count, CLASSES, DESCRIPTION)
    means = (descriptions + 0.5 * torch.randn_like(descriptions)) @ SIGNAL

    def rows(labels: Tensor) -> Tensor:
        return means[:, labels] + torch.randn(count, len(labels), 16) @ NOISE + torch.randn(count, len(labels), COLUMNS)

    return TensorDataset(rows(LABELS), rows(TRUTH), descriptions)


class Learner(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = nn.Linear(COLUMNS, ENCODED)
        self.predictor = nn.Linear(DESCRIPTION, ENCODED)
        self.classifier = FewShotClassifier()

    def forward(self, rows: Tensor, queries: Tensor, descriptions: Tensor) -> Tensor:
        return self.classifier(self.encoder(rows), LABELS, self.encoder(queries), self.predictor(descriptions))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        logits = self(*batch)
        return nn.functional.cross_entropy(logits.mT, TRUTH.to(self.device).expand(len(logits), -1))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.02)


@torch.no_grad()
def accuracy(model: Learner, test: TensorDataset) -> float:
    return float((model(*test.tensors).argmax(-1) == TRUTH).float().mean())


model, test = Learner(), episodes(200)
before = accuracy(model, test)
quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
lightning.Trainer(max_epochs=1, **quiet).fit(model, DataLoader(episodes(1600), batch_size=16))
print(f"Accuracy on new classes: {before:.2f} before training, {accuracy(model, test):.2f} after.")
