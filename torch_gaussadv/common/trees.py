"""Make the library's containers behave as torch expects: pytrees that can be moved, collated and detached."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .private import collate, default_collate_fn_map, pytree
from .tensors import as_tensor, compact, working_dtype


class Shared:
    """A part that a whole batch shares. It travels beside the leaves, so that indexing and stacking leave it whole."""


def _is_static(part: Any) -> bool:
    return part is None or type(part) in (bool, int, float, str, tuple) or isinstance(part, Shared | torch.dtype)


class TensorTree:
    """A container whose named ``parts`` are tensors, other containers, or static values such as ``None``.

    Every subclass is registered as a pytree and with ``default_collate``, so a new part needs no more than a name.
    """

    __slots__ = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        pytree.register_pytree_node(
            cls,
            _flatten,
            functools.partial(_unflatten, cls),
            serialized_type_name=f"{cls.__module__}.{cls.__qualname__}",
            flatten_with_keys_fn=_flatten_with_keys,
        )
        default_collate_fn_map[cls] = _collate

    def _parts(self) -> dict[str, Any]:
        """By default, the fields of a dataclass."""
        return {name: getattr(self, name) for name in getattr(self, "__dataclass_fields__", ())}

    @classmethod
    def _from_parts(cls, parts: dict[str, Any]) -> Self:
        """The inverse of ``_parts``. It checks nothing, since a leaf may have been mapped to any object."""
        tree = cls.__new__(cls)
        vars(tree).update(parts)
        return tree

    @staticmethod
    def _alike(trees: Sequence[Any]) -> Sequence[Any]:
        """The same values with one set of parts, so that they can be stacked."""
        return trees

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """The same container, with ``function`` applied to each of its tensors."""
        return pytree.tree_map_only(Tensor, function, self)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """As ``Tensor.to``. A dtype leaves counts and codes whole, and float64 narrows on a device that has none."""
        return self.map(lambda tensor: convert(tensor, *args, **kwargs))

    def detach(self) -> Self:
        return self.map(Tensor.detach)

    def cpu(self) -> Self:
        return self.to("cpu")


def _destination(device: Any = None, dtype: Any = None, non_blocking: bool = False) -> tuple[Any, Any, bool]:
    """The arguments of ``Tensor.to``, which may also start with a dtype or a tensor, and then ``non_blocking``."""
    if isinstance(device, torch.dtype):
        return None, device, dtype or non_blocking
    if isinstance(device, Tensor):
        return device.device, device.dtype, dtype or non_blocking
    return None if device is None else torch.device(device), dtype, non_blocking


def convert(tensor: Tensor, *args: Any, copy: bool = False, memory_format: Any = None, **kwargs: Any) -> Tensor:
    """``TensorTree.to`` for one tensor. It keeps its layout in memory."""
    device, dtype, non_blocking = _destination(*args, **kwargs)
    if dtype is not None and not tensor.is_floating_point():
        dtype = tensor.dtype
    elif device is not None and dtype is None and tensor.dtype == torch.float64:
        dtype = working_dtype(device)
    # What a batch shares through broadcasting is moved once.
    source = compact(tensor)
    moved = source.to(dtype=dtype).to(device=device, non_blocking=non_blocking, copy=copy)
    return tensor if moved is source else moved.expand(tensor.shape)


class _Layout(NamedTuple):
    names: tuple[str, ...]
    static: tuple[tuple[str, Any], ...]


def _flatten(tree: TensorTree) -> tuple[list[Any], _Layout]:
    parts = tree._parts()
    names = tuple(name for name, part in parts.items() if not _is_static(part))
    static = tuple((name, part) for name, part in parts.items() if name not in names)
    return [parts[name] for name in names], _Layout(names, static)


def _flatten_with_keys(tree: TensorTree) -> tuple[list[tuple[Any, Any]], _Layout]:
    children, layout = _flatten(tree)
    return list(zip(map(pytree.GetAttrKey, layout.names), children, strict=True)), layout


def _unflatten(cls: type[TensorTree], children: Iterable[Any], layout: _Layout) -> TensorTree:
    return cls._from_parts(dict(layout.static) | dict(zip(layout.names, children, strict=True)))


def _collate(batch: Sequence[TensorTree], *, collate_fn_map: Any = None) -> TensorTree:
    cls = type(batch[0])
    columns = [tree._parts() for tree in cls._alike(batch)]
    if any(type(tree) is not cls for tree in batch) or any(column.keys() != columns[0].keys() for column in columns):
        raise ValueError(f"cannot stack this {cls.__name__} with one that has other parts")
    parts = {}
    for name in columns[0]:
        values = [column[name] for column in columns]
        if all(map(_is_static, values)) and all(value == values[0] for value in values):
            parts[name] = values[0]
        elif any(_is_static(value) and not isinstance(value, int | float) for value in values):
            raise ValueError(f"cannot stack values of {cls.__name__} that differ in {name.lstrip('_')}")
        else:
            values = [as_tensor(float(value), name) if _is_static(value) else value for value in values]
            parts[name] = collate(values, collate_fn_map=collate_fn_map)
    return cls._from_parts(parts)
