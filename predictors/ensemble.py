"""An average of predictors that is drawn toward a regression or the pooled answer, and says how wrong it may be."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_gaussadv.advice import Advice, Trust, TrustedAdvice, advised_uncertainty
from torch_gaussadv.common.tensors import as_tensor
from torch_gaussadv.effects.calibration import Calibration
from torch_gaussadv.gaussians.low_rank import LowRank, join_factors, mixed

from .calling import predict
from .networks import Predictor


def _between(first: Any, second: Any, share: Tensor) -> Any:
    if isinstance(first, LowRank) and share == 0:
        # Unused factors would add to the rank, and so to the time of every later step.
        return first
    if isinstance(first, LowRank) and isinstance(second, LowRank):
        return mixed(first, second.to(first.dtype), share.to(first.device, first.dtype))
    return (1 - share) * first + share * second


def mix(pooled: Advice, learned: Advice, reliance: Tensor) -> TrustedAdvice:
    """Go from the pooled advice toward the learned one, by one share for the mean and one for the covariance.

    The uncertainty goes with the mean. Where only one of the two states any, it serves for both.
    """
    on_mean, on_covariance = reliance
    mean, covariance = pooled.mean + on_mean * (learned.mean - pooled.mean), None
    if pooled.covariance is not None and learned.covariance is not None:
        covariance = _between(pooled.covariance, learned.covariance, on_covariance)
    uncertainty, other = (advised_uncertainty(x, x.mean) for x in (pooled, learned))
    if other is not None and on_mean > 0:
        uncertainty = other if uncertainty is None or on_mean == 1 else _between(uncertainty, other, on_mean)
    return TrustedAdvice(mean, covariance, uncertainty=uncertainty)


def _average_matrix(matrices: Sequence[Any]) -> Any:
    if any(x is None for x in matrices):
        return None
    if not all(isinstance(x, LowRank) for x in matrices):
        return torch.stack(list(matrices)).mean(0)
    factor = join_factors(*(x.factor for x in matrices)) / math.sqrt(len(matrices))
    return LowRank(factor, torch.stack([x.noise for x in matrices]).mean(0))


def _average(answers: Sequence[Advice]) -> Advice:
    means, covariances = zip(*answers, strict=True)
    uncertainty = _average_matrix([advised_uncertainty(x, mean) for x, mean in zip(answers, means, strict=True)])
    return TrustedAdvice(torch.stack(means).mean(0), _average_matrix(covariances), uncertainty=uncertainty)


class Ensemble(nn.Module):
    """``training.cross_fit`` builds one and sets its buffers on held-out groups.

    Where neither the regression nor the members state an uncertainty, the advice carries that of ``pooled``, if any.

    Attributes:
        regression: if there is one, it stands in for the ``pooled`` answer.
        reliance: (2,), how far to go from there toward the members' average, as in ``mix``.
        trust: (3,), the entries of the ``Trust`` that its advice carries; NaN for none.
        calibration: what is known of how that advice errs, if anything.
    """

    reliance: Tensor
    trust: Tensor

    def __init__(
        self,
        members: Sequence[nn.Module],
        pooled: nn.Module,
        calibration: Calibration | None = None,
        regression: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)
        self.pooled = pooled
        self.calibration = calibration
        self.regression = regression
        self.register_buffer("reliance", torch.ones(2))
        self.register_buffer("trust", torch.full((3,), torch.nan))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # Earlier releases lacked these.
        for name in ("calibration", "regression"):
            if not hasattr(self, name):
                setattr(self, name, None)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        """Have a regression if the ensemble that is loaded had one."""
        stored = f"{prefix}regression."
        first = next(iter(self.members), None)
        if not any(name.startswith(stored) for name in state_dict):
            self.regression = None
        elif self.regression is None and isinstance(first, Predictor):
            loadings = state_dict.get(f"{stored}head.loadings")
            head = {"covariance": "full"} if loadings is None else {"covariance": "low_rank", "rank": loadings.shape[1]}
            self.regression = first.with_head(**head).to(first.centre.device, state_dict[f"{stored}centre"].dtype)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def forward(self, features: Any) -> TrustedAdvice:
        advice = (self.pooled if self.regression is None else self.regression)(features)
        if self.members:
            features = as_tensor(features, "features")
            learned = _average([predict(member, features) for member in self.members])
            advice = mix(advice, learned, self.reliance)
        trust = None if self.trust.isnan().any() else Trust(*self.trust)
        uncertainty = getattr(advice, "uncertainty", None)
        if uncertainty is None and getattr(self.pooled, "uncertainty", None) is not None:
            uncertainty = self.pooled(features).uncertainty
        advice = TrustedAdvice(advice.mean, advice.covariance, trust, uncertainty=uncertainty)
        return advice if self.calibration is None else self.calibration.of_prediction(advice)
