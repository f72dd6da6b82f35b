"""The rows in coordinates that the advice whitens: all d of them, or for wide rows those of their own span.

The two differ in their algebra alone. Both hand the candidates the same sums, and both make a covariance of the blend.
"""

import abc
import functools
import math
from dataclasses import replace

import torch
from torch import Tensor

from ..common.linalg import decompose, diagonal, eye_like, is_positive_definite, outer, safe_root, weighted_average
from ..gaussians.covariance import Covariance, Full
from ..gaussians.gaussian import Gaussian
from ..gaussians.low_rank import update
from ..rows import Rows
from ..sums import ALL_ROWS, EACH_FOLD, Sums, cross_validation_sums
from .spectral import rounding_noise
from .width import entrywise_share

# Directions whose variance is within this many rounding errors of the largest one's are no part of the span.
_ROUNDING_ERRORS = 100
# A blend less its least variance is singular. It is raised by this power of the rounding error, to have a factor.
_JITTER_POWER = 0.5


class Frame(abc.ABC):
    """A blend is a whitened ``matrix`` plus the advice with its columns' ``variances`` multiplied.

    Attributes:
        mean: (..., d), the rows' own, or zero where that is assumed.
        sums: the whitened stack for cross-validation. Its means are taken from the advised one.
        variances: (folds + 1, ..., d), those of the columns in each part of that stack, over the advised ones.
        rank: the most directions that the stack and its means span, where the rows alone have made them.
    """

    mean: Tensor
    sums: Sums
    variances: Tensor
    rank: int | None = None

    @property
    def entrywise(self) -> Tensor:
        """(...), the say of the candidates that read single entries of the matrix. In a span they have none."""
        return torch.zeros_like(self.sums.n[-1])

    @abc.abstractmethod
    def rescaled_distances(self, scales: Tensor) -> Tensor:
        """The squared distances that each fold holds out, under the advice with columns of those ``scales``."""

    @abc.abstractmethod
    def covariance(self, matrix: Tensor, variances: Tensor) -> Covariance:
        """A blend in the columns' own units: that of all rows, or along a first axis that of each fold."""

    def distances(self, matrix: Tensor, variances: Tensor, residuals: Tensor) -> Tensor:
        """The squared distances of rows (..., m, d) under each fold's blend."""
        return self.covariance(matrix, variances).mahalanobis(residuals)


class Dense(Frame):
    """All coordinates, from the stack of ``sums`` in the columns' own units."""

    def __init__(
        self, sums: Sums, advice: Gaussian[Covariance], spare: Tensor | None = None, rank: int | None = None
    ) -> None:
        self.rank = rank
        self._advised = advised = advice.dense_form
        if spare is not None:
            # When a tied column moves, the others move along as the advice says.
            extra = (advised.matrix * (spare / advised.variance.square())[..., None, :]) @ advised.matrix
            sums = sums.plus(sums.dof[..., None, None] * extra)
        self._own = sums
        self.mean = sums.mean[-1]
        self.sums = sums.moved(advised.whiten_vector(sums.mean - advice.mean), advised.whiten_scatter)
        self.variances = diagonal(sums.scatter) / sums.dof.clamp_min(1)[..., None] / advised.variance

    @functools.cached_property
    def entrywise(self) -> Tensor:
        # Where columns depend on each other exactly, their entries would make the result singular too.
        total = self._own[-1]
        dim = total.mean.shape[-1]
        margin = torch.diag_embed(rounding_noise(total.scatter) * diagonal(total.scatter.detach()))
        dependent = (total.dof >= dim) & ~is_positive_definite(total.scatter - margin)
        return entrywise_share(total.n, dim) * ~dependent

    def rescaled_distances(self, scales: Tensor) -> Tensor:
        return self._advised.rescaled_distances(self._own.held_out, scales)

    def covariance(self, matrix: Tensor, variances: Tensor) -> Covariance:
        return Full(self._advised.restore_scatter(matrix) + self._advised.matrix * outer(safe_root(variances)))


class Span(Frame):
    """An orthonormal basis of the whitened rows and of the gap to the advised mean, if that is ``trusted``; then one
    more coordinate, in which none of them moves. The candidates cost n³ there, in place of d³."""

    def __init__(self, rows: Rows, advice: Gaussian[Covariance], centred: bool, trusted: bool) -> None:
        self._advised = advice.covariance
        self._spare = 0 if rows.spare is None else rows.spare / self._advised.variance
        views = rows.views()
        means = torch.zeros_like(views.mean) if centred else views.mean
        self.mean = means[-1]
        offsets = views.about(means)
        coordinates, gap = self._span(offsets, (means - advice.mean)[..., None, :] * trusted)
        sums = cross_validation_sums(Rows(coordinates, rows.dtype, rows.shares).moments, centred)
        folds = len(sums.held_dof)

        def for_stack(x: Tensor) -> Tensor:
            return torch.cat([x[:folds].expand(folds, *x.shape[1:]), x[ALL_ROWS]])

        self.sums = replace(sums, mean=sums.mean + for_stack(gap), hidden=rows.dim - gap.shape[-1])
        self._held, weights = _held_out_rows(rows, offsets[:folds], folds, centred)
        self._weights = weights * (sums.held_dof > 0)[..., None]
        total = for_stack((rows.weights[..., None, :] @ offsets.square())[..., 0, :])
        outside = total[EACH_FOLD] - (self._weights[..., None, :] @ self._held.square())[..., 0, :]
        outside = outside.where(outside > rounding_noise(total) * total[EACH_FOLD], 0)
        squares = torch.cat([outside, total[ALL_ROWS].expand_as(outside[:1])])
        self.variances = squares / sums.dof.clamp_min(1)[..., None] / self._advised.variance + self._spare

    def _span(self, offsets: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
        """Find the basis, and return the coordinates of the rows and of the gap."""
        batch = torch.broadcast_shapes(offsets.shape[:-2], gap.shape[:-2])
        vectors = torch.cat([offsets.expand(*batch, -1, -1), gap.expand(*batch, -1, -1)], -2)
        whitened = self._advised.whiten(vectors)
        # A gap that dwarfs the rows would leave none of their digits in the span.
        norms = torch.linalg.vector_norm(whitened.detach(), dim=-1)
        usual = norms[..., :-1].amax(-1)
        length = (norms[..., -1] / usual.where(usual > 0, math.inf)).clamp_min(1)[..., None]
        units = torch.nn.functional.pad(length, (offsets.shape[-2], 0), value=1)[..., None]
        self._vectors, whitened = vectors / units, whitened / units

        # The basis has no gradient. A function of the vectors' inner products loses none by that.
        fixed = whitened.detach()
        values, directions = decompose(fixed @ fixed.mT)
        present = values > _ROUNDING_ERRORS * torch.finfo(values.dtype).eps * values[..., -1:]
        inverse = (directions * values.where(present, math.inf).rsqrt()[..., None, :]).mT
        inverse = torch.nn.functional.pad(inverse, (0, 0, 0, 1))
        self._basis = inverse @ fixed
        coordinates = whitened @ self._basis.mT
        # From the vectors to the basis. One Newton step leaves its value, and gives it the right derivative.
        self._inverse = 2 * inverse - inverse @ coordinates @ inverse
        return coordinates[..., :-1, :], coordinates[..., -1, :] * length

    def rescaled_distances(self, scales: Tensor) -> Tensor:
        return (self._weights * self._advised.mahalanobis(self._held / scales[..., None, :])).sum(-1)

    def covariance(self, matrix: Tensor, variances: Tensor) -> Covariance:
        everywhere = matrix[..., -1, -1]
        # The span has no room for the spare variance, so the columns keep it.
        variances = (everywhere[..., None] + variances).clamp_min(self._spare)
        jitter = torch.finfo(matrix.dtype).eps ** _JITTER_POWER * (variances.mean(-1) + diagonal(matrix).amax(-1))
        root = Full(matrix + (jitter.detach() - everywhere)[..., None, None] * eye_like(matrix)).factor
        view = slice(len(matrix)) if matrix.ndim == self._inverse.ndim else -1
        factor = (root.mT @ self._inverse[view]) @ self._vectors[view]
        return update(self._advised, variances.sqrt(), factor[..., :-1, :].mT)

    def distances(self, matrix: Tensor, variances: Tensor, residuals: Tensor) -> Tensor:
        """With one scale for all columns, which spares whitening the rows again for each fold."""
        level = matrix[..., -1, -1] + variances.mean(-1)
        inside = Full(matrix + variances.mean(-1)[..., None, None] * eye_like(matrix))
        whitened = self._advised.whiten(residuals)
        coordinates = whitened @ self._basis[: len(matrix)].mT
        rest = (whitened.square().sum(-1) - coordinates.square().sum(-1)).clamp_min(0)
        return inside.mahalanobis(coordinates) + rest / level[..., None]


def _held_out_rows(rows: Rows, offsets: Tensor, folds: int, centred: bool) -> tuple[Tensor, Tensor]:
    """Rows (folds, ..., m, d) whose scatter, under weights (folds, ..., m), is what each fold adds to the others."""
    shares = rows.shares.expand(*offsets.shape[1:-2], -1, -1).movedim(-2, 0)[:folds]
    most = int((shares > 0).sum(-1).max()) if shares.numel() else 0
    weights, index = shares.topk(most)
    own = offsets.take_along_dim(index[..., None], -2)
    if centred:
        return own, weights
    # The offsets are from the mean of all rows, so the fold's own mean also gives that of the others.
    others = (rows.count - weights.sum(-1)) / rows.count
    stretch = others.where(others > torch.finfo(others.dtype).eps, math.inf).rsqrt() - 1
    return own + stretch[..., None, None] * weighted_average(weights[..., None, :], own), weights
