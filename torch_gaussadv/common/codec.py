"""Nested containers of tensors as one flat mapping, as files and ``state_dict`` hold them, and back.

A tensor's name is its path, such as ``structure/pooled/block``. So the names of fields are part of the stored formats.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from .trees import TensorTree


def _parts(container: Any) -> Mapping[str, Any]:
    if isinstance(container, TensorTree):
        return container._parts()
    if isinstance(container, Mapping):
        return container
    return container._asdict() if hasattr(container, "_asdict") else {}


def named_tensors(container: Any, separator: str = "/") -> dict[str, Tensor]:
    """The tensors in a ``TensorTree``, mapping or named tuple, and in those within it. All else is left out."""
    named: dict[str, Tensor] = {}
    for name, part in _parts(container).items():
        if isinstance(part, Tensor):
            named[name] = part
        else:
            named |= {name + separator + path: tensor for path, tensor in named_tensors(part, separator).items()}
    return named


def grouped(tensors: Mapping[str, Any], separator: str = "/") -> dict[str, Any]:
    """Split off the first name of each path: ``{"a/b/c": x, "d": y}`` becomes ``{"a": {"b/c": x}, "d": y}``."""
    alone: dict[str, Any] = {}
    groups: dict[str, dict[str, Any]] = {}
    for path, tensor in tensors.items():
        name, _, rest = path.partition(separator)
        if rest:
            groups.setdefault(name, {})[rest] = tensor
        else:
            alone[name] = tensor
    return alone | groups


def from_named(tensors: Mapping[str, Tensor], types: Sequence[Any]) -> dict[str, Any]:
    """The inverse of ``named_tensors``. A container is the first of ``types`` whose fields fit its parts.

    The ``types`` are named tuples, and dataclasses that are a ``TensorTree``.
    """
    return {
        name: _container(from_named(part, types), types) if isinstance(part, dict) else part
        for name, part in grouped(tensors).items()
    }


def _container(parts: dict[str, Any], types: Sequence[Any]) -> Any:
    for cls in types:
        is_tuple = issubclass(cls, tuple)
        # A field may be absent if it has a default, which for a dataclass is an attribute of the class.
        optional = cls._field_defaults if is_tuple else dir(cls)
        fields = {name for name in cls.__match_args__ if name in parts or name not in optional}
        if fields == set(parts):
            return cls(**parts) if is_tuple else cls._from_parts(parts)
    raise TypeError(f"nothing consists of {', '.join(parts)}")
