"""Fields of a dataclass that are worked out when they are first read."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import torch

T = TypeVar("T")


class Deferred(Generic[T]):
    """A field that takes its value, or a function without arguments that gives it. It may be ``optional``."""

    def __init__(self, optional: bool = False) -> None:
        self._optional = optional

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, instance: object, value: T | Callable[[], T]) -> None:
        vars(instance)[self._name] = value

    def __get__(self, instance: object, owner: type | None = None) -> T:
        # A dataclass asks its class for the field's default.
        if instance is None and not self._optional:
            raise AttributeError(self._name)
        value: Any = None if instance is None else vars(instance).get(self._name)
        if callable(value):
            with torch.no_grad():
                value = vars(instance)[self._name] = value()
        return value
