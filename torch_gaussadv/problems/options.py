"""The settings of an estimator."""

from dataclasses import dataclass
from typing import Any

from ..common.checks import require, require_choice, require_probability
from ..common.tensors import as_tensor
from ..projections.sdp import SOLVERS

KINDS = ("mean", "covariance", "joint")
CONSTRAINTS = ("radius", "mean_radius", "floor")


@dataclass(frozen=True)
class Options:
    """The settings of an estimator. docs/api.md explains each."""

    kind: str
    epsilon: float = 0.1
    delta: float = 0.05
    method: str = "blend"
    covariance: Any = None
    assume_centered: bool = False
    radius: Any = None
    mean_radius: Any = None
    floor: Any = None
    solver: str = "native"
    validate: bool = True

    def __post_init__(self) -> None:
        require_choice(self.kind, KINDS, "kind")
        require_probability(self.epsilon, "epsilon")
        require_probability(self.delta, "delta")
        projection = "lasso" if self.kind == "mean" else "sdp"
        require_choice(self.method, ("blend", projection, "paper"), "method")
        require_choice(self.solver, SOLVERS, "solver")
        for name in CONSTRAINTS:
            if (value := getattr(self, name)) is not None:
                if self.method != projection:
                    raise ValueError(f"{name}= only applies to method={projection!r}, not to {self.method!r}")
                require(as_tensor(value, name) >= 0, f"{name} must be at least 0, but is negative or NaN{{}}")
