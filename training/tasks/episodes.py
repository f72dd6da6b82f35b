"""Tasks whose truth is known, and the episodes that training and evaluation read."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_gaussadv.advice import Advice, Trust, TrustedAdvice
from torch_gaussadv.common.tensors import wide_dtype
from torch_gaussadv.moments import Moments


def seeded(seed: int, device: torch.device | str = "cpu") -> torch.Generator:
    return torch.Generator(device).manual_seed(seed)


def move(x: Any, device: torch.device | str) -> Any:
    """``x.to(device)``, narrowing float64 where the device has none; ``None`` passes through."""
    if isinstance(x, Tensor) and x.dtype == torch.float64:
        x = x.to(wide_dtype(torch.device(device)))
    return None if x is None else x.to(device)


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
    def truth(self) -> Advice:
        return Advice(self.mean, self.covariance)

    def select(self, index: Any) -> "Tasks":
        return Tasks(self.kind, self.features[index], *take(self.truth, index))

    def to(self, device: torch.device | str) -> "Tasks":
        return Tasks(self.kind, move(self.features, device), move(self.mean, device), move(self.covariance, device))

    def episodes(self, index: Tensor, n: Tensor, generator: torch.Generator) -> Episodes:
        """One episode for each entry of ``index``, with ``n`` (of the same shape) fresh samples."""
        truth = take(self.truth, index)
        return Episodes(self.kind, self.features[index], Moments.simulate(n, *truth, generator=generator), truth, truth)
