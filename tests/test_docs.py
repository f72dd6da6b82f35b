"""Every code block of the README and the docs runs and prints what is shown, and every link leads somewhere."""

import doctest
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
import torch
from helpers import ROOT

from torch_gaussadv.projections import l1_ball, sdp

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A text block that directly follows a block of code is its output.
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)


def run_line(line, gaussadv):
    if line.startswith("make "):
        # Its recipe runs in this environment, short of installing again and of starting these very tests.
        dry_run = ["make", "--dry-run", "--no-print-directory", line.split()[1]]
        dry_run += ["--old-file=.venv/.library", "--old-file=.venv/.installed"]
        recipe = subprocess.run(
            dry_run, cwd=ROOT, capture_output=True, encoding="utf-8", check=True, env={"PATH": os.environ["PATH"]}
        )
        line = recipe.stdout.strip().removeprefix(".venv/bin/")
        if "pytest" in line:
            return
    is_demo = line.startswith("gaussadv demo")
    assert line.startswith("gaussadv ")
    status, out, error = gaussadv(*shlex.split(line)[1:], *["--quick"] * is_demo)
    assert status == 0 and "\r" not in error, error
    if is_demo:
        assert out.startswith("1. Simulated data") and "What to try next" in out and not error


def numbers(text):
    return [float(x.replace(",", "")) for x in re.findall(r"-?\d[\d,]*\.?\d*", text)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run_and_links_resolve(page, gaussadv, capsys, request, tmp_path, monkeypatch):
    text, names = page.read_text(encoding="utf-8"), {}
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for folder in ("examples", "training/data"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    # LightningCLI seeds through the environment.
    monkeypatch.setattr(os, "environ", os.environ.copy())
    # Blocks that show their output run in full, and so come first.
    blocks = sorted(BLOCK.findall(text), key=lambda block: not block[2])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for language, code, shown in blocks:
            assert language in ("python", "sh", "text")
            if not shown:
                request.getfixturevalue("brief_fitting")
            if language == "python":
                exec(compile(code, page.name, "exec"), names)
            elif language == "sh":
                for line in filter(None, code.replace("\\\n", " ").splitlines()):
                    run_line(line, gaussadv)
            if shown:
                # Training rounds differently from one processor to the next.
                assert numbers(capsys.readouterr().out) == pytest.approx(numbers(shown), rel=0.05, abs=0.02)
    if page.name == "tutorial.md":
        assert set(re.findall(r"\(images/(.*)\)", text)) == {path.name for path in Path().glob("*.png")}


@pytest.mark.parametrize("module", [l1_ball, sdp])
def test_docstring_examples(module):
    results = doctest.testmod(module, extraglobs={"torch": torch})
    assert results.attempted and not results.failed
