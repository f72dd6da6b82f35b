"""Nothing heavy is imported up here: xdist's controller loads this file too, while the workers wait."""

import ctypes
import gc
import os
import platform
from pathlib import Path

import pytest
from hypothesis import settings

from torch_gaussadv.analysis.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

# The tests run in several processes, and so do the programs that they start.
os.environ["OMP_NUM_THREADS"] = "1"
# What those print is read as UTF-8.
os.environ["PYTHONIOENCODING"] = "utf-8"
STARTUP = str(Path(__file__).with_name("startup"))
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [STARTUP, os.environ.get("PYTHONPATH")]))

# glibc hands large tensors back to the kernel, which then has to clear every page of the next one.
if platform.libc_ver()[0] == "glibc":
    M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4
    ctypes.CDLL(None).mallopt(M_TRIM_THRESHOLD, 2**30)
    ctypes.CDLL(None).mallopt(M_MMAP_MAX, 0)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What the imports make stays to the end, so the garbage collector need not search it, now or later."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(10_000)
        gc.enable()


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """Also where a plugin has imported torch before the variable was set."""
    import torch

    torch.set_num_threads(1)


@pytest.fixture
def gaussadv(capsys):
    """Run the command in this process; returns its status, standard output and standard error."""

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def brief_fitting(monkeypatch):
    """Every step of training and calibrating runs, but on little: for tests of what surrounds them."""
    from torch_gaussadv.data import draws as held_rows
    from torch_gaussadv.data import pooling
    from torch_gaussadv.effects.fitting import run, tuning
    from torch_gaussadv.training.fitting import data

    monkeypatch.setattr(tuning, "_MOST_STEPS", 1)
    monkeypatch.setattr(held_rows, "_ENOUGH_DRAWS", 32)
    monkeypatch.setattr(run, "_FOLDS", 3)
    monkeypatch.setattr(pooling, "_IMPUTATION_ROUNDS", 2)
    monkeypatch.setattr(data, "_VALIDATION_EPISODES", 8)
