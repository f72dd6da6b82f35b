"""Conversion to tensors, and the precision in which the library works."""

import contextlib
import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .labels import Labels, column_labels, find_order, is_labelled, reorder, row_labels
from .private import pytree
from .tracing import is_recorded

P = ParamSpec("P")
R = TypeVar("R")

# A CPU is fastest on temporaries that stay in its cache and that the allocator reuses. An accelerator wants them large.
_CPU_CHUNK_NUMBERS = 2**19
_ACCELERATOR_CHUNK_NUMBERS = 2**25
_ALL_PROBLEMS = 2**40
_KEPT_CONSTANTS = 512


def _is_plain(items: Sequence[Any]) -> bool:
    """Whether NumPy can read a nested list as it is."""
    if items and isinstance(items[0], list | tuple):
        return all(isinstance(item, list | tuple) and _is_plain(item) for item in items)
    return not any(
        isinstance(item, list | tuple) or np.ma.isMaskedArray(item) or column_labels(item) is not None for item in items
    )


def _as_array(value: Any, name: str) -> np.ndarray:
    """Masked and NA entries become NaN, and the labelled items of a list are put in the first one's order."""
    if np.ma.isMaskedArray(value):
        return np.where(value.mask, np.nan, value.data) if np.ma.is_masked(value) else np.asarray(value)
    if is_labelled(value):
        return _frame_values(value)
    if isinstance(value, list | tuple) and not _is_plain(value):
        columns = column_labels(value)
        orders = [find_order(column_labels(item), columns, f"an item of {name}") for item in value]
        arrays = [_as_array(item, name) for item in value]
        return np.array([x if order is None else x[..., order] for x, order in zip(arrays, orders, strict=True)])
    return np.asarray(value)


def _frame_values(frame: Any) -> np.ndarray:
    array = np.asarray(frame)
    if array.dtype.kind != "O":
        return array
    # Nullable dtypes, and a mix of numbers and booleans, come out as objects. So does text, which stays an error.
    frame = frame.infer_objects()
    dtypes = list(frame.dtypes) if frame.ndim == 2 else [frame.dtype]
    if any(dtype.kind not in "biuf" for dtype in dtypes):
        return array
    single = all(dtype.kind == "f" and dtype.itemsize == np.float32().itemsize for dtype in dtypes)
    return frame.to_numpy(dtype=np.float32 if single else np.float64, na_value=np.nan)


def as_tensor(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """Read a tensor, array, data frame or nested list of real numbers, keeping its dtype."""
    if isinstance(value, torch.masked.MaskedTensor):
        value = value.to_tensor(math.nan)
    if isinstance(value, list | tuple) and value and all(type(item) is Tensor for item in value):
        value = torch.stack(value) if len({item.shape for item in value}) == 1 else value
    if not isinstance(value, Tensor):
        array = _as_array(value, name)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{name} must be a tensor or an array of numbers, not {type(value).__name__}")
        # torch shares memory only with writable arrays in native byte order with positive strides.
        value = torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
    if value.is_nested:
        raise TypeError(f"{name} is a nested tensor. Pass the list that its unbind() gives")
    if value.layout != torch.strided:
        value = value.to_dense()
    if value.is_complex():
        raise TypeError(f"{name} must be real, not {value.dtype}")
    return value if device is None else place(value, device)


def as_table(value: Any, name: str) -> tuple[Tensor, Tensor | None]:
    """``as_tensor``, but a list of tables may differ in length.

    Those are padded with NaN, and come with their lengths.
    """
    if not (isinstance(value, list | tuple) and value and hasattr(value[0], "__len__") and _is_ragged(value)):
        return as_tensor(value, name), None
    groups = [as_tensor(item, name) for item in value]
    if any(group.ndim != 2 or group.shape[1:] != groups[0].shape[1:] for group in groups):
        shapes = list(dict.fromkeys(tuple(group.shape) for group in groups))
        raise ValueError(f"the items of {name} may differ only in their number of rows, but have shapes {shapes[:4]}")
    orders = (find_order(column_labels(item), column_labels(value), f"an item of {name}") for item in value)
    groups = list(map(reorder, groups, orders))
    dtype = functools.reduce(torch.promote_types, map(result_dtype, groups))
    padded = pad_sequence([group.to(dtype) for group in groups], batch_first=True, padding_value=math.nan)
    return padded, torch.tensor([len(group) for group in groups], device=padded.device)


def _is_ragged(items: Sequence[Any]) -> bool:
    return getattr(items[0], "ndim", 1) > 0 and len({len(item) for item in items if hasattr(item, "__len__")}) > 1


def are_integers(features: Tensor) -> bool:
    return not (features.is_floating_point() or features.dtype == torch.bool)


def result_dtype(x: Tensor) -> torch.dtype:
    """Half precision cannot hold a positive definite matrix reliably, so results have at least float32."""
    dtype = x.dtype if x.is_floating_point() else torch.get_default_dtype()
    return dtype if dtype == torch.float64 else torch.float32


def working_dtype(device: torch.device) -> torch.dtype:
    """The widest float of the device."""
    return torch.float32 if device.type == "mps" else torch.float64


def place(x: Tensor, device: torch.device | str) -> Tensor:
    """``x.to(device)``, narrowing float64 where the device has none."""
    return (x.to(working_dtype(torch.device(device))) if x.dtype == torch.float64 else x).to(device)


def precise(x: Tensor) -> Tensor:
    """In the working precision."""
    return x.to(working_dtype(x.device))


def exact(x: Tensor) -> Tensor:
    """A float64 copy without gradient for certificates, on the CPU where the device has no float64."""
    x = x.detach()
    return (x.cpu() if x.device.type == "mps" else x).double()


def portable(function: Callable[..., R], x: Tensor, *others: Any, **options: Any) -> R:
    """Call a torch function for which MPS has no kernel in some supported release. There it runs on the CPU."""
    if x.device.type != "mps":
        return function(x, *others, **options)
    result = function(*pytree.tree_map_only(Tensor, Tensor.cpu, (x, *others)), **options)
    return pytree.tree_map(lambda part: part.to(x.device), result)


def constant(values: Any, like: Tensor) -> Tensor:
    """Numbers that do not depend on the data. A copy from the host waits for the device, so each is made only once."""
    if isinstance(values, Tensor) or like.device.type == "cpu" or is_recorded():
        return torch.as_tensor(values, dtype=like.dtype, device=like.device)
    array = np.asarray(values, dtype=float)
    return copy_to_device(array.tobytes(), array.shape, like.dtype, like.device)


@functools.lru_cache(maxsize=_KEPT_CONSTANTS)
@torch.inference_mode(False)
def copy_to_device(content: bytes, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(np.frombuffer(content).reshape(shape), dtype=dtype, device=device)


def without_autocast(function: Callable[P, R]) -> Callable[P, R]:
    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        with contextlib.ExitStack() as stack:
            for device in ("cpu", "cuda", "mps", "xpu"):
                if torch.is_autocast_enabled(device):
                    stack.enter_context(torch.autocast(device, enabled=False))
            return function(*args, **kwargs)

    return run


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Run outside autocast, and eagerly under ``torch.compile``: checks and solvers branch on the data."""
    run = without_autocast(function)

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        # Asked first, so that eager use does not import the compiler.
        return (torch.compiler.disable(run) if torch.compiler.is_compiling() else run)(*args, **kwargs)

    return wrapper


def compact(x: Tensor, event_axes: int = 0) -> Tensor:
    """Undo ``expand`` on all but the last ``event_axes``, so that what a batch shares is worked on once."""
    leading = x.ndim - event_axes
    index = tuple(slice(0, 1) if stride == 0 else slice(None) for stride in x.stride()[:leading])
    return x[index] if 0 in x.stride()[:leading] else x


def take_rows(x: Tensor, index: Tensor) -> Tensor:
    """Those of ``x`` (..., n, k) at ``index`` (..., m). Unlike ``take_along_dim``, it ties no graph to a batch size."""
    batch = torch.broadcast_shapes(x.shape[:-2], index.shape[:-1])
    return x.expand(*batch, -1, -1).gather(-2, index[..., None].expand(*batch, -1, x.shape[-1]))


def as_matrix(value: Any, name: str) -> Tensor:
    """``as_tensor`` for (..., d, d), with labelled rows put in the order of the labelled columns."""
    if isinstance(value, list | tuple) and value and row_labels(value[0]) is not None:
        orders = (find_order(column_labels(item), column_labels(value), f"an item of {name}") for item in value)
        return torch.stack([reorder(as_matrix(x, name), order, 2) for x, order in zip(value, orders, strict=True)])
    matrix = as_tensor(value, name)
    order = find_order(row_labels(value), column_labels(value), f"the index of {name}")
    return matrix if order is None else matrix[..., order, :]


def read_aligned(value: Any, name: str, columns: Labels | None, event_axes: int = 1) -> Tensor:
    """A vector or a matrix over the coordinates, in the order of ``columns`` if both have labels."""
    tensor = as_matrix(value, name) if event_axes == 2 else as_tensor(value, name)
    return reorder(tensor, find_order(column_labels(value), columns, name), event_axes)


def own_copy(value: Any) -> Any:
    """A copy of a tensor or an array, through which gradients still flow. Broadcast axes stay so."""
    return compact(value).clone().expand(value.shape) if isinstance(value, Tensor) else copy.deepcopy(value)


def chunk_size(device: torch.device, numbers_each: int) -> int:
    """How many problems to work on at once, if each needs temporaries of that many numbers.

    A graph takes them all, since it would hold its operators once for each piece.
    """
    if is_recorded():
        return _ALL_PROBLEMS
    budget = _CPU_CHUNK_NUMBERS if device.type == "cpu" else _ACCELERATOR_CHUNK_NUMBERS
    return max(budget // max(numbers_each, 1), 1)
