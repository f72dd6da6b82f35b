"""Released module paths that have moved. Imports, pickles and Lightning configs find them through this one table."""

import importlib
import importlib.abc
import importlib.machinery
import importlib.util
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

_ROOT = "torch_gaussadv"

# A released module, and the modules that hold its names today; both below the root package.
MOVED = {
    "codes": ["common.codes"],
    "error_model": ["effects.model", "effects.version_1"],
    "functional.covariance": ["problems.covariance.problem"],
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
    "functional.testers": ["problems.advice_bounds"],
    "functional.whitening": ["gaussians.whitening"],
    "learner": ["learning.learner"],
    "moments": ["data.moments"],
    "optimizers.calibrated": ["effects.posterior"],
    "optimizers.calibrated_covariance": ["effects.covariance"],
    "optimizers.calibrated_mean": ["effects.mean"],
    "optimizers.kinds": ["effects.components"],
    "predictors.calibration": ["effects.calibration"],
    "problems.covariance.reduce": ["data.sums"],
    "rows": ["data.rows"],
    "scales": ["data.scales"],
    "schedule": ["learning.schedule"],
    "sums": ["data.sums"],
    "training.assessment": ["analysis.assessment"],
    "training.baselines": ["training.evaluation.baselines"],
    "training.calibration": ["training.fitting.cross_fitting"],
    "training.cli": ["analysis.cli"],
    "training.corruption": ["training.tasks.corruption"],
    "training.curves": ["training.evaluation.curves", "training.evaluation.noise"],
    "training.data": ["training.fitting.data"],
    "training.estimate_file": ["analysis.estimate_file"],
    "training.estimation": ["analysis"],
    "training.families": ["training.tasks.families"],
    "training.fitting": ["training.fitting.trainer"],
    "training.fitting.calibration": ["effects.fitting"],
    "training.groups": ["data.groups"],
    "training.losses": ["training.fitting.losses"],
    "training.model": ["training.fitting.model"],
    "training.module": ["training.fitting.module"],
    "training.report": ["training.reports.pages", "tables.spreadsheets"],
    "training.study": ["training.study.run"],
    "training.study_config": ["training.study.config"],
    "training.tables": ["tables", "training.tasks.new_york"],
    "training.tables.grouping": ["tables.grouping", "training.tasks.new_york"],
    "training.tasks": ["data.episodes", "training.tasks.known_truths", "common.seeding"],
    "training.tasks.episodes": ["data.episodes"],
    "training.tasks.groups": ["data.groups"],
    "uncertainty": ["gaussians.uncertainty"],
}
# These were packages, and their other modules have moved along to the first of their homes.
_PACKAGES = ("training.cli", "training.estimation", "training.fitting.calibration", "training.tables")


def _home_names(module: str) -> list[str]:
    name = module.removeprefix(f"{_ROOT}.")
    if name == module:
        return []
    package, _, last = name.rpartition(".")
    if name in MOVED or package not in _PACKAGES or package not in MOVED:
        return [f"{_ROOT}.{home}" for home in MOVED.get(name, [])]
    home = f"{_ROOT}.{MOVED[package][0]}.{last}"
    return [home] if importlib.util.find_spec(home) else []


def _homes(module: str) -> list[ModuleType]:
    return list(map(importlib.import_module, _home_names(module)))


def forward(module: str, own: Callable[[str], Any] | None = None) -> Callable[[str], Any]:
    """A ``__getattr__`` for ``module`` that finds the names and submodules that it had. ``own`` is its own."""

    def find(name: str) -> Any:
        if not name.startswith("__") and _home_names(f"{module}.{name}"):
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
        if not _home_names(fullname):
            return None
        real = importlib.machinery.PathFinder.find_spec(fullname, path)
        # A folder without code, such as training/data, has no loader.
        if real is not None and real.loader is not None:
            return real
        return importlib.machinery.ModuleSpec(
            fullname, self, is_package=fullname.removeprefix(f"{_ROOT}.") in _PACKAGES
        )

    def get_code(self, fullname: str) -> Any:
        """For ``python -m``."""
        spec: Any = importlib.util.find_spec(_home_names(fullname)[0])
        return spec.loader.get_code(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        for home in reversed(_homes(module.__name__)):
            # Its submodules may have moved apart, so `forward` finds those.
            own = (
                name for name in vars(home) if not (name.startswith("__") or _home_names(f"{module.__name__}.{name}"))
            )
            vars(module).update({name: vars(home)[name] for name in own})
        vars(module)["__getattr__"] = forward(module.__name__)


def install() -> None:
    if not any(isinstance(finder, _Aliases) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Aliases())
