"""The rows less their mean, as the covariance's candidates read them."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..common.linalg import diagonal, matvec, outer, positive_or, safe_divide, safe_reciprocal, safe_root, safe_rsqrt
from ..common.tensors import constant, precise, take_rows
from ..data.moments import Moments, require_scatter
from ..data.rows import Rows, merge_weights
from ..data.sums import total_sums, with_added_variance
from ..gaussians.covariance import Covariance, take_entries
from .trust import LEAST_PRIOR_SIZE

# This many rows, or one for each column, are left out in turn; and that many more each time that n grows e-fold.
_HELD_OUT_ROWS = 512
_MORE_ROWS = 64
# The gap to a trusted mean counts as at most this many usual residuals, so misplaced trust costs one odd row.
_LARGEST_GAP = 4
# Folds differ beyond chance from this many standard errors.
_BEYOND_CHANCE = 5
# Generalised cross-validation has a pole where a fit has used up the rows. It is cut off this far before.
LEAST_UNUSED = 0.1


@dataclass(frozen=True, eq=False)
class Residuals:
    """Of ``dof`` degrees of freedom. Each of the ``rows`` (..., m, d) is stretched to have the truth's covariance.

    Attributes:
        shares: (..., m), the rows' weights, which add up to 1.
        leaving: (..., m), the share of ``dof`` that is lost with each row and its copies.
        column_dof: (..., d or 1), that of each column's observed cells.
        matrix: (..., d, d), the sample covariance; none where the rows are fewer than d and stand for it.
        added_variance: (..., d), the ``Rows.added_variance`` that no ``matrix`` holds.
        unseen: (..., m), how much of the scatter that no row shows is taken to leave with each, where 1 is its share.
        index: (..., m), where they stand among all rows, if they are a sample of those.
        pooled: whether one row stands for ``Moments``. It shows nothing, so it has the average leverage.
    """

    rows: Tensor
    shares: Tensor
    leaving: Tensor
    dof: Tensor
    column_dof: Tensor
    matrix: Tensor | None = None
    added_variance: Tensor | None = None
    unseen: Tensor | None = None
    index: Tensor | None = None
    pooled: bool = False

    @staticmethod
    def of(rows: Rows, advised: Covariance, centred: bool, wide: bool = False) -> tuple["Residuals", Tensor]:
        """And the mean that they are taken from."""
        count = rows.count[..., None]
        dof = column_dof = count if centred else (count - 1).clamp_min(0)
        matrix = index = unseen = None
        if wide or (rows.length < rows.dim and rows.unseen is None and rows.added_variance is None):
            mean = torch.zeros_like(rows.mean) if centred else rows.mean
        else:
            total = total_sums(rows.moments, centred)
            mean, matrix = total.mean, with_added_variance(total, rows.added_variance, advised).sample
        if rows.is_pooled and matrix is not None:
            # Heavy tails make the sums noisier, and the rows' leverage unequal. Each counts as fewer rows.
            one, dof = torch.ones_like(dof), dof / _kurtosis_of_folds(rows.moments, matrix).square()[..., None]
            row = torch.zeros_like(mean)[..., None, :]
            # Gaussian rows differ in leverage, which raises its effect by this factor. No leverage exceeds 1.
            leaving = ((1 + 2 / rows.dim) / dof.clamp_min(1)).minimum(1 / dof.clamp(1, rows.dim))
            return Residuals(row, one, leaving, dof[..., 0], dof, matrix, unseen=one, pooled=True), mean

        cells, weights, together = rows.given, rows.weights, rows.together
        if rows.with_gaps is not None:
            column_dof = (rows.with_gaps.cell_weights.sum(-2) - int(not centred)).clamp_min(0)
            missing = precise((~rows.with_gaps.observed).sum(-1)) * (weights > 0)
            refitted = (rows.count * rows.refitted)[..., None]
            unseen = safe_divide(missing, (weights * missing).sum(-1, keepdim=True)) * refitted
        if matrix is not None and rows.length > max(_HELD_OUT_ROWS, rows.dim):
            index, weights = _sample_by_size(rows, mean, diagonal(matrix))
            cells = take_rows(cells, index)
            together = take_entries(together, index, 1)
            unseen = None if unseen is None else take_entries(unseen, index, 1)
        stretch = safe_root(safe_divide(count, dof)) * (weights > 0)
        offsets, shares = (cells - mean[..., None, :]) * stretch[..., None], safe_divide(weights, count)
        leaving = safe_divide(together, count if centred else count - together)
        if rows.copies is not None:
            # Kish's effective sample size, as rows that stand for unequal numbers of copies are noisier.
            design_effect = (dof * (shares * leaving).sum(-1, keepdim=True)).clamp_min(1)
            dof, column_dof = dof / design_effect, column_dof / design_effect
        added = rows.added_variance if matrix is None else None
        return Residuals(offsets, shares, leaving, dof[..., 0], column_dof, matrix, added, unseen, index), mean

    @property
    def dim(self) -> int:
        return self.rows.shape[-1]

    @functools.cached_property
    def variances(self) -> Tensor:
        variances = self.average(self.rows.square()) if self.matrix is None else diagonal(self.matrix)
        return variances if self.added_variance is None else variances + self.added_variance

    def average(self, values: Tensor) -> Tensor:
        """Of ``values`` (..., m, k) over the rows."""
        return (self.shares[..., None, :] @ values)[..., 0, :]

    def weighted(self) -> Tensor:
        """Rows whose scatter is the sample covariance, if there is no ``matrix``."""
        return self.rows * safe_root(self.shares)[..., None]

    def whitened(self, covariance: Covariance) -> "Residuals":
        matrix = None if self.matrix is None else covariance.whiten_scatter(self.matrix)
        added = None if self.added_variance is None else self.added_variance / covariance.variance
        return replace(self, rows=covariance.whiten(self.rows), matrix=matrix, added_variance=added)

    def with_gap(self, gap: Tensor, count: Tensor, prior_size: Tensor, advised: Covariance) -> "Residuals":
        """A trusted mean gives one more residual, as in a conjugate prior: its ``gap`` from the rows' own."""
        weight = count / (1 + count / prior_size.clamp_min(LEAST_PRIOR_SIZE))
        if self.matrix is None:
            usual = (self.shares * advised.mahalanobis(self.rows)).sum(-1)
        else:
            usual = diagonal(advised.solve(self.matrix)).sum(-1)
        usual = positive_or(usual, self.dim)
        excess = weight * advised.mahalanobis(gap[..., None, :])[..., 0] / (_LARGEST_GAP * usual)
        row = gap * (weight / excess.clamp_min(1)).sqrt()[..., None]
        batch, share = row.shape[:-1], 1 / (self.dof[..., None] + 1)
        matrix = None if self.matrix is None else self.matrix.lerp(outer(row), share[..., None])
        more = replace(self, dof=self.dof + 1, column_dof=self.column_dof + 1, matrix=matrix)
        if self.pooled:
            return replace(more, leaving=self.leaving * self.dof.clamp_min(1)[..., None] * share)

        def append(values: Tensor, last: Tensor) -> Tensor:
            return torch.cat([values.expand(*batch, -1), last.expand(*batch, 1)], -1)

        return replace(
            more,
            rows=torch.cat([self.rows.expand(*batch, -1, -1), row[..., None, :]], -2),
            shares=append(self.shares * (1 - share), share),
            leaving=append(self.leaving * (1 - share), share),
            unseen=None if self.unseen is None else append(self.unseen, 0 * share),
        )


def optimism(free: Tensor, dof: Tensor, dim: int) -> Tensor:
    """By how much the deviance of new Gaussian rows exceeds that of the rows to which ``free`` numbers were fitted.

    It is exact for the sample covariance, for its diagonal, and for its average variance.
    """
    return 2 * free / (1 - 2 * free / (dof.clamp_min(1) * dim)).clamp_min(LEAST_UNUSED)


def _kurtosis_of_folds(moments: Moments, sample: Tensor) -> Tensor:
    """How many times as much the folds' covariances differ as those of Gaussian rows would, beyond chance.

    It is the larger of that for all entries, which shows rows of unequal length, and that for the variances.
    """
    dof = (moments.fold_count - 1).clamp_min(0).to(sample.dtype)[..., None, None]
    scatters = require_scatter(moments.fold_scatter) * outer(safe_rsqrt(diagonal(sample)))[..., None, :, :]
    mean = safe_divide(scatters.sum(-3), dof.sum(-3))
    noise = safe_divide((scatters - dof * mean[..., None, :, :]).square(), dof).sum(-3)
    noise = safe_divide(noise, dof.clamp_max(1).sum(-3) - 1)
    trace, squares = diagonal(mean).sum(-1), (mean.square() - safe_divide(noise, dof.sum(-3))).sum((-2, -1)).abs()
    # Gaussian rows give the first terms, with standard errors of about the last.
    of_entries = safe_divide(noise.sum((-2, -1)), trace.square() + squares + _BEYOND_CHANCE * squares)
    of_variances = safe_divide(diagonal(noise).sum(-1), 2 * trace + _BEYOND_CHANCE * safe_root(squares))
    return of_entries.maximum(of_variances).clamp_min(1)


def _sample_by_size(rows: Rows, mean: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """The index and weight of the furthest rows, which sway a fit, and of ever fewer that stand for the nearer ones."""
    whole = max(_HELD_OUT_ROWS, rows.dim)
    further = whole * np.exp(np.arange(_MORE_ROWS * math.log(rows.length / whole)) / _MORE_ROWS)
    ranks = constant(np.append(np.arange(whole), further.astype(int)), rows.weights.new_zeros((), dtype=torch.long))
    weights = rows.weights if rows.copies is None else merge_weights(rows.weights, rows.copies.first)
    with torch.no_grad():
        sizes = matvec((rows.given - mean[..., None, :]).square_(), safe_reciprocal(variances))
        order = sizes.masked_fill(weights == 0, -1).argsort(dim=-1, descending=True, stable=True)
    before = torch.nn.functional.pad(take_entries(weights, order, 1).cumsum(-1), (1, 0))
    return order[..., ranks], before[..., ranks].diff(append=before[..., -1:])
