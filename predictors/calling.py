"""Calling any predictor, built in or a user's own."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torch_gaussadv.advice import Advice
from torch_gaussadv.common.tensors import are_integers

from .networks import Predictor


def has_embedding(network: nn.Module) -> bool:
    return any(isinstance(module, nn.Embedding | nn.EmbeddingBag) for module in network.modules())


def on_integers(predictor: nn.Module, ids: Tensor, numbers: Tensor) -> Any:
    """Only the predictor knows which of the two it wants. If it takes neither, the likelier one's error is raised."""
    likelier, other = (ids, numbers) if has_embedding(predictor) else (numbers, ids)
    try:
        return predictor(likelier)
    except Exception:
        with contextlib.suppress(Exception):
            return predictor(other)
        raise


def predict(predictor: nn.Module, features: Tensor) -> Advice:
    """Call a predictor with the features on its device, and in its dtype unless it scales them itself.

    Integers stay integers for one that has an embedding, or that refuses them as floats.
    """
    reference = next(iter([*predictor.parameters(), *predictor.buffers()]), features)
    dtype = reference.dtype if reference.is_floating_point() else torch.get_default_dtype()
    own_scaling = any(isinstance(module, Predictor) for module in (predictor, getattr(predictor, "pooled", None)))
    # Such a one also takes integers, which an ensemble hands on to its members.
    if own_scaling and (are_integers(features) or (features.is_floating_point() and reference.device.type != "mps")):
        return predictor(features.to(reference.device))
    numbers = features.to(dtype).to(reference.device)
    if are_integers(features):
        return on_integers(predictor, features.long().to(reference.device), numbers)
    return predictor(numbers)


@contextlib.contextmanager
def in_eval_mode(predictor: nn.Module) -> Iterator[nn.Module]:
    """With dropout off, and afterwards in the mode that each of its layers had."""
    modes = {module: module.training for module in predictor.modules()}
    try:
        yield predictor.eval()
    finally:
        for module, training in modes.items():
            module.training = training
