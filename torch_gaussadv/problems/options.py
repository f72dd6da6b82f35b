"""The settings of an estimator."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from ..common.checks import require, require_choice, require_probability
from ..common.labels import Labels
from ..common.tensors import as_tensor, own_copy
from ..common.tracing import is_recorded
from ..gaussians.covariance import Covariance
from ..projections.sdp import SOLVERS

KINDS = ("mean", "covariance", "joint")
CONSTRAINTS = ("radius", "mean_radius", "floor")
TENSOR_OPTIONS = ("covariance", *CONSTRAINTS)


def _copy(value: Any) -> Any:
    return value.map(own_copy) if isinstance(value, Covariance) else own_copy(value)


@dataclass(frozen=True)
class Options:
    """The settings of an estimator. The modules' docstrings explain each."""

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
    allow_missing: bool = False
    robust: bool = False
    # The labels of a known covariance, which a module's buffer cannot hold.
    covariance_columns: Labels | None = None
    # False where the advice was made from the samples themselves. No bound then goes through it.
    independent_advice: bool = True

    def copy(self) -> "Options":
        """Ones that later changes to the caller's tensors do not reach."""
        return replace(self, **{name: _copy(getattr(self, name)) for name in TENSOR_OPTIONS})

    def __post_init__(self) -> None:
        # NumPy's and torch's numbers cannot be stored as JSON, or serve as keys of a cache.
        for name, value in vars(self).items():
            if name not in TENSOR_OPTIONS and isinstance(value, np.generic | np.ndarray | Tensor):
                object.__setattr__(self, name, value.item())
        require_choice(self.kind, KINDS, "kind")
        require_probability(self.epsilon, "epsilon")
        require_probability(self.delta, "delta")
        projection, *others = ("lasso",) if self.kind == "mean" else ("sdp", "diagonal")
        require_choice(self.method, ("blend", projection, *others, "paper"), "method")
        require_choice(self.solver, SOLVERS, "solver")
        if self.method == "paper" and (self.allow_missing or self.robust):
            raise ValueError(
                "method='paper' needs complete Gaussian rows, so it takes neither allow_missing nor robust"
            )
        if self.kind == "mean" and not self.independent_advice:
            raise ValueError("the mean's bounds need advice that has not seen the samples")
        for name in CONSTRAINTS:
            if (value := getattr(self, name)) is not None:
                if self.method != projection:
                    raise ValueError(f"{name}= only applies to method={projection!r}, not to {self.method!r}")
                if not is_recorded():
                    require(as_tensor(value, name) >= 0, f"{name} must be at least 0, but is negative or NaN{{}}")
