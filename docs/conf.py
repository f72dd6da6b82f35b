"""Sphinx settings. The source folder is the repository's root, so the pages' links work as they do there."""

import ast
import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

import torch_gaussadv

ROOT = Path(__file__).parents[1]
RESULTS = "benchmarks/results"

project = "torch_gaussadv"
release = torch_gaussadv.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxarg.ext"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/*.rst", f"{RESULTS}/*.md", "training/data/README.md"]
exclude_patterns = [".*", "build", "out"]
html_theme = "furo"
html_title = project
html_show_copyright = False
myst_heading_anchors = 3
smartquotes = False
add_module_names = False
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_custom_sections = [("Attributes", "params_style")]


def _contents(caption: str, pages: list[str]) -> str:
    return "\n".join(
        ["", "```{toctree}", ":hidden:", f":caption: {caption}", *(f"/{page}" for page in pages), "```", ""]
    )


def _complete(app: Sphinx, name: str, source: list[str]) -> None:
    """Add the menu, from the README's table of pages, and to each benchmark's output the method from its script."""
    if name == root_doc:
        for caption, links in re.findall(r"^\| (.*?) \| (.*\(docs/.*) \|$", source[0], re.MULTILINE):
            source[0] += _contents(caption.capitalize(), re.findall(r"\((docs/[\w-]+)\.\w+\)", links))
    elif name == "docs/benchmarks":
        results = [f"{RESULTS}/{path.stem}" for path in sorted((ROOT / RESULTS).glob("*.md"))]
        source[0] += _contents("Results", [*results, "training/data/README"])
    elif name.startswith(RESULTS):
        (script,) = (x for x in ROOT.glob(f"*/{Path(name).name}.py") if x.parent.name in ("benchmarks", "examples"))
        method = ast.get_docstring(ast.parse(script.read_text(encoding="utf-8")))
        source[0] = f"# {script.name}\n\n{method}\n\n## Output\n\n{source[0]}"


def _is_generated(app: Sphinx, what: str, name: str, member: object, skip: bool, options: object) -> bool | None:
    """Named tuples and scikit-learn add members with docstrings of their own."""
    return type(member).__name__ == "_tuplegetter" or name.endswith("_request") or None


def _add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", _complete)
    app.connect("autodoc-skip-member", _is_generated)
    app.connect("build-finished", _add_index)
