"""Conversion, precision and checks that every entry point shares."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

P = ParamSpec("P")
R = TypeVar("R")

MAX_COVARIANCE_DIM = 4096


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


def first_index(mask: Tensor) -> tuple[int, ...]:
    return tuple(mask.nonzero()[0].tolist())


def batch_place(mask: Tensor) -> str:
    """Name the first problem that ``mask`` marks, for a message."""
    return f" at batch index {first_index(mask)}" if mask.ndim else ""


def require(ok: Tensor, message: str) -> None:
    """Raise ``ValueError`` unless ``ok`` holds for every problem. ``{}`` in the message stands for the place."""
    if not ok.all():
        raise ValueError(message.format(batch_place(~ok)))


def require_finite(x: Tensor, name: str) -> None:
    # A sum is one pass without a mask; only a failure pays for the search.
    if x.detach().sum().isfinite():
        return
    bad = ~x.isfinite()
    if bad.any():
        index = first_index(bad)
        raise ValueError(f"{name} must be finite, but holds {'NaN' if x[index].isnan() else 'inf'} at index {index}")


def require_probability(value: float, name: str) -> None:
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value}")


def require_choice(value: str, choices: tuple[str, ...], name: str) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def require_covariance_dim(dim: int) -> None:
    if dim > MAX_COVARIANCE_DIM:
        raise ValueError(
            f"a covariance of dimension {dim:,} is past the limit of {MAX_COVARIANCE_DIM:,}. Rows must be samples and "
            "columns coordinates; for the mean alone use TestAndOptimizeMean, or Moments with scatter=False"
        )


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
