"""Every code block of the README and the docs runs, every link leads somewhere, and docstring examples hold."""

import doctest
import os
import re
import shlex
import shutil
import subprocess

import pytest
import torch
from helpers import ROOT

from torch_gaussadv.projections import l1_ball, sdp

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_line(line, gaussadv):
    if line.startswith("make "):
        # Its recipe runs in this environment, short of installing again and of starting these very tests.
        dry_run = ["make", "--dry-run", "--no-print-directory", "--old-file=.venv/.installed", line.split()[1]]
        recipe = subprocess.run(
            dry_run, cwd=ROOT, capture_output=True, encoding="utf-8", check=True, env={"PATH": os.environ["PATH"]}
        )
        line = recipe.stdout.strip().removeprefix(".venv/bin/")
        if "pytest" in line:
            return
    if line.startswith("gaussadv "):
        status, _, error = gaussadv(*shlex.split(line)[1:])
        assert status == 0, error
    else:
        subprocess.run(["bash", "-ec", line], check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run_and_links_resolve(page, gaussadv, brief_fitting, tmp_path, monkeypatch):
    text, names = page.read_text(encoding="utf-8"), {}
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for folder in ("examples", "training/data"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    # LightningCLI seeds through the environment.
    monkeypatch.setattr(os, "environ", os.environ.copy())
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for language, block in re.findall(r"^```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
            assert language in ("python", "sh", "text")
            if language == "python":
                exec(compile(block, page.name, "exec"), names)
            elif language == "sh":
                for line in filter(None, block.replace("\\\n", " ").splitlines()):
                    run_line(line, gaussadv)


@pytest.mark.parametrize("module", [l1_ball, sdp])
def test_docstring_examples(module):
    results = doctest.testmod(module, extraglobs={"torch": torch})
    assert results.attempted and not results.failed
