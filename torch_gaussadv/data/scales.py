"""A monotone map for each column, under which its rows are nearer to Gaussian, and the values that it can take."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.tensors import constant
from ..common.tracing import is_recorded
from ..common.trees import TensorTree
from ..gaussians.covariance import Covariance, Full
from ..gaussians.gaussian import Gaussian
from ..gaussians.low_rank import LowRank, update

NAMES = ("none", "sqrt", "log", "logit")
NONE, SQRT, LOG, LOGIT = range(len(NAMES))

# Gauss–Hermite quadrature for a standard Gaussian.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
# What lies wholly outside the range keeps this share of the variance that it would have inside.
_LEAST_SPREAD = 1e-6


def with_deviations(covariance: Covariance, deviations: Tensor) -> Covariance:
    """The same correlations, as ``LowRank`` if they came so and else as a matrix."""
    rescaled = update(covariance, deviations / covariance.variance.sqrt())
    return rescaled if isinstance(rescaled, LowRank) else Full(rescaled.dense())


@dataclass(eq=False)
class Scales(TensorTree):
    """Each field is (d,). With u = x − low + shift, the maps are x, √u, ln u and ln(u / (high − x + shift)).

    Attributes:
        kind: positions in ``NAMES``.
        low, high: the ends of the range, which may be infinite where the map does not use them.
        shift: keeps a value at an end finite.
        whole: whether the column holds whole numbers only.
    """

    kind: Tensor
    low: Tensor
    high: Tensor
    shift: Tensor
    whole: Tensor

    @staticmethod
    def none(dim: int) -> "Scales":
        """No map, and an endless range."""
        one = torch.ones(dim, dtype=torch.float64, device="cpu")
        return Scales(torch.full_like(one, NONE, dtype=torch.long), -math.inf * one, math.inf * one, one, one < 0)

    @property
    def names(self) -> list[str]:
        return [NAMES[code] for code in self.kind.tolist()]

    @property
    def mapped(self) -> Tensor:
        """(d,): the columns that have a map."""
        return self.kind != NONE

    def select(self, columns: Sequence[int]) -> "Scales":
        return self.map(lambda x: x[list(columns)])

    def without_maps(self) -> "Scales":
        return replace(self, kind=torch.full_like(self.kind, NONE))

    def _by_kind(self, none: Tensor, sqrt: Tensor, log: Tensor, logit: Tensor) -> Tensor:
        return none.where(self.kind == NONE, sqrt.where(self.kind == SQRT, log.where(self.kind == LOG, logit)))

    def _margins(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """From the two shifted ends; 1 where the map has no use for one, so that gradients stay finite."""
        x = self.clip(x)
        return (x - self.low + self.shift).where(self.mapped, 1), (self.high - x + self.shift).where(
            self.kind == LOGIT, 1
        )

    def clip(self, x: Tensor) -> Tensor:
        return x.clamp(self.low, self.high)

    def possible(self, x: Tensor) -> Tensor:
        """The nearest values that a cell can hold."""
        return self.clip(x.round().where(self.whole, x)) + 0.0

    def slope(self, x: Tensor) -> Tensor:
        """The derivative of ``apply``."""
        above, below = self._margins(x)
        return self._by_kind(torch.ones_like(above), above.rsqrt() / 2, 1 / above, 1 / above + 1 / below)

    def apply(self, x: Tensor) -> Tensor:
        """Rows (..., d) on the scales. Outside the range the map goes on as a straight line."""
        if not is_recorded() and not self.mapped.any():
            return x
        above, below = self._margins(x)
        inside = self._by_kind(self.clip(x), above.sqrt(), above.log(), (above / below).log())
        return (inside + self.slope(x) * (x - self.clip(x))).where(self.mapped, x)

    def invert(self, z: Tensor) -> Tensor:
        """Back to the table's units, and within the range."""
        start = self.low - self.shift
        span = (self.high - self.low + 2 * self.shift).where(self.kind == LOGIT, 1)
        # A finite value keeps a finite square.
        largest = math.log(torch.finfo(z.dtype).max) / 3
        root, log = z.clamp_min(0).square(), z.where(z.isinf(), z.clamp_max(largest)).exp()
        return self.clip(self._by_kind(z, start + root, start + log, start + span * z.sigmoid()))

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """In the table's units, the mean and the variance (..., d) of what is Gaussian on the scales."""
        own = self.invert(mean)
        if not self.mapped.any():
            return own, variance
        deviation = variance.sqrt()
        first = second = torch.zeros_like(own)
        for node, weight in zip(_NODES.tolist(), (_WEIGHTS / _WEIGHTS.sum()).tolist(), strict=True):
            # From the median, so that a large offset costs no digits.
            offset = self.invert(mean + node * deviation) - own
            first, second = first + weight * offset, second + weight * offset.square()
        spread = (second - first.square()).maximum(_LEAST_SPREAD * variance / self.slope(own).square())
        return self.clip(own + first).where(self.mapped, own), spread.where(self.mapped, variance)

    def in_own_units(self, gaussian: Gaussian[Covariance]) -> Gaussian[Covariance]:
        """With those ``moments``, and the correlations that it has on the scales."""
        mean, variance = self.moments(gaussian.mean, gaussian.covariance.variance)
        return Gaussian(mean, with_deviations(gaussian.covariance, variance.sqrt()))

    def to_json(self) -> dict[str, list[Any]]:
        """``None`` is an open end."""
        low, high = ([x if math.isfinite(x) else None for x in end.tolist()] for end in (self.low, self.high))
        return {
            "kind": self.names,
            "low": low,
            "high": high,
            "shift": self.shift.tolist(),
            "whole": self.whole.tolist(),
        }

    @staticmethod
    def from_json(content: dict[str, list[Any]], dim: int | None = None) -> "Scales":
        like = Scales.none(dim or len(content["kind"]))
        if any(len(content[name]) != len(like.kind) for name in vars(like)) or not set(content["kind"]) <= set(NAMES):
            raise TypeError(f"its scales are not those of {len(like.kind)} columns")
        return Scales(
            kind=torch.tensor([NAMES.index(name) for name in content["kind"]], device="cpu"),
            low=constant([-math.inf if x is None else x for x in content["low"]], like.low),
            high=constant([math.inf if x is None else x for x in content["high"]], like.low),
            shift=constant(content["shift"], like.low),
            whole=torch.tensor(content["whole"], dtype=torch.bool, device="cpu"),
        )
