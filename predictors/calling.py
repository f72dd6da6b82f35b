"""Calling any predictor, built in or a user's own."""

import torch
from torch import Tensor, nn

from torch_gaussadv.advice import Advice

from .networks import Predictor


def predict(predictor: nn.Module, features: Tensor) -> Advice:
    """Call a predictor with the features on its device, and in its dtype unless it scales them itself."""
    reference = next(iter([*predictor.parameters(), *predictor.buffers()]), features)
    own_scaling = any(isinstance(module, Predictor) for module in (predictor, getattr(predictor, "pooled", None)))
    if not own_scaling or reference.device.type == "mps":
        features = features.to(reference.dtype if reference.is_floating_point() else torch.get_default_dtype())
    return predictor(features.to(reference.device))
