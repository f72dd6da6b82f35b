"""What a study sweeps, from Python, flags or YAML."""

import contextlib
import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from torch_gaussadv.common.checks import require_choice, require_probability
from torch_gaussadv.common.files import StrPath
from torch_gaussadv.data.draws import DEFAULT_MEMORY_MB
from torch_gaussadv.modules import estimator_for
from torch_gaussadv.problems.options import KINDS
from torch_gaussadv.projections.sdp import SOLVERS

from ..fitting.estimators import EstimatorModule
from ..fitting.losses import DEFAULT_LOSS, LOSSES
from ..tasks.corruption import CORRUPTIONS
from ..tasks.families import BlockRotationFamily, Family, SignCodeFamily, SyntheticFamily

DEFAULT_LEVELS: dict[str, tuple[float, ...]] = {
    "train_size": (8, 32, 128, 512),
    "checkpoint": (0, 1, 3, 10, 20),
    "capacity": (0, 1, 4, 16, 64),
    "shift": (0, 0.5, 1, 2),
    **dict.fromkeys(CORRUPTIONS, (0.05, 0.15, 0.3, 0.6, 1.5)),
}
# For each kind, the estimator's method that a study's stands for. The joint SDP also runs the LASSO.
_METHODS = {
    "blend": dict.fromkeys(KINDS, "blend"),
    "lasso": {"mean": "lasso", "joint": "sdp"},
    "sdp": {"covariance": "sdp", "joint": "sdp"},
    "paper": dict.fromkeys(KINDS, "paper"),
}
_COUNTING = {"train_size": 1, "checkpoint": 0, "capacity": 0}
_LARGEST = {"mean_dim": 100_000, "covariance_dim": 200, "n_tasks": 100_000, "n_train": 100_000}
_LARGEST_COUNT = 10**9
_LARGEST_LEVEL = 1e6
# The hard instances are this many times further from the advice, in ℓ1, than the paper's method can use.
_HARDNESS = 4


@dataclass
class StudyConfig:
    """Every setting that affects a synthetic study's numbers. ``gaussadv study --help`` explains each.

    A level of each of the ``sweeps`` is:

    - ``train_size``: the number of training tasks, by default 8 to 512.
    - ``checkpoint``: the epochs so far in one training run, 0 to 20.
    - ``capacity``: the MLP's width, 0 to 64. 0 is the constant predictor.
    - ``shift``: how many standard deviations each test feature is moved, 0 to 2.
    - ``sparse``: the ℓ2 size, 0.05 to 1.5, of errors that are added to exact advice in 2% of the means or 1% of the
      covariance's entries.
    - ``dense``: the same, Gaussian in every entry.
    - ``low_rank``: the same, in a plane that the tasks share (mean) or of rank one (covariance).
    - ``adversarial``: the same, of equal size and random sign in every entry. That is the most ℓ1 error for the ℓ2,
      with no structure to find.

    Each of the ``methods`` (``blend``, ``lasso``, ``sdp`` or ``paper``) runs on the kinds that have it: the LASSO on
    the mean, the SDP on the covariance, and both together on the joint problem. Of all three kinds, one that is left
    without a method is dropped. The ``solver`` is that of ``sdp`` and ``paper``.
    """

    kinds: list[str] = field(default_factory=lambda: list(KINDS))
    sweeps: list[str] = field(default_factory=lambda: list(DEFAULT_LEVELS))
    levels: dict[str, list[float]] = field(default_factory=dict)
    family: str = "synthetic"
    mean_dim: int = 200
    covariance_dim: int = 20
    epsilon: float = 0.1
    delta: float = 0.05
    n_tasks: int = 24
    n_seeds: int = 3
    n_train: int = 512
    epochs: int = 20
    loss: str = DEFAULT_LOSS
    seed: int = 0
    device: str = "cpu"
    memory_mb: int = DEFAULT_MEMORY_MB
    methods: list[str] = field(default_factory=lambda: ["blend"])
    solver: str = "native"

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases had only the blend.
        vars(self).update({"methods": ["blend"]} | state)

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            expected: Any = type(getattr(StudyConfig, name, {} if name == "levels" else []))
            if expected is list and isinstance(value, tuple):
                setattr(self, name, list(value))
            elif isinstance(value, bool) or not isinstance(value, expected):
                raise ValueError(f"{name} must be of type {expected.__name__}, not {value!r}")
            elif expected is int:
                least = 0 if name == "seed" else 1
                most = _LARGEST.get(name, _LARGEST_COUNT)
                if not least <= value <= most:
                    raise ValueError(f"{name} must lie between {least} and {most:,}, not {value}")
        require_probability(self.epsilon, "epsilon")
        require_probability(self.delta, "delta")
        require_choice(self.loss, tuple(LOSSES), "loss")
        require_choice(self.family, ("synthetic", "hard"), "family")
        if not (self.kinds and self.sweeps) or len({*self.kinds, *self.sweeps}) < len(self.kinds) + len(self.sweeps):
            raise ValueError("kinds and sweeps must each list at least one name, and none twice")
        for kind in self.kinds:
            require_choice(
                kind,
                ("mean", "covariance") if self.family == "hard" else KINDS,
                f"each kind of the {self.family} family",
            )
        for sweep in (*self.sweeps, *self.levels):
            require_choice(sweep, tuple(DEFAULT_LEVELS), "each sweep")
        self.levels = {sweep: self._read_levels(sweep) for sweep in self.sweeps}
        self._match_methods()

    def _match_methods(self) -> None:
        require_choice(self.solver, SOLVERS, "solver")
        if not self.methods:
            raise ValueError("methods must list at least one name")
        for method in self.methods:
            require_choice(method, tuple(_METHODS), "each method")
            if not _METHODS[method].keys() & self.kinds:
                raise ValueError(f"the method {method!r} is for the kinds {' and '.join(_METHODS[method])}; add one")
        idle = [kind for kind in self.kinds if not self.estimators(kind)]
        if idle and len(self.kinds) < len(KINDS):
            raise ValueError(f"none of the methods is for the kind {idle[0]!r}; add its projection, or 'blend'")
        self.kinds = [kind for kind in self.kinds if kind not in idle]
        solvers = {x.options.solver for kind in self.kinds for x in self.estimators(kind)}
        if self.solver not in solvers | {"native"}:
            raise ValueError(f"the solver {self.solver!r} is for the SDP; add the method 'sdp', and a kind that has it")

    def estimators(self, kind: str) -> list[EstimatorModule]:
        """One for each of the methods that this ``kind`` has."""
        shared = {"epsilon": self.epsilon, "delta": self.delta, "validate": False}
        found: list[Any] = []
        for method in dict.fromkeys(_METHODS[name][kind] for name in self.methods if kind in _METHODS[name]):
            solver = {} if kind == "mean" or method == "blend" else {"solver": self.solver}
            found.append(estimator_for(kind, method=method, **shared, **solver))
        return found

    def _read_levels(self, sweep: str) -> list[float]:
        levels = self.levels.get(sweep, DEFAULT_LEVELS[sweep])
        least = _COUNTING.get(sweep, 0)
        number = int if sweep in _COUNTING else int | float
        if not (
            isinstance(levels, list | tuple)
            and levels
            and all(isinstance(x, number) and least <= x <= _LARGEST_LEVEL for x in levels)
        ):
            numbers = "whole numbers" if sweep in _COUNTING else "numbers"
            raise ValueError(f"the levels of {sweep} must be a list of {numbers} from {least}, not {levels!r}")
        return sorted(set(levels))

    @staticmethod
    def from_yaml(path: StrPath, **overrides: Any) -> "StudyConfig":
        try:
            content = yaml.safe_load(Path(path).read_bytes()) or {}
        except yaml.YAMLError as error:
            raise ValueError(f"{path} is not valid YAML: {error}") from None
        if not isinstance(content, dict):
            raise ValueError(f"{path} must map the names of settings to values")
        for name in content:
            require_choice(name, tuple(f.name for f in dataclasses.fields(StudyConfig)), f"each setting in {path}")
        for name in ("epsilon", "delta"):
            # YAML 1.1 reads 1e-2 as text.
            with contextlib.suppress(KeyError, TypeError, ValueError):
                content[name] = float(content[name])
        return StudyConfig(**content | overrides)

    def dim(self, kind: str) -> int:
        return self.mean_dim if kind == "mean" else self.covariance_dim

    def make_family(self, kind: str, seed: int) -> Family:
        dim = self.dim(kind)
        if self.family == "hard" and kind == "mean":
            return SignCodeFamily(dim, _HARDNESS * self.epsilon * dim**0.5, self.epsilon)
        if self.family == "hard":
            return BlockRotationFamily(dim, _HARDNESS * self.epsilon * dim, self.epsilon)
        # Without jumps, the measured error is the predictor's own; the sparse corruption covers them.
        return SyntheticFamily(kind, dim, signal=2.0, noise=0.05, jump_share=0, seed=seed)
