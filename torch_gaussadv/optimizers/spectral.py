"""Covariance candidates that keep the whitened sample's eigenvectors: linear and nonlinear shrinkage.

The precision of each is a signed sum of ridges (S + r I)⁻¹ and of I. Leaving a row out changes a ridge by Sherman and
Morrison's formula, so one decomposition gives every candidate's leave-one-out likelihood.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..common.linalg import (
    compose,
    diagonal,
    eigh,
    geometric_mean,
    matvec,
    positive_or,
    rounding_noise,
    safe_root,
    tie_motion,
)
from ..common.tensors import constant, portable
from ..common.tracing import needed
from ..gaussians.covariance import Full
from .residuals import Residuals, optimism

# A linear candidate counts its target as this many samples.
_PRIOR_SIZES = 2.0 ** np.arange(-3, 15)
# Of the linear candidates toward the target and toward it rescaled; of those two; and of the nonlinear one.
PRIOR = np.array([*[0.1 / len(_PRIOR_SIZES)] * (2 * len(_PRIOR_SIZES)), 0.35, 0.15, 0.15])
_RESCALED = np.array([0.0] * len(_PRIOR_SIZES) + [1] * len(_PRIOR_SIZES) + [0, 1, 1])
# Each of those but the last is a multiple of one member of the basis: of a ridge past the least one, or of I.
_PLACES = np.eye(len(_PRIOR_SIZES) + 2)[[*range(1, len(_PRIOR_SIZES) + 1)] * 2 + [-1, -1]]
# A direction in which no row moved is taken to have moved as usual in this many more rows.
_UNSEEN_ROWS = 4
# Ledoit and Wolf's exponent for the width of their kernel.
_BANDWIDTH_POWER = 0.35
_LEAST_NEIGHBOURS = 2
# The nonlinear candidate's coefficient on a ridge of leverage h is penalised by the first over (1 − h) to the second.
# Near n = d the least eigenvalues are erratic, and so is the leave-one-out score of the ridges that follow them.
_SMOOTHING = (1e-6, 12)
# About five of those coefficients are in effect fitted, and none of the other candidates'.
_FREE = np.append(np.zeros(len(PRIOR) - 1), 5)


def unseen_share(count: Tensor) -> Tensor:
    """Of the usual variance, what a direction keeps in which ``count`` rows did not move. The next row may."""
    return _UNSEEN_ROWS / (_UNSEEN_ROWS + count)


def average_variance(variances: Tensor, dof: Tensor) -> Tensor:
    scale = variances.mean(-1)
    return torch.threshold(scale, torch.finfo(torch.float32).tiny, 1).masked_fill(dof <= 0, 1)


class _Decomposition(NamedTuple):
    """The sample's ascending ``values``, ``added`` variance and rows' ``coordinates``, in units of its ``scale``.

    Without a matrix, the ``vectors`` are combinations of the rows, and a first one stands for all directions outside
    their span. ``ties`` is the ``tie_motion``.
    """

    values: Tensor
    added: Tensor | float
    scale: Tensor
    vectors: Tensor
    coordinates: Tensor
    ties: Tensor | None


def _decompose(residuals: Residuals) -> _Decomposition:
    rows, matrix = residuals.rows, residuals.matrix
    if matrix is None:
        roots = safe_root(residuals.shares)[..., None]
        rows = rows @ rows.mT
        matrix = rows * (roots * roots.mT)
    added = 0.0 if residuals.added_variance is None else residuals.added_variance.mean(-1, keepdim=True)
    scale = average_variance(diagonal(matrix).sum(-1, keepdim=True) / residuals.dim + added, residuals.dof)[..., None]
    values, vectors = eigh(matrix)
    ties = tie_motion(matrix, values, vectors)
    moving = values > rounding_noise(values) * scale
    if residuals.matrix is None:
        lengths = values.where(moving, torch.inf)[..., None, :]
        if ties is not None:
            vectors, ties = vectors - vectors @ (ties / (2 * lengths)), pad(ties, (1, 0, 1, 0))
        vectors, values, moving = (pad(x, (1, 0)) for x in (vectors * (roots * lengths.rsqrt()), values, moving))
    coordinates = rows @ (vectors * scale.rsqrt()[..., None])
    ties = None if ties is None else ties / scale[..., None]
    return _Decomposition(values * moving / scale, added / scale, scale, vectors, coordinates, ties)


def _quadratic_inverse(values: Tensor, counts: Tensor, dof: Tensor, dim: int) -> Tensor:
    """Ledoit and Wolf's nonlinear shrinkage of eigenvalues that each stand ``counts`` times. Its average is 1."""
    present = values > 0
    rank = present.sum(-1, keepdim=True).clamp_min(1).to(values.dtype)
    rows_per_column = dof.maximum(rank).where(rank == dim, rank) / dim
    ratio = rows_per_column.reciprocal()
    c = ratio.clamp_max(1)
    # In a narrower kernel a lone eigenvalue would mostly see itself, and be shrunk far too much.
    width = ((ratio.minimum(rows_per_column) ** 2 / dim) ** _BANDWIDTH_POWER).maximum(_LEAST_NEIGHBOURS * c / rank)
    inverse = positive_or(values, 1).reciprocal()
    # With gap = 1 − λ_j / λ_i, the averages over j of gap / (gap² + h²) and of h / (gap² + h²).
    gap = torch.addcmul(constant(1, values), inverse[..., :, None], values[..., None, :], value=-1)
    kernel = torch.addcmul(width[..., None] ** 2, gap, gap).reciprocal_()
    plain, weighted = (kernel @ torch.stack([present, values], -1) / rank[..., None]).unbind(-1)
    divisor = torch.lerp(constant(1, c), plain - inverse * weighted, c).square() + (c * width * plain).square()
    null = (ratio - 1) * (inverse * present).sum(-1, keepdim=True) / rank
    shrunk = (inverse * divisor).where(present, positive_or(null, 1)).reciprocal()
    return dim * shrunk / (counts * shrunk).sum(-1, keepdim=True)


def _smoothed(basis: Tensor, variances: Tensor, counts: Tensor, leverage: Tensor) -> Tensor:
    """Coefficients (..., k) on the ``basis`` (..., values, k) for 1 / ``variances``, by relative least squares."""
    design = basis * variances[..., None]
    weighted = design.mT * counts
    gram = weighted @ design
    least, power = _SMOOTHING
    penalty = max(least, rounding_noise(gram) * len(counts)) * (1 - leverage).clamp_min(least**0.25) ** -power
    # That on I is free, so the fit is flat where the eigenvalues say nothing.
    penalty = pad(penalty, (0, 1)) * diagonal(gram)
    factor = Full(gram + torch.diag_embed(penalty)).factor
    rough = portable(torch.cholesky_solve, weighted.sum(-1, keepdim=True), factor)
    # The normal equations lose six digits, which one step of iterative refinement wins back.
    missed = weighted @ (1 - design @ rough) - penalty[..., None] * rough
    return (rough + portable(torch.cholesky_solve, missed, factor))[..., 0]


def _linear(ridges: Tensor, scale: Tensor) -> Tensor:
    """Coefficients: toward the target, whose variance is 1 / ``scale`` here; toward it rescaled; and those two."""
    precisions = pad(scale, (0, 1), value=1)
    sizes = torch.cat([(1 + precisions[..., None] * ridges[..., None, :]).flatten(-2), precisions], -1)
    return sizes[..., None] * constant(_PLACES, sizes)


def _candidates(parts: _Decomposition, values: Tensor, counts: Tensor, dof: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The basis (..., values, k) of ridges and I, and each candidate's coefficients (..., candidates, k) on it."""
    ridges = constant(_PRIOR_SIZES, dof) / dof
    # One more fades as the rows outnumber the columns, so that the nonlinear candidate can follow any eigenvalue.
    least = (ridges[..., :1] * (dim - dof).clamp_max(0).exp()).clamp_min(rounding_noise(dof))
    inverses = (values[..., None] + torch.cat([least, ridges], -1)[..., None, :]).reciprocal()
    basis, leverage = pad(inverses, (0, 1), value=1), matvec(inverses.mT, parts.values) / dof
    shrunk = _quadratic_inverse(values - parts.added, counts, dof, dim) * (1 - parts.added) + parts.added
    nonlinear = _smoothed(basis, shrunk, counts, leverage)
    return basis, torch.cat([_linear(ridges, parts.scale), nonlinear[..., None, :]], -2)


class Spectral:
    """The candidates for ``residuals`` that their target has whitened. Attributes are (..., candidates).

    Attributes:
        deviance: −2 × the log-likelihood that each would have on as many new rows; ∞ where it is not definite.
        reliance: the share of its precision that the target decides.
        singular: (...), where the columns depend on each other exactly.
    """

    def __init__(self, residuals: Residuals) -> None:
        self._parts = values, added, scale, _, coordinates, ties = _decompose(residuals)
        dim, dof = residuals.dim, residuals.dof.clamp_min(rounding_noise(scale))[..., None].expand_as(scale)
        counts = pad(values.new_ones(values.shape[-1] - 1), (1, 0), value=dim + 1 - values.shape[-1])
        seen = filled = values + added
        unmoved = (seen == 0) & (dof >= dim)
        self.singular = unmoved[..., 0]
        if needed(unmoved):
            # With the rows to move in every direction, one without movement keeps a share of the usual variance.
            filled = seen + unmoved * geometric_mean(seen, seen > 0) * unseen_share(dof)
        basis, self._coefficients = _candidates(self._parts, filled, counts, dof, dim)
        slopes = pad(-basis[..., :-1].square(), (0, 1))
        precisions = self._coefficients @ basis.mT
        indefinite = ~(precisions.amin(-1) > 0)
        self._precisions = precisions.masked_fill(indefinite[..., None], 1)
        self._slopes = self._coefficients @ slopes.mT
        self._at_zero = matvec(self._coefficients, pad(dof / constant(_PRIOR_SIZES, dof), (1, 1), value=1))

        # A row's distance q under a ridge is q / (1 − h) without it, where h is its leverage. I has none.
        squares = coordinates.square()
        self._seen = distances = squares @ basis
        if ties is not None:
            distances = distances + ((coordinates @ ties) * coordinates) @ slopes
        if residuals.unseen is not None:
            unseen = (values - residuals.average(squares)).clamp_min(0)
            distances = distances + residuals.unseen[..., None] * (unseen[..., None, :] @ basis)
        leaving = residuals.leaving
        if residuals.pooled:
            # Rows that span fewer directions than they could are copies, and leave together.
            rank = (values > 0).sum(-1, keepdim=True)
            leaving = leaving.maximum((dof < dim) / rank.clamp_min(1).to(dof.dtype))
        leverage = distances * leaving[..., None]
        leverage[..., -1].zero_()
        self._rest, shown = (1 - leverage).clamp_min(rounding_noise(dof)), residuals.average(distances)
        # No fit gains by losing a row. A signed sum that says so has failed by that much.
        growth = matvec(self._coefficients, residuals.average(distances * leverage / self._rest)).abs()
        in_sample = matvec(self._precisions, seen * counts) - self._precisions.log() @ counts

        # Variance that was only given to tied columns overrules no target.
        self.reliance = (1 + matvec(self._slopes / self._precisions, values) * shown[..., -1:] / dim**2).clamp(0, 1)
        # The average variance is fitted too, and is the noisier the more the rows' lengths differ.
        noise = (residuals.average((distances[..., -1:] - dim).square()) / (2 * dim)).clamp_min(1)
        free = constant(_FREE, dof).addcmul(constant(_RESCALED, dof) * self.reliance, noise)
        deviance = residuals.dof[..., None] * (in_sample + growth + dim * scale.log()) + optimism(free, dof, dim)
        self.deviance = deviance.masked_fill(indefinite, torch.inf)

    @property
    def prior_sizes(self) -> Tensor:
        """The samples that the target counts as; ∞ where the candidate is not linear."""
        scale = self._parts.scale
        sizes = pad(scale, (0, 1), value=1)[..., None] * constant(_PRIOR_SIZES, scale)
        return pad(sizes.flatten(-2), (0, 3), value=torch.inf)

    def average(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """A multiple (...) of I, and the semidefinite rest: a matrix, or one on the rows where they stand for it."""
        values, _, scale, vectors, _, ties = self._parts
        weights = weights * scale
        spectrum = matvec(self._precisions.reciprocal().mT, weights)
        # A linear candidate's multiple is its value at 0. That of the nonlinear one is a smooth minimum.
        multiples = torch.cat([self._at_zero[..., :-1], self._precisions[..., -1:, :].norm(8, dim=-1)], -1).reciprocal()
        level = spectrum[..., :1].where(values[..., :1] == 0, (weights * multiples).sum(-1, keepdim=True))
        rest = compose(vectors, (spectrum - level).clamp_min(0))
        if ties is not None:
            slopes = -matvec((self._slopes / self._precisions.square()).mT, weights) * (spectrum >= level)
            rest = rest + vectors @ (slopes.detach()[..., None, :] * ties) @ vectors.mT
        return level[..., 0], rest

    def distances(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """(..., m): the weighted sum of each row's squared distances, under the fits without it and with it."""
        coefficients = matvec(self._coefficients.mT, weights)
        return matvec(self._seen / self._rest, coefficients), matvec(self._seen, coefficients)
