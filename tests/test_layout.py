"""The rules of docs/architecture.md that import-linter does not check."""

import ast
import functools
import importlib
import pkgutil
import re
import subprocess
import sys
import tomllib
import types

import pytest
import torch
from helpers import ROOT

from torch_gaussadv.common import private
from torch_gaussadv.common.aliases import MOVED

SOURCES = [
    path for top in ("torch_gaussadv", "predictors", "training", "analysis") for path in (ROOT / top).rglob("*.py")
]


@functools.cache
def nodes(path):
    return list(ast.walk(ast.parse(path.read_bytes())))


def paths_used(node):
    """What an import names, or the chain of attributes that starts at another project's module or at a parser."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        return [f"{getattr(node, 'module', '')}.{alias.name}" for alias in node.names]
    if isinstance(node, ast.Attribute) and node.attr.startswith("_"):
        return re.findall(r"^(?:torch|nn|Tensor|lightning|argparse|parser)\.[\w.]*$", ast.unparse(node))
    return []


def test_no_file_uses_what_is_private_to_another_file_or_project():
    used = {(path.name, name) for path in SOURCES for node in nodes(path) for name in paths_used(node)}
    assert {file for file, name in used if re.search(r"(^|\.)_[^_]", name)} == {"private.py"}


def test_a_private_name_that_is_gone_has_a_substitute_or_fails_where_it_is_used(monkeypatch):
    monkeypatch.delattr(torch, "_standard_gamma")
    monkeypatch.setitem(sys.modules, "lightning.pytorch.utilities.model_helpers", types.ModuleType("emptied"))
    assert private.restricted_classmethod is classmethod
    gone = private.standard_gamma
    with pytest.raises(ImportError, match="_standard_gamma, which the installed release lacks"):
        gone(torch.ones(1))


def leaves_the_encoding_open(call):
    keywords = {keyword.arg: keyword.value for keyword in call.keywords}
    as_text = getattr(call.func, "attr", "") in ("read_text", "write_text")
    return (as_text or getattr(keywords.get("text"), "value", None) is True) and "encoding" not in keywords


def test_text_is_never_in_the_locales_encoding():
    """Ruff misses a path whose type it cannot infer, and the output of a process."""
    others = [path for top in ("tests", "examples", "scripts", "benchmarks") for path in (ROOT / top).rglob("*.py")]
    calls = [(path, node) for path in SOURCES + others for node in nodes(path) if isinstance(node, ast.Call)]
    assert calls and [(path.name, call.lineno) for path, call in calls if leaves_the_encoding_open(call)] == []


def test_every_package_goes_into_the_wheel():
    found = {".".join(path.parent.relative_to(ROOT).parts) for path in SOURCES}
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"]["packages"]
    assert {name.removeprefix("torch_gaussadv.") for name in found} == {
        name.removeprefix("torch_gaussadv.") for name in listed
    }


def test_every_part_of_a_folder_that_spans_layers_has_its_layer():
    contract = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["importlinter"][
        "contracts"
    ][0]
    layers = {name for layer in contract["layers"] for name in layer.split(" | ")}
    for folder in contract["exhaustive_ignores"]:
        parts = {f"{folder}.{found.name}" for found in pkgutil.iter_modules([str(ROOT / "torch_gaussadv" / folder)])}
        assert parts and parts <= layers


def test_the_command_line_runs_under_its_released_name():
    command = [sys.executable, "-m", "torch_gaussadv.training.cli", "--help"]
    assert "estimate" in subprocess.run(command, capture_output=True, check=True, encoding="utf-8").stdout


@pytest.mark.parametrize("path", MOVED)
def test_a_released_module_imports_and_is_an_attribute_of_its_package(path):
    package, _, name = f"torch_gaussadv.{path}".rpartition(".")
    assert getattr(importlib.import_module(package), name) is importlib.import_module(f"{package}.{name}")
