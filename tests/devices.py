"""A second device for a machine that has none: CPU tensors that claim to be on MPS or CUDA, and fail as those would.

A tensor's place is marked on its storage, so that views, ``.data`` and what autograd saves keep it.
"""

import collections
import contextlib
from types import SimpleNamespace

import pytest
import torch
from mps_kernels import lacking
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torch_gaussadv.common.tensors import copy_to_device

MOST_MATRICES = 4096
MEMORY = 16 * 2**30
_CPU = torch.device("cpu")
_DEVICES = {"mps": torch.device("mps"), "cuda": torch.device("cuda", 0)}
_INDEXING = {"__getitem__", "__setitem__", "index_put", "index_put_"}
_MAY_MIX = {"copy_", "expand_as", "view_as", "reshape_as", "_has_compatible_shallow_copy_type", "__set__"}
_MOVES = {"to", "cpu", "cuda", "type_as"}
_NEED_THE_CPU = {"numpy", "__array__"}
_DECOMPOSITIONS = {"linalg_eigh", "linalg_eigvalsh", "linalg_svd", "linalg_svdvals", "linalg_pinv"}
_PRODUCTS = {"matmul", "__matmul__", "mm", "bmm", "einsum", "linear"}
# From the documentation of torch.use_deterministic_algorithms, less the layers for images. Older releases also
# list kthvalue. They all list cumsum, whose kernel is deterministic now (pytorch/pytorch#190975).
_NONDETERMINISTIC = {"kthvalue", "histc", "put", "put_", "nll_loss", "ctc_loss"}
_HAVE_KERNELS = set()
# The numbers that went into products and decompositions, by whether that was on the device.
_WORK = collections.Counter()


def _is_device(value):
    return isinstance(value, str | torch.device) and torch.device(value).type in _DEVICES


def _tensors_in(values):
    """As pytree would find them, which is too slow to run on every operation."""
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors_in(value)
        elif isinstance(value, dict):
            yield from _tensors_in(value.values())


def _marks(x):
    """Sparse tensors and those of ``torch.func`` have no storage."""
    try:
        return vars(x.untyped_storage())
    except (NotImplementedError, RuntimeError):
        return vars(x)


def _is_there(x):
    return _marks(x).get("is_there", False)


def _put(x, there):
    _marks(x)["is_there"] = there
    return x


def _put_results(result, inputs):
    """An input that is handed back, or a view of one, stays where it was."""
    behind = [_marks(x) for x in inputs if not _is_there(x)]
    for x in _tensors_in([result]):
        if not any(_marks(x) is marks for marks in behind):
            _put(x, True)


def _is_nondeterministic(name, args, kwargs, result):
    if name in ("median", "nanmedian"):
        return isinstance(result, tuple)
    if name == "bincount":
        return len(list(_tensors_in([args, kwargs]))) > 1
    if name.startswith(("scatter_reduce", "index_reduce")):
        return any(isinstance(x, str) and x == "prod" for x in (*args, *kwargs.values()))
    return name in _NONDETERMINISTIC or (name == "cross_entropy" and not args[1].is_floating_point())


class _Kernels(TorchDispatchMode):
    """Sees the operators that a torch function comes down to."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.name().removeprefix("aten::")
        assert name not in lacking(), f"{name} has no kernel on the second device"
        return func(*args, **(kwargs or {}))


class _Gradients(TorchDispatchMode):
    """Follows the backward pass, which calls no torch function."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        inputs = list(_tensors_in([args, kwargs]))
        if any(map(_is_there, inputs)):
            _put_results(result, inputs)
        return result


class SecondDevice(TorchFunctionMode):
    """Raises on an operation that mixes devices, or takes a tensor of the second one to NumPy."""

    def __init__(self, device):
        super().__init__()
        self.device = device

    def run(self, name, func, args, kwargs):
        """A call on the device, with the device's own checks."""
        return func(*args, **kwargs)

    def check_result(self, name, x):
        pass

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        name = getattr(func, "__name__", "")
        tensors = list(_tensors_in([*args, *kwargs.values()]))
        there = any(map(_is_there, tensors))
        if name == "__get__" and there and (answer := self._attribute(func.__self__)) is not None:
            return answer
        if name == "_parse_to" and there:
            return self.device, *func(*args, **kwargs)[1:]
        if name in ("_parse_to", "device", "__get__"):
            return func(*args, **kwargs)
        if func in (torch.Tensor.backward, torch.autograd.backward, torch.autograd.grad):
            with _Gradients():
                return func(*args, **kwargs)
        if name in _MOVES or (name == "as_tensor" and isinstance(args[0], torch.Tensor)):
            return self._move(name, func, args, kwargs)
        if kwargs.get("device") is not None:
            there = _is_device(kwargs["device"])
            kwargs["device"] = _CPU if there else kwargs["device"]
        elif name in ("tensor", "as_tensor") and isinstance(args[0], list | tuple):
            there = False
        elif there:
            self._check_mixing(name, args, tensors)
        if kwargs.get("generator") is not None:
            assert _is_device(kwargs["generator"].device) == there, f"{name} got a generator of another device"
        if name in _PRODUCTS or name.startswith("linalg_"):
            _WORK[there] += sum(x.numel() for x in tensors)
        if not there:
            return func(*args, **kwargs)
        result = self.run(name, func, args, kwargs)
        if name not in _MAY_MIX:
            _put_results(result, tensors)
            for x in filter(_is_there, _tensors_in([result])):
                self.check_result(name, x)
        return result

    def _attribute(self, descriptor):
        name = getattr(descriptor, "__name__", "")
        return {"device": self.device, "is_cpu": False, f"is_{self.device.type}": True}.get(name)

    def _move(self, name, func, args, kwargs):
        source, *options = args
        was_there = _is_there(source)
        there = {"cpu": False, "cuda": True}.get(name, was_there)
        for option in (*options, kwargs.get("device")):
            if isinstance(option, torch.Tensor):
                there = _is_there(option)
            elif isinstance(option, str | torch.device):
                there = _is_device(option)
        options = [_CPU if _is_device(option) else option for option in options]
        kwargs = {key: _CPU if _is_device(value) else value for key, value in kwargs.items()}
        result = source if name == "cuda" else func(source, *options, **kwargs)
        if there != was_there:
            result = result.clone()
            if result.requires_grad:
                result.register_hook(lambda grad: None if grad is None else _put(grad.clone(), was_there))
        if there:
            self.check_result(name, result)
        return _put(result, there)

    def _check_mixing(self, name, args, tensors):
        if name in _MAY_MIX:
            return
        assert name not in _NEED_THE_CPU, f"{name} does not run on the second device"
        # As on a real accelerator, single numbers and indices may stay on the CPU.
        behind = [x for x in tensors if not _is_there(x) and x.ndim]
        if name in _INDEXING and _is_there(args[0]):
            behind = [x for x in behind if x.is_floating_point()]
        assert not behind, f"{name} mixes devices"


class _Mps(SecondDevice):
    """Has no float64, and lacks some kernels."""

    def run(self, name, func, args, kwargs):
        # Looking is slow, so each way of calling a function is looked at until it has passed once.
        way = (func, *map(type, args), *kwargs)
        with contextlib.nullcontext() if way in _HAVE_KERNELS else _Kernels():
            result = func(*args, **kwargs)
        _HAVE_KERNELS.add(way)
        return result

    def check_result(self, name, x):
        assert x.dtype != torch.float64, f"{name} made float64 on a device that has none"


class _Cuda(SecondDevice):
    """Decomposes only so many matrices at once, allows only deterministic algorithms, and may multiply in TF32."""

    def run(self, name, func, args, kwargs):
        if name in _DECOMPOSITIONS:
            count = args[0].shape[:-2].numel()
            assert count <= MOST_MATRICES, f"{name} got {count} matrices at once"
        if name in _PRODUCTS and torch.get_float32_matmul_precision() != "highest":
            args = [_to_tf32(x) for x in args]
        result = func(*args, **kwargs)
        assert not _is_nondeterministic(name, args, kwargs, result), f"{name} is not deterministic on CUDA"
        return result


def _to_tf32(x):
    """Round float32 to 10 bits of mantissa."""
    if not (isinstance(x, torch.Tensor) and x.dtype == torch.float32):
        return x
    rounded = ((x.detach().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)
    return x + (rounded - x.detach())


def _generator_class(second):
    class Generator(torch.Generator):
        def __new__(cls, device="cpu"):
            return super().__new__(cls)

        def __init__(self, device="cpu"):
            self.elsewhere = _is_device(device)

        @property
        def device(self):
            return second if self.elsewhere else _CPU

    return Generator


def _show_a_gpu(patch):
    """As much of a driver as Lightning asks for."""
    patch.setattr(torch.cuda, "device_count", lambda: 1)
    patch.setattr(torch.cuda, "set_device", lambda device: None)
    patch.setattr(torch.cuda, "get_device_properties", lambda device: SimpleNamespace(total_memory=MEMORY))
    # Lightning sets it, and so it is put back afterwards.
    patch.setenv("CUDA_DEVICE_ORDER", "PCI_BUS_ID")


def share_on_device():
    """Of the numbers that went into products and decompositions since the last call, or the simulation's start."""
    share = _WORK[True] / max(_WORK.total(), 1)
    _WORK.clear()
    return share


@contextlib.contextmanager
def second_device(kind="mps"):
    device = _DEVICES[kind]
    simulation = {"mps": _Mps, "cuda": _Cuda}[kind](device)
    backward = BackwardCFunction.apply

    def checked_backward(*args):
        with simulation:
            return backward(*args)

    _WORK.clear()
    # A constant of an earlier simulation would be on the device before it was copied there.
    copy_to_device.cache_clear()
    with pytest.MonkeyPatch.context() as patch, simulation:
        patch.setattr(torch, "Generator", _generator_class(device))
        if kind == "cuda":
            patch.setattr(BackwardCFunction, "apply", checked_backward)
            _show_a_gpu(patch)
        yield device
    copy_to_device.cache_clear()
