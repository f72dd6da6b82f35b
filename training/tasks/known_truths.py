"""Tasks whose truth is known."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_gaussadv.advice import Advice
from torch_gaussadv.common.tensors import place
from torch_gaussadv.data.episodes import Episodes, take
from torch_gaussadv.data.moments import Moments


@dataclass(frozen=True, eq=False)
class Tasks:
    """Gaussians with side features (T, p), means (T, d) and covariances (T, d, d); ``None`` is the identity.

    ``kind`` says what is to be learned: ``"mean"``, ``"covariance"`` or ``"joint"``.
    """

    kind: str
    features: Tensor
    mean: Tensor
    covariance: Tensor | None = None

    def __post_init__(self) -> None:
        if (self.kind == "mean") != (self.covariance is None) or len(self.features) != len(self.mean):
            raise ValueError(
                "tasks need one mean for each row of features, and covariances unless their kind is 'mean'"
            )

    def __len__(self) -> int:
        return len(self.features)

    @property
    def dim(self) -> int:
        return self.mean.shape[-1]

    @property
    def truth(self) -> Advice:
        return Advice(self.mean, self.covariance)

    def select(self, index: Any) -> "Tasks":
        return Tasks(self.kind, self.features[index], *take(self.truth, index))

    def to(self, device: torch.device | str) -> "Tasks":
        return Tasks(self.kind, place(self.features, device), *self.truth.to(device))

    def episodes(self, index: Tensor, n: Tensor, generator: torch.Generator) -> Episodes:
        """One episode for each entry of ``index``, with ``n`` (of the same shape) fresh samples."""
        truth = take(self.truth, index)
        return Episodes(self.kind, self.features[index], Moments.simulate(n, *truth, generator=generator), truth, truth)
