"""Conversion to tensors, and the precision in which the library works."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

P = ParamSpec("P")
R = TypeVar("R")


def as_tensor(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """Read a tensor, array, data frame or nested list of real numbers, keeping its dtype."""
    if not isinstance(value, Tensor):
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries; drop or fill them first")
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{name} must be a tensor or an array of numbers, not {type(value).__name__}")
        # torch shares memory only with writable arrays in native byte order with positive strides.
        value = torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
    if value.is_complex():
        raise TypeError(f"{name} must be real, not {value.dtype}")
    return value if device is None else value.to(device)


def result_dtype(x: Tensor) -> torch.dtype:
    """Half precision cannot hold a positive definite matrix reliably, so results have at least float32."""
    return torch.promote_types(x.dtype if x.is_floating_point() else torch.get_default_dtype(), torch.float32)


def wide_dtype(device: torch.device) -> torch.dtype:
    """The widest float of the device."""
    return torch.float32 if device.type == "mps" else torch.float64


def wide(x: Tensor) -> Tensor:
    return x.to(wide_dtype(x.device))


def exact(x: Tensor) -> Tensor:
    """A float64 copy without gradient for certificates, on the CPU where the device has no float64."""
    x = x.detach()
    return (x.cpu() if x.device.type == "mps" else x).double()


def constant(values: Any, like: Tensor) -> Tensor:
    return torch.as_tensor(values, dtype=like.dtype, device=like.device)


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Run outside autocast, and eagerly under ``torch.compile``: checks and solvers branch on the data."""

    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        with contextlib.ExitStack() as stack:
            for device in ("cpu", "cuda", "mps", "xpu"):
                if torch.is_autocast_enabled(device):
                    stack.enter_context(torch.autocast(device, enabled=False))
            return function(*args, **kwargs)

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        # Asking first spares eager users the import of the compiler.
        return (torch.compiler.disable(run) if torch.compiler.is_compiling() else run)(*args, **kwargs)

    return wrapper
