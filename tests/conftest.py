import os

import pytest
import torch
from hypothesis import settings

from torch_gaussadv.training.cli import main
from torch_gaussadv.training.evaluation import held_rows
from torch_gaussadv.training.fitting import cross_fitting, data
from torch_gaussadv.training.fitting.calibration import run, tuning
from torch_gaussadv.training.tasks import pooling

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

# The tests run in several processes, and so do the programs that they start.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"
# What those print is read as UTF-8.
os.environ["PYTHONIOENCODING"] = "utf-8"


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
    monkeypatch.setattr(tuning, "_ITERATIONS", 1)
    monkeypatch.setattr(tuning, "_MOST_EVALUATIONS", 2)
    monkeypatch.setattr(held_rows, "_ENOUGH_DRAWS", 32)
    monkeypatch.setattr(run, "_FOLDS", 3)
    monkeypatch.setattr(pooling, "_IMPUTATION_ROUNDS", 2)
    monkeypatch.setattr(data, "_VALIDATION_EPISODES", 8)
    monkeypatch.setattr(cross_fitting, "_EPISODES", 8)
    monkeypatch.setattr(cross_fitting, "_WIDE_EPISODES", 2)
