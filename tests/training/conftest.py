import pytest

from torch_gaussadv.training.evaluation import held_rows
from torch_gaussadv.training.fitting import cross_fitting, data
from torch_gaussadv.training.fitting.calibration import run, tuning
from torch_gaussadv.training.tasks import pooling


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
