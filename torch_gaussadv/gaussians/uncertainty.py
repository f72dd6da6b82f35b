"""What an estimate can say from few rows: intervals for its mean, and how unusual a new row is.

docs/guarantees.md says what each basis assumes. SciPy gives an interval's quantile; p-values need torch alone.
"""

import math
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ..common.codes import Basis
from ..common.linalg import safe_root
from ..common.tensors import compact, constant, exact
from ..common.tracing import is_recorded
from ..common.trees import TensorTree
from ..errors import GaussAdvWarning
from .f_distribution import f_tail
from .new_rows import NewRows

# The shares of held-out scores above each stored quantile, from 1 down to 10⁻⁴, closest together near 1.
TAILS = 10 ** -(4 * np.linspace(0, 1, 96) ** 1.5)
# Stands for infinitely many degrees of freedom, which the formulas cannot take.
KNOWN = 1e7
# A calibration whose least p-value is above this common significance level gives a warning.
_USUAL_SIGNIFICANCE = 0.01
_ROUNDING = 1e-6
_LEAST_DOF = 0.01
_LOG_TAILS = np.log(TAILS).tolist()
# Where the median stands among the quantiles, and those one standard deviation below and above it.
_BELOW, _MEDIAN, _ABOVE = np.searchsorted(-TAILS, -special.ndtr([1, 0, -1])).tolist()


class Limits(NamedTuple):
    low: Tensor
    high: Tensor


def _t_quantile(dof: Tensor, probability: float) -> Tensor:
    quantile = special.stdtrit(exact(compact(dof)).cpu().numpy().clip(min=_LEAST_DOF), probability)
    return torch.as_tensor(quantile, device="cpu").to(dof.dtype).to(dof.device)


@dataclass(eq=False)
class Classical(TensorTree):
    """Statements for Gaussian rows, which hold whatever the advice is.

    Attributes:
        centre, variance, dof: (..., d). Each column's empirical mean, the estimated variance of that mean, and the
            degrees of freedom of that estimate.
        typical, row_dof, fit_dof: (...). A new row's squared distance is ``typical`` times an F variable with these
            degrees of freedom.
        basis: (...), ``Basis`` codes.
    """

    centre: Tensor
    variance: Tensor
    dof: Tensor
    typical: Tensor
    row_dof: Tensor
    fit_dof: Tensor
    basis: Tensor

    @staticmethod
    def vague(mean: Tensor) -> "Classical":
        """No interval, and the χ² distribution, for an estimate that knows nothing of its rows."""
        zero = mean.new_zeros(()).expand_as(mean)
        dim = mean.new_full((), mean.shape[-1]).expand(mean.shape[:-1])
        basis = torch.full_like(dim, Basis.GAUSSIAN, dtype=torch.long)
        return Classical(zero, zero, zero, dim, dim, torch.full_like(dim, KNOWN), basis)

    def interval(self, mean: Tensor, level: float) -> Limits:
        """The t interval, stretched where need be to hold the estimate ``mean``."""
        quantile = _t_quantile(self.dof, (1 + level) / 2)
        known = (self.dof > 0) & quantile.isfinite()
        half = (quantile.where(known, 0) * safe_root(self.variance)).where(known, math.inf)
        return Limits((self.centre - half).minimum(mean), (self.centre + half).maximum(mean))

    def p_value(self, distances: Tensor, cells: Tensor, dim: int) -> Tensor:
        """Of the squared distances (..., m) of rows that have that many of their ``dim`` cells."""
        ratio = distances * (dim / cells) / self.typical[..., None]
        row_dof = 2 / _with_fewer_cells(2 / self.row_dof[..., None], cells, dim)
        return f_tail(ratio, row_dof, self.fit_dof[..., None]).to(self.typical.dtype).to(ratio.device)


def _with_fewer_cells(spread: Tensor, cells: Tensor, dim: int) -> Tensor:
    """From the relative variance of a whole row's squared distance to that of some cells. For χ² it is 2 / cells."""
    return spread + (2 / cells - 2 / dim)


def interpolate(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Piecewise linear in ``x`` (..., m) between ascending ``knots`` (..., k), and constant beyond them."""
    knots = knots.expand(*x.shape[:-1], -1).contiguous()
    right = torch.searchsorted(knots, x.contiguous()).clamp(1, knots.shape[-1] - 1)
    low, high = knots.gather(-1, right - 1), knots.gather(-1, right)
    share = ((x - low) / (high - low).clamp_min(torch.finfo(x.dtype).tiny)).clamp(0, 1)
    values = values.expand_as(knots)
    return torch.lerp(values.gather(-1, right - 1), values.gather(-1, right), share)


@dataclass(eq=False)
class Conformal(TensorTree):
    """Statements that rank a score among those of held-out groups.

    Attributes:
        deviation: (..., d), the model's standard deviation of each column's error.
        errors, distances: (..., len(TAILS)), the held-out quantiles of an error over that deviation, and of a row's
            squared distance.
        highest_level, least_p_value: (...), as far as the calibration's units, and its rows, can speak.
        classical: for the levels beyond.
        doubt: (...), the classical interval's weight in the interval, where no held-out group was like this one.
    """

    deviation: Tensor
    errors: Tensor
    distances: Tensor
    highest_level: Tensor
    least_p_value: Tensor
    classical: Classical
    doubt: Tensor | None = None

    @property
    def basis(self) -> Tensor:
        return torch.full_like(self.classical.basis, Basis.CALIBRATION)

    def _cube_root_at(self, position: int) -> Tensor:
        return self.distances[..., position, None] ** (1 / 3)

    def _as_whole(self, distances: Tensor, cells: Tensor, dim: int) -> Tensor:
        """The distance at which a whole row is as unusual. Cube roots of distances are near Gaussian, with the
        variance v = spread / 9 and the median 1 − v, in units of the mean (Wilson and Hilferty)."""
        median = self._cube_root_at(_MEDIAN)
        whole = ((self._cube_root_at(_ABOVE) - self._cube_root_at(_BELOW)) / (2 * median)).square()
        part = _with_fewer_cells(9 * whole, cells, dim) / 9
        unit = median / (1 - whole)
        z = ((distances * dim / cells) ** (1 / 3) / unit - (1 - part)) / part.sqrt()
        return distances.where(cells == dim, (median + unit * z * whole.sqrt()).clamp_min(0) ** 3)

    def interval(self, mean: Tensor, level: float) -> Limits:
        wanted = self.errors.new_full((*self.errors.shape[:-1], 1), -math.log1p(-level))
        half = interpolate(wanted, -constant(_LOG_TAILS, wanted), self.errors) * self.deviation
        ranked = Limits(mean - half, mean + half)
        low, high = self.classical.interval(mean, level)
        if self.doubt is not None:
            known = (high - low).isfinite()
            share = self.doubt[..., None] * known
            ranked = Limits(*(x.lerp(y.where(known, 0), share) for x, y in zip(ranked, (low, high), strict=True)))
        beyond = (level > self.highest_level + _ROUNDING)[..., None]
        if not beyond.any():
            return ranked
        highest = float(self.highest_level.min())
        units = round(highest / (1 - highest))
        warnings.warn(
            f"the calibration has too few independent units for a level of {level:g}: its {units} reach {highest:.3g}. "
            "The interval was widened to hold the t interval, and so assumes Gaussian rows",
            GaussAdvWarning,
            stacklevel=3,
        )
        return Limits(
            ranked.low.minimum(low).where(beyond, ranked.low), ranked.high.maximum(high).where(beyond, ranked.high)
        )

    def p_value(self, distances: Tensor, cells: Tensor, dim: int) -> Tensor:
        distances = self._as_whole(distances, cells, dim).to(self.distances.dtype)
        tail = interpolate(distances, self.distances, constant(_LOG_TAILS, distances)).exp()
        least = self.least_p_value[..., None]
        beyond = distances >= self.distances[..., -1:]
        if not is_recorded() and (beyond & (least > _USUAL_SIGNIFICANCE)).any():
            warnings.warn(
                f"the calibration has too few rows for a p-value below {float(least.max()):.2g}, which is returned for "
                "the rows that lie further out than all of its own",
                GaussAdvWarning,
                stacklevel=3,
            )
        return tail.maximum(least).where(~beyond, least)


def p_values(statements: Classical | Conformal, new: NewRows) -> Tensor:
    """(..., m), without a gradient. A row without cells is not unusual."""
    cells = new.observed.sum(-1).to(new.distances.dtype)
    p_value = statements.p_value(new.distances.detach(), cells.clamp_min(1), new.given.shape[-1])
    return p_value.detach().where(cells > 0, 1)
