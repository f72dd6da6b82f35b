"""How the rows scatter: a variance that follows the mean, times a dispersion of each cell's own."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...common.linalg import diagonal, eye_like, matvec, safe_divide
from ...common.tensors import constant
from ..shrinkage import fit_column_weights
from .cells import Cells, total
from .link import Link

# The power lies between a Gaussian's and a gamma's, and the bend within the same limits. Their priors are Gaussian with
# variance 1, about a Poisson's.
_EXPONENTS, _USUAL_EXPONENTS = (0.0, 2.0), (1.0, 0.0)
_STEPS = 10
# While V is fitted, a cell's variance counts as at most this many times V, so that one wild row cannot decide it.
_WILDEST = 12
# Morris's factor is exact for a quadratic variance. Beyond these limits, the variance is far from one.
_MORRIS_FACTORS = (0.5, 2.0)
# The dispersions' prior is a mixture of inverse χ²: their scales, degrees of freedom and default weights.
_DISPERSIONS = (
    (1, 1, 1 / 3, 1 / 10, 1 / 30, 1 / 300, 3, 10, 100),
    (200, 8, 8, 8, 8, 2, 8, 8, 2),
    (0.5, 0.3, 0.06, 0.03, 0.01, 0.005, 0.07, 0.02, 0.005),
)
# As a prior for the weights of all columns, and then of one, each counts as this many cells.
_PRIOR_CELLS = 10
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
# Toward a bound, which the link never reaches, a deviance's integral goes this far.
_DEEPEST = 8.0


class Noise(NamedTuple):
    """A row's variance is V(θ) = φ u (u + jump)^(power − 1) (1 + level / (u + jump))^−bend.

    u is the slope of the link between the ``bounds``, and ``level`` is u at the column's mean. Where rows lie on a
    bound, ``jump`` is the least step off it, and a rarer event is Poisson. The bend makes V steeper below the level
    than far above it. ``log_scale`` is ln φ. Each is (d, 1).
    """

    bounds: Link
    log_scale: Tensor
    power: Tensor
    bend: Tensor
    jump: Tensor
    level: Tensor

    def regressors(self, slope: Tensor) -> tuple[Tensor, Tensor]:
        """Those of the power and the bend in ln V."""
        stepped = slope + self.jump
        return stepped.log(), -(self.level / stepped).log1p()

    def of_slope(self, slope: Tensor) -> Tensor:
        first, second = self.regressors(slope)
        return slope * self.log_scale.addcmul(self.power - 1, first).addcmul(self.bend, second).exp()

    def variance(self, mean: Tensor) -> Tensor:
        return self.of_slope(self.bounds.slope(mean))

    def deviance(self, observed: Tensor, mean: Tensor) -> Tensor:
        """Of one row: 2 ∫ (y − t) / V(t) dt from the ``mean`` to the ``observed`` y, by quadrature along the link."""
        bounds, start = self.bounds, self.bounds.apply(mean)
        is_inside = bounds.slope(observed) > 0
        span = bounds.apply(observed.where(is_inside, mean)) - start + ~is_inside * _DEEPEST * (observed - mean).sign()
        integral = torch.zeros_like(span)
        for node, weight in zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True):
            point = bounds.invert(start + (1 + node) / 2 * span)
            slope = bounds.slope(point)
            integral = integral + weight * (observed - point) * slope / self.of_slope(slope)
        return integral * span


def _shown(noise: Noise, cells: Cells) -> tuple[Tensor, Tensor, Tensor]:
    """Each cell's u, its degrees of freedom, and its squares over V. One on a bound shows nothing."""
    slope = noise.bounds.slope(cells.mean)
    dof = cells.dof * (slope > 0)
    slope = slope.where(dof > 0, 1)
    variance = noise.of_slope(slope)
    # Given the rows' mean, their variance is V / (1 + V″ / 2n) on average (Morris, 1983).
    stepped = slope + noise.jump
    power = 1 + (noise.power - 1 + noise.bend * noise.level / (stepped + noise.level)) * slope / stepped
    first, second = (x / slope for x in noise.bounds.slope_derivatives(cells.mean))
    curvature = variance * power * ((power - 1) * first.square() + second)
    morris = (1 + curvature / (2 * cells.count.maximum(dof + 1))).clamp(*_MORRIS_FACTORS)
    # Equal values are taken to differ by less than the column has ever been seen to.
    moved = cells.squares > 0
    least = cells.squares.where(moved, torch.finfo(dof.dtype).max ** 0.5).amin(-1, keepdim=True) / 2
    squares = (cells.squares * morris / variance).where(moved, (least / variance).minimum(dof))
    return slope, dof, squares * (dof > 0)


def _next_exponents(old: Tensor, regressors: Tensor, residuals: Tensor, dof: Tensor) -> Tensor:
    """(d, 2), by Fisher scoring on centred ``regressors`` (d, 2, G). At a limit, one gives way to the other."""
    pull = matvec(regressors, residuals / 2) + constant(_USUAL_EXPONENTS, old) - old
    information = (regressors * dof[:, None] / 2) @ regressors.mT + eye_like(old)
    new = (old + torch.linalg.solve(information, pull)).clamp(*_EXPONENTS)
    for own in eye_like(old).bool():
        step = (pull - matvec(information, new - old)) / diagonal(information)
        new = (new + step * own).clamp(*_EXPONENTS)
    return new


def fit_noise(cells: Cells, bounds: Link, jump: Tensor) -> Noise:
    """From the cells' variances. A column that shows none has that of a count of jumps."""
    one = torch.ones_like(jump)
    noise = Noise(bounds, jump.where(jump > 0, 1).log(), one, 0 * one, jump, bounds.slope(cells.overall_mean))
    for step in range(_STEPS):
        slope, dof, squares = _shown(noise, cells)
        # At first V has no scale to tell a wild cell by.
        squares = squares.minimum(_WILDEST * dof) if step else squares
        shares = safe_divide(dof, total(dof))
        ratio = safe_divide(total(squares), total(dof))
        ratio = ratio.where(ratio > 0, 1)
        regressors, old = torch.stack(noise.regressors(slope), 1), torch.cat([noise.power, noise.bend], -1)
        centre = matvec(regressors, shares)
        new = _next_exponents(old, regressors - centre[..., None], squares / ratio - dof, dof) if step else old
        log_scale = noise.log_scale + ratio.log() - total((new - old) * centre)
        noise = noise._replace(log_scale=log_scale, power=new[:, :1], bend=new[:, 1:])
    return noise


def moderated_dispersions(noise: Noise, cells: Cells) -> tuple[Tensor, Tensor]:
    """Each cell's factor on V, its posterior's geometric mean; and the degrees of freedom of a χ² that is as sure."""
    _, dof, squares = _shown(noise, cells)
    scales, prior_dof, default = constant(_DISPERSIONS, dof)
    before, after = prior_dof / 2, (prior_dof + dof[..., None]) / 2
    log_sums = ((prior_dof * scales + squares[..., None]) / 2).log()
    evidence = after.lgamma() - before.lgamma() + before * (before * scales).log() - after * log_sums
    weights = (evidence + fit_column_weights(evidence, default, _PRIOR_CELLS, _PRIOR_CELLS).log()[:, None]).softmax(-1)
    logs = log_sums - after.digamma()
    centre = (weights * logs).sum(-1)
    spread = (weights * ((logs - centre[..., None]).square() + 1 / after)).sum(-1)
    return centre.exp(), 2 / spread
