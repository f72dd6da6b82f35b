"""A second device for a machine that has none: CPU tensors that claim to be on MPS, and fail where real ones would."""

import contextlib

import pytest
import torch
from mps_kernels import lacking
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.weak import WeakIdKeyDictionary

from torch_gaussadv.common.tensors import copy_to_device

DEVICE = torch.device("mps")
_CPU = torch.device("cpu")
_INDEXING = {"__getitem__", "__setitem__", "index_put", "index_put_"}
_MAY_MIX = {"copy_", "expand_as", "view_as", "reshape_as", "_has_compatible_shallow_copy_type", "__set__"}
_NEED_THE_CPU = {"numpy", "__array__"}
_HAVE_KERNELS = set()


def _is_device(value):
    return isinstance(value, str | torch.device) and str(value).startswith(DEVICE.type)


def _tensors_in(values):
    """As pytree would find them, which is too slow to run on every operation."""
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors_in(value)
        elif isinstance(value, dict):
            yield from _tensors_in(value.values())


class Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.elsewhere = _is_device(device)

    @property
    def device(self):
        return DEVICE if self.elsewhere else _CPU


class Kernels(TorchDispatchMode):
    """Sees the operators that a torch function comes down to."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.name().removeprefix("aten::")
        assert name not in lacking(), f"{name} has no kernel on the second device"
        return func(*args, **(kwargs or {}))


def _with_kernels_checked(func, args, kwargs):
    """Looking is slow, so each way of calling a function is looked at until it has passed once."""
    way = (func, *map(type, args), *kwargs)
    with contextlib.nullcontext() if way in _HAVE_KERNELS else Kernels():
        result = func(*args, **kwargs)
    _HAVE_KERNELS.add(way)
    return result


class SecondDevice(TorchFunctionMode):
    """Raises on an operation that mixes devices, makes float64 on the second one, or that MPS lacks."""

    def __init__(self):
        super().__init__()
        self.placed = WeakIdKeyDictionary()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        name = getattr(func, "__name__", "")
        tensors = list(_tensors_in([*args, *kwargs.values()]))
        there = any(x in self.placed for x in tensors)
        if name == "__get__" and func.__self__ is torch.Tensor.device:
            return DEVICE if there else _CPU
        if name in ("_parse_to", "device"):
            return func(*args, **kwargs)
        if name in ("to", "cpu"):
            result, there = self._move(func, args, kwargs)
        else:
            if kwargs.get("device") is not None:
                there = _is_device(kwargs["device"])
                kwargs["device"] = _CPU
            else:
                self._check(name, args, tensors, there)
            if kwargs.get("generator") is not None:
                assert _is_device(kwargs["generator"].device) == there, f"{name} got a generator of another device"
            result = _with_kernels_checked(func, args, kwargs) if there else func(*args, **kwargs)
            if name in _MAY_MIX:
                there = args[0] in self.placed
            elif name == "as_tensor" and tensors and result is tensors[0] and there != (result in self.placed):
                result = result.clone()
        if there:
            for x in _tensors_in([result]):
                assert x.dtype != torch.float64, f"{name} made float64 on a device that has none"
                self.placed[x] = True
        return result

    def _move(self, func, args, kwargs):
        source, *options = args
        was_there = source in self.placed
        there = was_there and func.__name__ != "cpu"
        for option in (*options, kwargs.get("device")):
            if isinstance(option, torch.Tensor):
                there = option in self.placed
            elif isinstance(option, str | torch.device):
                there = _is_device(option)
        options = [_CPU if _is_device(option) else option for option in options]
        result = func(source, *options, **{key: _CPU if _is_device(value) else value for key, value in kwargs.items()})
        return result.clone() if result is source and there != was_there else result, there

    def _check(self, name, args, tensors, there):
        if not there or name in _MAY_MIX:
            return
        assert name not in _NEED_THE_CPU, f"{name} does not run on the second device"
        # As on a real accelerator, single numbers and indices may stay on the CPU.
        behind = [x for x in tensors if x not in self.placed and x.ndim]
        if name in _INDEXING and args[0] in self.placed:
            behind = [x for x in behind if x.is_floating_point()]
        assert not behind, f"{name} mixes devices"


@contextlib.contextmanager
def second_device():
    # Only the simulation that made a tensor knows where it is.
    copy_to_device.cache_clear()
    with pytest.MonkeyPatch.context() as patch, SecondDevice():
        patch.setattr(torch, "Generator", Generator)
        yield DEVICE
    copy_to_device.cache_clear()
