"""Calling any predictor, built in or a user's own."""

import copy

import torch
from torch import Tensor, nn

from torch_gaussadv.advice import Advice

from .networks import Predictor

# The dtypes with which torch looks up an embedding.
INDEX_DTYPES = (torch.int32, torch.int64)


def predict(predictor: nn.Module, features: Tensor) -> Advice:
    """Call a predictor with the features on its device, and in its dtype unless it scales them itself.

    Integers may be ids, so they are passed as they are, and as floats only if the predictor refuses that.
    """
    reference = next(iter([*predictor.parameters(), *predictor.buffers()]), features)
    own_scaling = any(isinstance(module, Predictor) for module in (predictor, getattr(predictor, "pooled", None)))
    dtype = reference.dtype if reference.is_floating_point() else torch.get_default_dtype()
    if features.dtype in INDEX_DTYPES:
        try:
            return predictor(features.to(reference.device))
        except (RuntimeError, TypeError, ValueError):
            return predictor(features.to(reference.device, dtype))
    if not (own_scaling and features.is_floating_point()) or reference.device.type == "mps":
        features = features.to(dtype)
    return predictor(features.to(reference.device))


def in_eval_mode(predictor: nn.Module) -> nn.Module:
    """With dropout off. One that is being trained is copied, so that the caller's stays in its mode."""
    return copy.deepcopy(predictor).eval() if any(module.training for module in predictor.modules()) else predictor
