"""For modules whose buffers, in number and in size, depend on what was fitted."""

import json
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from .labels import Labels

_NAMES = "names"


def own_buffers(module: nn.Module) -> dict[str, Tensor]:
    return dict(module.named_buffers(recurse=False, remove_duplicate=False))


def replace_buffers(module: nn.Module, tensors: Mapping[str, Tensor]) -> None:
    for name in own_buffers(module):
        delattr(module, name)
    for name, tensor in tensors.items():
        module.register_buffer(name, tensor)


def columns_as_buffer(columns: Labels | None) -> dict[str, Tensor]:
    """As bytes, so that a state_dict keeps them."""
    if columns is None:
        return {}
    return {_NAMES: torch.tensor(list(json.dumps(columns).encode()), dtype=torch.uint8, device="cpu")}


def buffered_columns(module: nn.Module) -> Labels | None:
    return tuple(json.loads(bytes(module.get_buffer(_NAMES).byte().tolist()))) if hasattr(module, _NAMES) else None
