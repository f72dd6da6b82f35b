"""A scikit-learn regressor as a predictor."""

from typing import Any

import torch
from torch import nn

from torch_gaussadv.advice import Advice
from torch_gaussadv.common.checks import require_finite
from torch_gaussadv.common.tensors import as_tensor


class FittedRegressor(nn.Module):
    """The mean comes from the ``regressor``, on the CPU and without gradients, and the covariance from ``rest``."""

    def __init__(self, regressor: Any, rest: nn.Module) -> None:
        super().__init__()
        self.regressor = regressor
        self.rest = rest

    def forward(self, features: Any) -> Advice:
        like, covariance = self.rest(features)
        rows = as_tensor(features, "features").detach().cpu().double()
        predicted = self.regressor.predict(rows.reshape(-1, rows.shape[-1]).numpy().copy())
        mean = torch.tensor(predicted, dtype=like.dtype, device=like.device).reshape(like.shape)
        require_finite(mean, "the regressor's predictions")
        return Advice(mean, covariance)
