"""A predictor that works on the columns' scales, and advises in the table's own units."""

from typing import Any

from torch import nn

from torch_gaussadv.advice import Advice, TrustedAdvice, advised_uncertainty
from torch_gaussadv.data.scales import Scales
from torch_gaussadv.effects.calibration import Calibration
from torch_gaussadv.gaussians.gaussian import Gaussian
from torch_gaussadv.gaussians.low_rank import low_rank_or_matrix, update


class OnScales(nn.Module):
    """``inner`` advises on the ``scales``. The ``calibration`` is for that advice in the table's own units."""

    def __init__(self, inner: nn.Module, scales: Scales, calibration: Calibration | None = None) -> None:
        super().__init__()
        self.inner = inner
        self.scales = scales
        self.calibration = calibration

    def in_own_units(self, advice: Advice) -> Advice:
        scales = self.scales.to(advice.mean)
        own = scales.in_own_units(Gaussian.of(advice))
        if (uncertainty := advised_uncertainty(advice, advice.mean)) is None:
            return Advice(own.mean, low_rank_or_matrix(own.covariance))
        # By the delta method.
        stretched = update(uncertainty, 1 / scales.slope(own.mean))
        return TrustedAdvice(own.mean, low_rank_or_matrix(own.covariance), uncertainty=stretched)

    def forward(self, features: Any) -> Advice:
        advice = self.in_own_units(self.inner(features))
        if self.calibration is None:
            return advice
        advice = self.calibration.of_prediction(advice)
        return advice._replace(mean=self.scales.to(advice.mean).clip(advice.mean))
