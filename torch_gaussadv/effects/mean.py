"""A group's mean under a calibration: a random effect about the advice, checked column by column."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.linalg import matvec, safe_root
from ..common.tensors import constant
from ..data.rows import Rows
from ..gaussians.covariance import Covariance, Full, Gaps, take_columns
from ..gaussians.in_basis import root_rows
from .model import Hierarchy, Spreads

# A group's errors may have this many times the usual variance, with these prior probabilities. The last two are far
# from all earlier groups, and err by so many rows' variance on top, also where the advice never did.
_SIZES = (0.1, 0.3, 1, 3, 10, 10, 1e4)
_SIZE_PRIOR = (0.1, 0.2, 0.55, 0.12, 0.02, 0.009, 0.001)
_ON_TOP = (0, 0, 0, 0, 0, 1, 100)
_USUAL_SIZE = 3
# Real rows have heavy tails, so for the estimate the likelihood of their mean is raised to this power.
_SIZE_EVIDENCE = 0.3
# Many columns share one scale, so their effective dimension for it is at most this.
MOST_EFFECTIVE_DIM = 18
# Newton's steps toward a column's log variance, and the longest of them.
_STEPS = 4
_LONGEST_STEP = 2
# An error counts relative to its group's spread, so the narrow possibilities weigh most. A low log variance is this
# many posterior variances under the likely one.
_CAUTION = 1.5
# Where groups hardly differ in spread, the model's own variance is as good, and may exceed the low one by this share.
_SLACK = 3


class ColumnVariances(NamedTuple):
    """A group's variance in each column: the ``likely`` one, and a ``low`` one that its rows leave possible."""

    likely: Tensor
    low: Tensor


def posterior_variances(spreads: Spreads, advised: Tensor, squares: Tensor, dof: Tensor) -> ColumnVariances:
    """From each column's sum of ``squares``, by Laplace's approximation under the log-normal prior."""
    usual = advised * spreads.centre.exp()
    ratio, prior_size = squares / usual, 2 / spreads.variance
    position = ((prior_size + ratio) / (prior_size + dof)).log()
    for _ in range(_STEPS):
        seen = ratio * (-position).exp()
        curvature = prior_size + seen
        position = position + ((seen - dof - prior_size * position) / curvature).clamp_min(-_LONGEST_STEP)
    slack = 1 + _SLACK * (-_SLACK * spreads.variance).exp()
    return ColumnVariances(usual * position.exp(), usual * slack * (position - _CAUTION * 2 / curvature).exp())


def observed_variances(spreads: Spreads, advised: Tensor, rows: Rows) -> ColumnVariances:
    """Of the observed cells. Ties widen the interval, but must not increase the shrinkage."""
    cells, _, squares = replace(rows, added_variance=None).column_sums()
    dof = (cells - 1).clamp_min(0)
    plain = posterior_variances(spreads, advised, squares, dof)
    if rows.added_variance is None:
        return plain
    return plain._replace(
        likely=posterior_variances(spreads, advised, squares + cells * rows.added_variance, dof).likely
    )


def partly_shrunk(variance: Tensor, noise: Tensor, share: Tensor) -> Tensor:
    """The variance of a mean that goes that ``share`` of the way from the plain one to the posterior's."""
    return torch.lerp(variance, noise, (1 - share).square())


class MeanPosterior(NamedTuple):
    """What the advice does to the plain mean.

    Attributes:
        shift: (..., d), the step from it to the posterior mean.
        removed, variance: the share of the gap that it removes, and the whitened variance that is left: along each
            direction, and last along each of the others.
        left, noise: (..., d), that variance by column, and that of the plain mean.
        extra_error: (..., d), the further squared error that a conservative estimate expects.
        far: the probability that the advice errs far more than it ever did.
    """

    shift: Tensor
    removed: Tensor
    variance: Tensor
    left: Tensor
    noise: Tensor
    extra_error: Tensor
    far: Tensor

    def response(self, noise: Tensor) -> Tensor:
        """The factor on a column's ``shift`` and ``left``, were its plain mean's variance ``noise`` instead."""
        return noise / (self.left + noise * (1 - self.left / self.noise))


class Shrunk(NamedTuple):
    """As in ``MeanPosterior``, but whitened. The first two are stacked: the estimate's, and a conservative one's."""

    shift: Tensor
    removed: Tensor
    far: Tensor


def shrink_gap(structure: Hierarchy, gap: Tensor, noise: Tensor) -> Shrunk:
    """From the whitened ``gap`` between the plain and the advised mean, whose variances are ``noise``."""
    basis = structure.basis
    others = basis.shape[-1] - len(basis)
    seen = gap @ basis.mT
    outside = gap - seen @ basis
    squares = torch.cat([seen.square(), outside.square().sum(-1, keepdim=True) * min(others, 1)], -1)
    sizes, on_top, prior = constant((_SIZES, _ON_TOP, _SIZE_PRIOR), gap)
    total = sizes[:, None] * structure.errors + on_top[:, None] + noise[..., None, :]
    inverse, counts = total.reciprocal(), torch.nn.functional.pad(gap.new_ones(len(basis)), (0, 1), value=others)
    deviance = (squares[..., None, :] * inverse).sum(-1) + total.log() @ counts
    powers = min(_SIZE_EVIDENCE, MOST_EFFECTIVE_DIM / basis.shape[-1]), 1
    tempered, in_full = ((prior.log() - power * deviance / 2).softmax(-1) for power in powers)
    # Beside the estimate, a conservative one: the likelihood is not tempered, and only the usual sizes count.
    weights = torch.stack([tempered, in_full * (sizes <= _USUAL_SIZE)])
    removed = (weights.movedim(0, -2) @ inverse).movedim(-2, 0) * noise
    shift = -((removed[..., :-1] * seen) @ basis + removed[..., -1:] * outside)
    return Shrunk(shift, removed, (in_full * (on_top > 0)).sum(-1))


@dataclass(frozen=True, eq=False)
class MeanModel:
    """The ``structure`` in the coordinates that this ``advised`` covariance whitens."""

    advised: Covariance
    structure: Hierarchy

    @functools.cached_property
    def directions(self) -> Tensor:
        """(..., r, d), the basis in the columns' units."""
        return self.advised.restore(self.structure.basis)

    @functools.cached_property
    def duals(self) -> Tensor:
        """(..., r, d). A row's products with these are its whitened coordinates along the basis."""
        return self.advised.solve(self.directions)

    @functools.cached_property
    def _loadings(self) -> Tensor:
        """(..., d, r + 1), each column's advised variance along each direction, and last along all others."""
        squares = self.directions.square()
        outside = (self.advised.variance - squares.sum(-2)).clamp_min(0)
        return torch.cat([squares, outside[..., None, :]], -2).mT

    def posterior(self, gap: Tensor, noise: Tensor) -> MeanPosterior:
        """The arguments are those of ``shrink_gap``."""
        shift, removed, far = shrink_gap(self.structure, gap, noise)
        # As two rows of each problem, since a batch axis would copy its matrix.
        shift = self.advised.restore(shift.movedim(0, -2)).movedim(-2, 0)
        variance = (1 - removed) * noise
        left = (variance.movedim(0, -2) @ self._loadings.mT).movedim(-2, 0)
        extra_error = (shift[1] - shift[0]).square() + (left[1] - left[0]).clamp_min(0)
        return MeanPosterior(
            shift[0], removed[0], variance[0], left[0], matvec(self._loadings, noise), extra_error, far
        )

    def predict_unseen(self, gap: Tensor, seen: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
        """The ``gap`` in the columns' units with those predicted that were never ``seen``, and their variance."""
        variances = self.structure.errors + self.structure.noise / count[..., None]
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
        return gap * seen - matvec(units.mT, matvec(misses, gap * seen)), variance

    def passed_on(self, extra: Tensor, removed: Tensor, share: Tensor) -> Tensor:
        """What ``extra`` variance in the plain means leaves in each column, after that ``share`` of the shift."""
        # The shift is a multiple of the identity, plus a part along the basis.
        kept, further = 1 - share * removed[..., -1:], removed[..., :-1] - removed[..., -1:]
        own = extra * kept * (kept - 2 * share * matvec((self.duals * self.directions).mT, further))
        # The extra noise along the basis, as the scatter of a row for each column that has any, or of r rows.
        columns = Gaps.of(extra == 0).columns
        rows = take_columns(self.duals, columns[..., None, :])[..., 0, :, :]
        rows = rows * safe_root(extra.gather(-1, columns))[..., None]
        rows = rows if rows.shape[-2] <= rows.shape[-1] else root_rows(rows.mT @ rows)
        return own + share.square() * ((rows * further[..., None, :]) @ self.directions).square().sum(-2)
