"""Let a compact matrix stand where programs expect a tensor."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .private import pytree

_OPERATORS = ("add", "sub", "mul", "truediv", "matmul")
_ONE_SIDED = ("neg", "pow", "getitem", "lt", "le", "gt", "ge")


class _TensorAndMethod(Tensor):
    """An attribute whose name is also that of a method of tensors."""

    # As with a parameter, the results of operations are plain tensors.
    __torch_function__: Any = torch.nn.Parameter.__torch_function__
    method: Callable[..., Tensor]

    def __call__(self, *args: Any, **kwargs: Any) -> Tensor:
        return self.method(*args, **kwargs)


class ActsAsTensor(abc.ABC):
    """Torch functions, tensor methods and operators work on the ``dense`` matrix, which is built for each of them."""

    @abc.abstractmethod
    def dense(self) -> Tensor: ...

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def is_compact(x: Any) -> bool:
            return isinstance(x, ActsAsTensor)

        args, kwargs = pytree.tree_map(
            lambda x: x.dense() if is_compact(x) else x, (args, kwargs or {}), is_leaf=is_compact
        )
        return func(*args, **kwargs)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.dense().numpy(), dtype)

    def _also_a_method(self, value: Tensor, name: str) -> Tensor:
        both = value.as_subclass(_TensorAndMethod)
        both.method = lambda *args, **kwargs: getattr(self.dense(), name)(*args, **kwargs)
        return both

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name.startswith("_") or not hasattr(Tensor, name):
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            return getattr(self.dense(), name)


def _forward(name: str) -> Callable[..., Tensor]:
    return lambda self, *others: getattr(self.dense(), name)(*others)


for _name in (*_OPERATORS, *(f"r{name}" for name in _OPERATORS), *_ONE_SIDED):
    setattr(ActsAsTensor, f"__{_name}__", _forward(f"__{_name}__"))
