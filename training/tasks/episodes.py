"""The episodes that training and evaluation read."""

from typing import Any

import torch
from torch import Tensor

from torch_gaussadv.advice import Advice, Trust, TrustedAdvice
from torch_gaussadv.common.tensors import place
from torch_gaussadv.moments import Moments


def move(x: Any, device: torch.device | str) -> Any:
    """``x.to(device)``, narrowing float64 where the device has none; ``None`` passes through."""
    if x is None:
        return None
    return place(x, device) if isinstance(x, Tensor) else x.to(device)


def take(advice: Advice, index: Any) -> TrustedAdvice:
    """The advice, and any trust, of the tasks at ``index``."""
    trust = getattr(advice, "trust", None)
    if trust is not None:
        trust = Trust(*(x[index] if isinstance(x, Tensor) and x.ndim else x for x in trust))
    return TrustedAdvice(advice.mean[index], None if advice.covariance is None else advice.covariance[index], trust)


class Episodes:
    """A batch of tasks, each with a few samples to estimate from and a Gaussian to be judged against.

    Attributes:
        kind: what is learned: ``"mean"``, ``"covariance"`` or ``"joint"``.
        features: (T, p).
        support: the few samples.
        target: the truth, or the moments of all of a group's rows.
        query: the truth, or the moments of the group's rows outside the support.
    """

    # No dataclass: Lightning would take one apart and cast the moments to the training precision.
    def __init__(self, kind: str, features: Tensor, support: Moments, target: Advice, query: Advice) -> None:
        self.kind, self.features, self.support, self.target, self.query = kind, features, support, target, query

    def __len__(self) -> int:
        return len(self.features)

    def __getitem__(self, index: Any) -> "Episodes":
        return Episodes(
            self.kind, self.features[index], self.support[index], take(self.target, index), take(self.query, index)
        )

    def to(self, device: torch.device | str, **_: Any) -> "Episodes":
        target, query = (Advice(*(move(x, device) for x in pair)) for pair in (self.target, self.query))
        return Episodes(self.kind, move(self.features, device), self.support.to(device), target, query)
