"""Which device to work on. Nothing here starts CUDA, after which a process could no longer fork its workers."""

import itertools
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .private import pytree
from .tensors import working_dtype

T = TypeVar("T")
Device = str | torch.device
CPU = torch.device("cpu")
_ACCELERATORS = ("cuda", "mps", "xpu")


def _count(kind: str) -> int:
    module = getattr(torch, kind, None)
    return module.device_count() if hasattr(module, "device_count") else 0  # type: ignore[union-attr]


def read_device(name: Device) -> torch.device:
    """The device of that name, if it exists here; ``"auto"`` is the accelerator if there is one."""
    if name == "auto":
        return torch.device(next(filter(_count, _ACCELERATORS), "cpu"))
    try:
        device = torch.device(name)
    except RuntimeError:
        raise ValueError(f"device {name!r} is not available: give cpu, cuda, cuda:1, mps or auto") from None
    if device.type != "cpu" and (device.index or 0) >= (count := _count(device.type)):
        raise ValueError(f"device {str(name)!r} is not available: torch finds {count} device(s) of that type here")
    return device


def choose_device(name: Device | None, *inputs: Any) -> torch.device:
    """The device of that name, or else the first accelerator that holds a tensor or a module among the ``inputs``."""
    if name is not None:
        return read_device(name)
    for leaf in pytree.tree_leaves(inputs):
        tensors = itertools.chain(leaf.parameters(), leaf.buffers()) if isinstance(leaf, nn.Module) else [leaf]
        if found := next((x.device for x in tensors if isinstance(x, Tensor) and not x.is_cpu), None):
            return found
    return CPU


def with_float64(device: torch.device) -> torch.device:
    """For work that needs it: the ``device``, or the CPU if that has none."""
    return device if working_dtype(device) == torch.float64 else CPU


def on_device(tree: T, device: torch.device) -> T:
    """With every tensor moved. One that is there already is not rebuilt, and so keeps the factors it has found."""
    if all(x.device == device for x in pytree.tree_leaves(tree) if isinstance(x, Tensor)):
        return tree
    return pytree.tree_map_only(Tensor, lambda x: x.to(device), tree)
