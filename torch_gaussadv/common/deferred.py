"""Fields of a dataclass that are worked out when they are first read."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch

T = TypeVar("T", bound=type)


def _field(name: str) -> property:
    def read(instance: object) -> Any:
        if callable(value := vars(instance).get(name)):
            with torch.no_grad():
                value = vars(instance)[name] = value()
        return value

    return property(read, lambda instance, value: vars(instance).update({name: value}))


def deferred(*names: str) -> Callable[[T], T]:
    """Let those fields take a function without arguments in place of their value. A pickle holds the values."""

    def decorate(cls: T) -> T:
        for name in names:
            setattr(cls, name, _field(name))
        setattr(cls, "__getstate__", lambda self: {name: getattr(self, name) for name in list(vars(self))})  # noqa: B010
        return cls

    return decorate
