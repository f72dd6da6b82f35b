"""A group's mean under a calibration: the posterior of ``shrinkage.py``, along directions and then by column."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.linalg import matvec, outer, safe_root
from ..common.tensors import constant
from ..data.rows import Rows
from ..gaussians.covariance import Covariance, Full, Gaps, take_columns
from ..gaussians.in_basis import root_rows
from .model import Hierarchy, Spreads, Weights
from .shrinkage import Shrunk, component_variances, log_evidence, shrink

# Steps of the search for columns with a large error of their own.
_OUTLIER_STEPS = 4
# The median of χ² with one degree of freedom.
_MEDIAN_SQUARE = 0.455
# A group's noise is known only roughly, so the evidence of all directions counts as that of at most this many.
_MOST_EFFECTIVE_DIM = 40
# The components from this one on err by ten times the noise or more, also where the advice never did.
_FIRST_FAR = 3
# The size of a group's errors is shared by its columns. So each takes only the usual component, or a far one.
_FOR_COLUMNS = (0, 1, 0, 1, 1, 1)
# Newton's steps toward a column's log variance, and the longest of them.
_STEPS = 4
_LONGEST_STEP = 2


class ColumnVariances(NamedTuple):
    """The variance of a group's cells in each column, (..., d).

    Attributes:
        median: of its posterior, with the added variance of ties. Intervals take it.
        mode: of its posterior. An error counts in its group's own spread, so the narrow possibilities weigh most.
        largest: the larger of the mode and the cells' own variance.
        usual: the larger of the advised variance and the prior's median.
    """

    median: Tensor
    mode: Tensor
    largest: Tensor
    usual: Tensor

    def moderated(self, fitted: Tensor, spreads: Spreads) -> "ColumnVariances":
        """Where groups differ little in spread, the ``fitted`` covariance knows it best, as it pools all columns."""
        mode = self.mode.log().lerp(fitted.log(), (-2 * spreads.variance.square()).exp()).exp()
        return self._replace(mode=mode, largest=self.largest.maximum(mode))


def posterior_variances(spreads: Spreads, advised: Tensor, squares: Tensor, dof: Tensor) -> ColumnVariances:
    """From each column's sum of ``squares``, by Laplace's approximation under the log-normal prior."""
    usual = advised * spreads.centre.exp()
    ratio, prior_size = squares / usual, 2 / spreads.variance
    position = ((prior_size + ratio) / (prior_size + dof)).log()
    for _ in range(_STEPS):
        seen = ratio * (-position).exp()
        curvature = prior_size + seen
        position = position + ((seen - dof - prior_size * position) / curvature).clamp_min(-_LONGEST_STEP)
    mode = (usual * (position - 2 / curvature).exp()).clamp_min(torch.finfo(usual.dtype).tiny)
    return ColumnVariances(
        usual * position.exp(), mode, mode.maximum(squares / dof.clamp_min(1)), usual.maximum(advised)
    )


def observed_variances(spreads: Spreads, advised: Tensor, rows: Rows) -> ColumnVariances:
    """Of the observed cells. Equal cells do not show that a column never moves, so there the mode is the prior's."""
    cells, _, squares = replace(rows, added_variance=None).column_sums()
    dof, added = (cells - 1).clamp_min(0), rows.added_variance
    if added is None:
        return posterior_variances(spreads, advised, squares, dof)
    moved = squares >= torch.finfo(squares.dtype).eps * added
    median = posterior_variances(spreads, advised, squares + cells * added, dof).median
    return posterior_variances(spreads, advised, squares, dof * moved)._replace(median=median)


class AlongDirections(NamedTuple):
    """The posterior in which all directions share one component of the prior.

    Attributes:
        shift, between: (..., d), from the plain mean to the posterior mean, and its variance between the components.
        removed: (..., r + 1), the share of the gap that it removes along each direction, and last along all others.
        evidence: (..., K), the components' log-likelihoods.
        far: (...), the probability that the advice errs far more than it ever did.
    """

    shift: Tensor
    between: Tensor
    removed: Tensor
    evidence: Tensor
    far: Tensor


class MeanPosterior(NamedTuple):
    """The posterior of each column, given what the one ``along`` the directions says of it.

    Attributes:
        shift, variance: (..., d), from the plain mean to the posterior mean, and about that.
        removed: (..., d), the share of the gap to the column's prior mean that the shift removes.
        evidence: (..., d, K), the components' log-likelihoods.
    """

    along: AlongDirections
    shift: Tensor
    variance: Tensor
    removed: Tensor
    evidence: Tensor


@dataclass(frozen=True, eq=False)
class MeanModel:
    """The ``structure`` in the coordinates that this ``advised`` covariance whitens.

    A ``gap`` (..., d) is the plain mean less the advised one, in the columns' units. Its ``noise`` (..., r + 1) is
    whitened: along each direction, and last along each of the others. The ``stated`` variances (..., d) of the advice's
    errors count as far as the structure has found such statements to be true.
    """

    advised: Covariance
    structure: Hierarchy
    stated: Tensor | None = None

    @functools.cached_property
    def _stated_prior(self) -> tuple[Tensor, Tensor | None]:
        """The ``errors``, scaled to this group's average uncertainty, and each column's factor (..., d) beyond that."""
        errors, reliance = self.structure.errors, self.structure.reliance
        if self.stated is None or reliance is None:
            return errors, None
        factors = reliance(self.stated, self.column_variances(errors))
        common = factors.mean(-1, keepdim=True)
        return errors * common, factors / common

    @property
    def _errors(self) -> Tensor:
        return self._stated_prior[0]

    @functools.cached_property
    def directions(self) -> Tensor:
        """(..., r, d), the basis in the columns' units."""
        return self.advised.restore(self.structure.basis)

    @functools.cached_property
    def duals(self) -> Tensor:
        """(..., r, d). A row's products with these are its whitened coordinates along the basis."""
        return self.advised.solve(self.directions)

    @property
    def _others(self) -> int:
        rank, dim = self.structure.basis.shape
        return dim - rank

    def _diagonal(self, values: Tensor, whole: Tensor, parts: Tensor) -> Tensor:
        """That of the covariance, or the precision, with these whitened eigenvalues.

        ``whole`` is the advised one's, and ``parts`` are the ``directions``, or the ``duals``.
        """
        inside = (values[..., None, :-1] @ parts.square())[..., 0, :]
        if not self._others:
            return inside
        return inside + values[..., -1:] * (whole - parts.square().sum(-2)).clamp_min(0)

    def column_variances(self, whitened: Tensor) -> Tensor:
        return self._diagonal(whitened, self.advised.variance, self.directions)

    def _scaled(self, gap: Tensor, factors: Tensor) -> Tensor:
        """(..., m, d), the ``gap`` with its whitened directions times each set of ``factors`` (..., m, r + 1)."""
        gap, rest = gap[..., None, :], factors[..., -1:] * min(self._others, 1)
        return rest * gap + ((gap @ self.duals.mT) * (factors[..., :-1] - rest)) @ self.directions

    def outliers(self, gap: Tensor, noise: Tensor, weights: Weights) -> Tensor:
        """(..., d), the large errors of single columns, by soft forward selection among the leave-one-out residuals.

        They are set aside, so that they do not pass for an error of the whole group.
        """
        inverse = (self._errors + noise).reciprocal()
        columns = torch.arange(gap.shape[-1], device=gap.device)[:, None]
        deviation = self._diagonal(inverse, self.advised.precision_among(columns)[..., 0, 0], self.duals).rsqrt()
        found = torch.zeros_like(gap)
        for _ in range(_OUTLIER_STEPS):
            z = self.advised.solve(self._scaled(gap - found, inverse[..., None, :]))[..., 0, :] * deviation
            # Where most columns are far off, none of them stands out.
            usual = (z.square().sort(-1).values[..., gap.shape[-1] // 2, None] / _MEDIAN_SQUARE).clamp_min(1)
            chances = (z.square() / 2).softmax(-1)
            size = safe_root((chances * z.square()).sum(-1, keepdim=True))
            variances = component_variances(torch.zeros_like(usual), usual)[..., 0, :]
            kept = shrink(size, variances, usual, weights.columns.log()).weights * variances / (variances + usual)
            found = found + kept[..., _FIRST_FAR:].sum(-1, keepdim=True) * chances * z * deviation
        return found

    def along_directions(self, gap: Tensor, noise: Tensor, weights: Weights) -> AlongDirections:
        whitened, basis = self.advised.whiten_vector(gap), self.structure.basis
        seen = whitened @ basis.mT
        # The evidence is linear in the squared gap, so the other directions count as that many average ones.
        outside = safe_root((whitened - seen @ basis).square().sum(-1, keepdim=True) / max(self._others, 1))
        variances, noise = component_variances(self._errors, noise), noise[..., None]
        each = log_evidence(torch.cat([seen, outside], -1)[..., None], variances, noise)
        evidence = each[..., :-1, :].sum(-2) + self._others * each[..., -1, :]
        evidence = evidence * min(1, _MOST_EFFECTIVE_DIM / basis.shape[-1])
        chances = (weights.groups.log() + evidence).softmax(-1)
        removed = noise / (variances + noise)
        shifts = -self._scaled(gap, removed.mT).mT
        shift = matvec(shifts, chances)
        between = matvec((shifts - shift[..., None]).square(), chances)
        return AlongDirections(shift, between, matvec(removed, chances), evidence, chances[..., _FIRST_FAR:].sum(-1))

    def _matrix(self, whitened: Tensor) -> Tensor:
        """(..., d, d), the covariance with these whitened eigenvalues."""
        rest = whitened[..., -1:, None] * min(self._others, 1)
        return rest * self.advised.dense() + self.directions.mT @ ((whitened[..., :-1, None] - rest) * self.directions)

    def _by_column(self, gap: Tensor, noise: Tensor, along: AlongDirections) -> tuple[Tensor, Tensor, Tensor]:
        """The shift (..., d) of the posterior ``along`` the directions, and the variance that it removes and leaves.

        A stated uncertainty rescales the columns of its prior, so that the sure ones show the noise of the others.
        """
        gained, left = (self.column_variances(share * noise) for share in (along.removed, 1 - along.removed))
        if (factors := self._stated_prior[1]) is None:
            return along.shift, gained, left
        prior = noise * (1 / along.removed - 1).clamp_min(torch.finfo(noise.dtype).eps)
        if self.advised.is_wide:
            # Without a matrix, each column rescales its own prior alone. That is the share `own` of the precision of
            # its cavity, which is that `share` of the posterior's.
            share = gained / (gained + left)
            own = (left / share / self.column_variances(prior)).clamp_max(1)
            growth = 1 - own + own / factors
            change = 1 - share + share * growth
            return (gap + along.shift) / change - gap, gained * growth / change, left / change
        rescaled, plain = self._matrix(prior) * outer(factors.sqrt()), self._matrix(noise)
        removed = Full(rescaled + plain).solve(plain)
        return -matvec(removed, gap), (removed * plain).sum(-1), (removed * rescaled).sum(-1)

    def posterior(self, gap: Tensor, noise: Tensor, by_column: ColumnVariances, weights: Weights) -> MeanPosterior:
        """``by_column`` are the variances of the plain means."""
        outliers = self.outliers(gap, noise, weights)
        gap = gap - outliers
        along = self.along_directions(gap, noise, weights)
        # A column's prior is that posterior over its own likelihood: the cavity of expectation propagation.
        shift, gained, left = self._by_column(gap, noise, along)
        stretch = 1 + left / gained
        gap = outliers - stretch * shift
        # A column that is wider than usual is taken to err in proportion.
        prior = stretch * left * (by_column.mode / by_column.usual).clamp_min(1)
        # The components are weighed under the largest noise, or one wild row would pass for a large effect.
        mode, largest = by_column.mode[..., None], by_column.largest[..., None]
        variances = component_variances(prior, by_column.largest)
        evidence = log_evidence(gap[..., None], variances, largest) + constant(_FOR_COLUMNS, gap).log()
        chances = (weights.columns.log() + evidence).softmax(-1)
        kept = variances / (variances + mode)
        removed = (chances * mode / (variances + mode)).sum(-1)
        variance = Shrunk(chances, (kept - 1) * gap[..., None], kept * mode).variance
        variance = variance + (removed * stretch).square() * along.between
        return MeanPosterior(along._replace(shift=shift), -removed * gap, variance, removed, evidence)

    def predict_unseen(self, gap: Tensor, seen: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
        """The ``gap`` in the columns' units with those predicted that were never ``seen``, and their variance."""
        variances = self._errors + self.structure.noise / count[..., None]
        rest = variances[..., -1:]
        excess = (variances[..., :-1] - rest).clamp_min(0)
        columns, is_unseen = Gaps.of(seen)
        units = (columns[..., None] == torch.arange(seen.shape[-1], device=seen.device)) & is_unseen[..., None]
        units = units.to(gap.dtype)
        # The unseen columns' rows of the gap's precision, times `rest`.
        lost = (units @ self.duals.mT) * (excess / (rest + excess))[..., None, :]
        coupling = self.advised.solve(units) - lost @ self.duals
        # These take a row to what the seen columns miss of each unseen one.
        misses = Full(coupling @ units.mT + torch.diag_embed(~is_unseen)).solve(coupling.mT).mT
        variance = rest * self.advised.variance + matvec(
            units.mT, matvec((misses @ self.directions.mT).square(), excess)
        )
        if (factors := self._stated_prior[1]) is not None:
            variance = variance * factors.clamp_min(1)
        return gap * seen - matvec(units.mT, matvec(misses, gap * seen)), variance

    def passed_on(self, extra: Tensor, removed: Tensor) -> Tensor:
        """What ``extra`` variance in the plain means leaves in each column, once those shares are ``removed``."""
        # The shift is a multiple of the identity, plus a part along the basis.
        kept, further = 1 - removed[..., -1:], removed[..., :-1] - removed[..., -1:]
        own = extra * kept * (kept - 2 * matvec((self.duals * self.directions).mT, further))
        # The extra noise along the basis, as the scatter of a row for each column that has any, or of r rows.
        columns = Gaps.of(extra == 0).columns
        rows = take_columns(self.duals, columns[..., None, :])[..., 0, :, :]
        rows = rows * safe_root(extra.gather(-1, columns))[..., None]
        rows = rows if rows.shape[-2] <= rows.shape[-1] else root_rows(rows.mT @ rows)
        return own + ((rows * further[..., None, :]) @ self.directions).square().sum(-2)
