"""An average of predictors that is drawn toward the pooled answer and says how far to trust it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_gaussadv.advice import Advice, Trust, TrustedAdvice


def mix(pooled: Advice, learned: Advice, reliance: Tensor) -> Advice:
    """Go from the pooled advice toward the learned one, by one share for the mean and one for the covariance."""
    on_mean, on_covariance = reliance
    mean = pooled.mean + on_mean * (learned.mean - pooled.mean)
    if pooled.covariance is None or learned.covariance is None:
        return Advice(mean)
    return Advice(mean, (1 - on_covariance) * pooled.covariance + on_covariance * learned.covariance)


def _average(answers: Sequence[Advice]) -> Advice:
    covariances = [answer.covariance for answer in answers if answer.covariance is not None]
    mean = torch.stack([answer.mean for answer in answers]).mean(0)
    return Advice(mean, torch.stack(covariances).mean(0) if covariances else None)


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
        self.members = nn.ModuleList(members)
        self.pooled = pooled
        self.register_buffer("reliance", torch.ones(2))
        self.register_buffer("trust", torch.full((3,), torch.nan))

    def forward(self, features: Any) -> TrustedAdvice:
        advice = self.pooled(features)
        if self.members:
            advice = mix(advice, _average([Advice(*member(features)) for member in self.members]), self.reliance)
        trust = None if self.trust.isnan().any() else Trust(*self.trust)
        return TrustedAdvice(advice.mean, advice.covariance, trust=trust)
