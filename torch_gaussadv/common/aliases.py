"""Released module paths that have moved. Imports, pickles and Lightning configs find them through this one table."""

import importlib
import importlib.abc
import importlib.machinery
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

_ROOT = "torch_gaussadv"

# A released module, and the modules that hold its names today; both below the root package.
MOVED = {
    "error_model": ["common.calibration_v1"],
    "functional.covariance": ["problems.covariance.problem"],
    "functional.covariance_bounds": ["testers.covariance_bounds", "gaussians.distances"],
    "functional.covariance_shrinkage": [
        "optimizers.covariance_blend",
        "optimizers.spectral",
        "optimizers.entrywise",
        "optimizers.sdp_constraints",
    ],
    "functional.divergences": ["gaussians.divergences"],
    "functional.l1_ball": ["projections.l1_ball"],
    "functional.mean": ["problems.mean"],
    "functional.mean_bounds": ["testers.mean_bounds", "gaussians.distances"],
    "functional.mean_shrinkage": ["optimizers.thresholds", "optimizers.trust"],
    "functional.model_check": ["testers.assumptions.verdict", "testers.subspace"],
    "functional.pipeline": ["problems.pipeline", "problems.results"],
    "functional.problem": [
        "problems.problem",
        "problems.options",
        "problems.arguments",
        "problems.results",
        "learning.storage",
    ],
    "functional.sdp": ["projections.sdp"],
    "functional.sdp_cvxpylayers": ["projections.sdp_cvxpylayers"],
    "functional.sdp_native": ["projections.sdp_native"],
    "functional.testers": ["problems.advice_bounds"],
    "functional.whitening": ["gaussians.whitening"],
    "learner": ["learning.learner"],
    "problems.covariance.reduce": ["sums"],
    "schedule": ["learning.schedule"],
    "sources": ["learning.sources"],
    "training.assessment": ["training.evaluation.assessment"],
    "training.baselines": ["training.evaluation.baselines"],
    "training.calibration": ["training.fitting.cross_fitting"],
    "training.corruption": ["training.tasks.corruption"],
    "training.curves": ["training.evaluation.curves", "training.evaluation.noise"],
    "training.data": ["training.fitting.data"],
    "training.families": ["training.tasks.families"],
    "training.fitting": ["training.fitting.trainer"],
    "training.groups": ["training.tasks.groups"],
    "training.losses": ["training.fitting.losses"],
    "training.model": ["training.fitting.model"],
    "training.module": ["training.fitting.module"],
    "training.plots": ["training.reports.plots", "training.reports.figures", "training.reports.estimate_plot"],
    "training.report": ["training.reports.pages", "training.reports.spreadsheets"],
    "training.study": ["training.study.run"],
    "training.study_config": ["training.study.config"],
    "training.sweeps": ["training.study.sweeps"],
    "training.tasks": ["training.tasks.episodes", "training.tasks.known_truths", "common.seeding"],
}


def _has_moved(module: str) -> bool:
    return module.startswith(f"{_ROOT}.") and module.removeprefix(f"{_ROOT}.") in MOVED


def _homes(module: str) -> list[ModuleType]:
    return [importlib.import_module(f"{_ROOT}.{home}") for home in MOVED.get(module.removeprefix(f"{_ROOT}."), [])]


def forward(module: str, own: Callable[[str], Any] | None = None) -> Callable[[str], Any]:
    """A ``__getattr__`` for ``module`` that finds the names and submodules that it had. ``own`` is its own."""

    def find(name: str) -> Any:
        if _has_moved(f"{module}.{name}"):
            return importlib.import_module(f"{module}.{name}")
        if own is not None:
            return own(name)
        if not name.startswith("__"):
            for home in _homes(module):
                if hasattr(home, name):
                    return getattr(home, name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class _Aliases(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Makes a moved module on demand, so that none is loaded until a program asks for it."""

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> importlib.machinery.ModuleSpec | None:
        if not _has_moved(fullname):
            return None
        real = importlib.machinery.PathFinder.find_spec(fullname, path)
        # A folder without code, such as training/data, has no loader.
        return real if real is not None and real.loader is not None else importlib.machinery.ModuleSpec(fullname, self)

    def exec_module(self, module: ModuleType) -> None:
        for home in reversed(_homes(module.__name__)):
            vars(module).update({name: value for name, value in vars(home).items() if not name.startswith("__")})


def install() -> None:
    if not any(isinstance(finder, _Aliases) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Aliases())
