"""An average of predictors that is drawn toward the pooled answer and says how far to trust it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_gaussadv.advice import Advice, Trust, TrustedAdvice


def mix(pooled: Advice, learned: Advice, reliance: Tensor) -> Advice:
    """Go the share ``reliance[0]`` from the pooled mean to the learned one, and ``reliance[1]`` for the covariance."""
    mean = pooled.mean + reliance[0] * (learned.mean - pooled.mean)
    if pooled.covariance is None or learned.covariance is None:
        return Advice(mean)
    return Advice(mean, (1 - reliance[1]) * pooled.covariance + reliance[1] * learned.covariance)


class Ensemble(nn.Module):
    """``training.cross_fit`` builds one and sets its buffers on held-out groups.

    Attributes:
        reliance: (2,), as in ``mix``.
        trust: (3,), the entries of the ``Trust`` that its advice carries; NaN for none.
    """

    reliance: Tensor
    trust: Tensor

    def __init__(self, members: Sequence[nn.Module], pooled: nn.Module) -> None:
        super().__init__()
        self.members, self.pooled = nn.ModuleList(members), pooled
        self.register_buffer("reliance", torch.ones(2))
        self.register_buffer("trust", torch.full((3,), torch.nan))

    def forward(self, features: Any) -> TrustedAdvice:
        pooled, answers = self.pooled(features), [member(features) for member in self.members]
        parts = (None if column[0] is None else torch.stack(column).mean(0) for column in zip(*answers, strict=True))
        advice = mix(pooled, Advice(*parts), self.reliance) if answers else pooled  # type: ignore[arg-type]
        return TrustedAdvice(advice[0], advice[1], None if self.trust.isnan().any() else Trust(*self.trust))
