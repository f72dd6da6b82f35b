"""The rules of docs/architecture.md that import-linter does not check."""

import ast
import importlib
import re
import tomllib

import pytest
from helpers import ROOT

from torch_gaussadv.common.aliases import MOVED

SOURCES = [path for top in ("torch_gaussadv", "predictors", "training") for path in (ROOT / top).rglob("*.py")]


def test_no_file_imports_what_is_private_to_another():
    imported = [
        (path.name, name)
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("torch_gaussadv"))
        for name in (*(node.module or "").split("."), *(alias.name for alias in node.names))
    ]
    assert imported and [entry for entry in imported if re.fullmatch("_[^_].*", entry[1])] == []


def test_every_package_goes_into_the_wheel():
    found = {".".join(path.parent.relative_to(ROOT).parts) for path in SOURCES}
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert {name.removeprefix("torch_gaussadv.") for name in found} == {
        name.removeprefix("torch_gaussadv.") for name in listed
    }


@pytest.mark.parametrize("path", MOVED)
def test_a_released_module_imports_and_is_an_attribute_of_its_package(path):
    package, _, name = f"torch_gaussadv.{path}".rpartition(".")
    assert getattr(importlib.import_module(package), name) is importlib.import_module(f"{package}.{name}")
