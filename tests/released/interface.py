"""List a release's interface, one line a name. In its checkout: python tests/released/interface.py > FILE

A line holds ``module:name`` and, for what can be called, its parameters: ``a b= * c=`` has a required ``a`` and an
optional ``b`` that may be given by position, and an optional keyword ``c``. Commands are listed with their flags.
"""

import ast
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

PACKAGE = "torch_gaussadv"
OPEN_MODULES = ("diagnostics", "errors", "lower_bounds", "sklearn")


def resolve(path):
    module, _, name = path.partition(":")
    found = importlib.import_module(module)
    for part in name.split("."):
        found = getattr(found, part)
    return found


def parameters(thing):
    if not callable(thing):
        return []
    try:
        listed = inspect.signature(thing).parameters.values()
    except ValueError:
        return []
    by_position, by_keyword = [], []
    for parameter in listed:
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD) or parameter.name.startswith("_"):
            continue
        word = parameter.name if parameter.default is parameter.empty else f"{parameter.name}="
        (by_keyword if parameter.kind == parameter.KEYWORD_ONLY else by_position).append(word)
    return [*by_position, "*", *by_keyword]


def flags():
    from torch_gaussadv.analysis.cli.parser import build_parser

    commands = build_parser()._subparsers._group_actions[0].choices
    return {name: sorted(parser._option_string_actions) for name, parser in commands.items()}


def _is_ours(thing):
    return callable(thing) and getattr(thing, "__module__", "").startswith(PACKAGE)


def _exported():
    names = [PACKAGE]
    for name in names:
        module = importlib.import_module(name)
        yield from (f"{name}:{export}" for export in getattr(module, "__all__", ()))
        names += [f"{name}.{found.name}" for found in pkgutil.iter_modules(module.__path__) if found.ispkg]
        if name == PACKAGE:
            names += [f"{PACKAGE}.{mapped}" for mapped in ("predictors", "training", "analysis")]
    for name in OPEN_MODULES:
        module = importlib.import_module(f"{PACKAGE}.{name}")
        members = vars(module).items()
        yield from (f"{module.__name__}:{k}" for k, v in members if getattr(v, "__module__", "") == module.__name__)


def _shown():
    """What the docs and the examples import, since users copy from them."""
    sources = [path.read_text(encoding="utf-8") for path in Path("examples").rglob("*.py")]
    for page in (Path("README.md"), *Path("docs").glob("*.md")):
        sources += re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    for node in (node for source in sources for node in ast.walk(ast.parse(source))):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith(PACKAGE):
            __import__(node.module, fromlist=[alias.name for alias in node.names])
            yield from (f"{node.module}:{alias.name}" for alias in node.names)


def public_paths():
    paths = {path for path in (*_exported(), *_shown()) if not re.search("[.:]_", path)}
    for path in list(paths):
        if not _is_ours(thing := resolve(path)):
            continue
        # Pickles and Lightning configs hold the path at which a thing is defined.
        home = f"{thing.__module__}:{thing.__name__}"
        if "._" not in home:
            paths.add(home)
        members = (name for base in getattr(thing, "__mro__", ()) if _is_ours(base) for name in vars(base))
        paths |= {f"{home}.{name}" for name in members if not name.startswith("_")}
    return sorted(paths)


if __name__ == "__main__":
    for public in public_paths():
        print(public, *parameters(resolve(public)))
    for command, options in flags().items():
        print("gaussadv", command, *options)
