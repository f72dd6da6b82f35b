"""Every private name of torch, Lightning and argparse that the library uses, since any release may drop one.

A name is looked up when it is imported from here, so this file loads nothing heavy. One that is gone has a plainer
substitute, or else fails where it is used and says why.
"""

import argparse
import pkgutil
import re
from typing import Any, NoReturn

_PATHS = {
    "pytree": "torch.utils._pytree",
    "collate": "torch.utils.data._utils.collate:collate",
    "default_collate_fn_map": "torch.utils.data._utils.collate:default_collate_fn_map",
    "assert_async": "torch:_assert_async",
    "assume": "torch:_check",
    # The public gamma distribution takes no generator.
    "standard_gamma": "torch:_standard_gamma",
    "restricted_classmethod": "lightning.pytorch.utilities.model_helpers:_restricted_classmethod",
}
_SUBSTITUTES: dict[str, Any] = {"default_collate_fn_map": {}, "restricted_classmethod": classmethod}


class _Gone:
    def __init__(self, path: str) -> None:
        self.path = path

    def __call__(self, *_: Any, **__: Any) -> NoReturn:
        raise ImportError(f"this needs {self.path}, which the installed release lacks; upgrade torch_gaussadv")

    __getattr__ = __call__


def __getattr__(name: str) -> Any:
    if name not in _PATHS:
        raise AttributeError(name)
    try:
        return pkgutil.resolve_name(_PATHS[name])
    except (ImportError, AttributeError):
        return _SUBSTITUTES.get(name, _Gone(_PATHS[name]))


def first_positional(parser: argparse.ArgumentParser) -> argparse.Action | None:
    return next((action for action in getattr(parser, "_actions", ()) if not action.option_strings), None)


def actions_by_flag(parser: argparse.ArgumentParser) -> dict[str, argparse.Action]:
    """The parser's own table: a flag that is added to it works, and is not shown in the help."""
    return getattr(parser, "_option_string_actions", {})


def take_negative_numbers(parser: argparse.ArgumentParser) -> None:
    """Before Python 3.14, argparse takes -1e30 and -99,9 for flags."""
    parser._negative_number_matcher = re.compile(r"-\.?\d")
