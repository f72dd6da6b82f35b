"""What groups share: their pooled covariance, and through it the likely values of their missing cells."""

import math

import torch
from torch import Tensor

from ..common.checks import first_index
from ..common.linalg import correlations, diagonal, eigenvalues
from ..common.seeding import normal, seeded
from ..common.tensors import chunk_size
from ..gaussians.covariance import Covariance, Full
from ..gaussians.gaussian import Gaussian
from ..gaussians.low_rank import WIDEST_DENSE, LowRank
from ..optimizers.spectral import unseen_share
from ..problems.no_advice import fit_without_advice

POOLED_RANK = 32
# A wide table's pooled covariance is taken from at most this many numbers.
_MOST_NUMBERS = 2**23
# Every column keeps at least this share of its variance for itself.
_LEAST_UNIQUENESS = 0.01
# From this many wide rows, their Gram matrix finds the leading directions several times faster than an SVD.
_GRAM_FROM = 512
# From this many rows, and so many for each column, shrinkage gains next to nothing and takes a hundred times as long.
_MANY_ROWS, _MANY_ROWS_A_COLUMN = 10_000, 100
# Correlations with a smaller eigenvalue need its repairs all the same.
_LEAST_EIGENVALUE = 1e-6
_IMPUTATION_ROUNDS = 12
# A group's own scale is drawn toward the pooled one by this many cells.
_PRIOR_CELLS = 20


def leading_directions(rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The largest eigenvalues of ``rows``ᵀ ``rows``, in falling order, and their directions as rows."""
    if max(count, _GRAM_FROM) < len(rows) <= rows.shape[-1]:
        rows = torch.linalg.eigh(rows @ rows.mT).eigenvectors[:, -count:].mT @ rows
    _, singular, directions = torch.linalg.svd(rows, full_matrices=False)
    return singular[:count].square(), directions[:count]


def pool_residuals(residuals: Tensor, dof: int) -> Covariance:
    """From rows (N, d) about their groups' means, with ``dof`` degrees of freedom. Low-rank for wide rows."""
    count, dim = residuals.shape
    residuals = residuals * math.sqrt(count / max(dof, 1))
    if dim > WIDEST_DENSE:
        return _factors(residuals)
    # A group's residuals predict each other, so with too few, cross-validation would trust their span far too much.
    if dim > max(dof, 2 * POOLED_RANK):
        return Full(_factors(residuals).dense())
    if dof >= max(_MANY_ROWS, _MANY_ROWS_A_COLUMN * dim):
        sample = residuals.mT @ residuals / count
        if eigenvalues(correlations(sample).nan_to_num(0))[0] > _LEAST_EIGENVALUE and diagonal(sample).all():
            return Full(sample)
    return Gaussian.of(fit_without_advice(residuals, assume_centered=True, validate=False)).full().covariance


def _factors(residuals: Tensor) -> LowRank:
    count, dim = residuals.shape
    variance = residuals.square().mean(0)
    # As in the dense estimate, a column that has never moved borrows a share of the others' median variance.
    moved = variance > 0
    typical = variance[moved].median() if moved.any() else 1
    variance = variance.where(moved, typical * unseen_share(variance.new_tensor(count)))
    chosen = torch.randperm(count, generator=seeded(), device="cpu")[: min(_MOST_NUMBERS // dim, dim)]
    values, directions = leading_directions(residuals[chosen] / (len(chosen) * variance).sqrt(), POOLED_RANK)
    # Noise alone reaches this eigenvalue (Marchenko and Pastur).
    noise = (dim - values.sum()).clamp_min(0) / (dim - len(values)) * (1 + math.sqrt(dim / len(chosen))) ** 2
    loadings = directions.mT * (values - noise).clamp_min(values / 4).sqrt()
    uniqueness = (1 - loadings.square().sum(-1)).clamp_min(_LEAST_UNIQUENESS)
    return LowRank(loadings * variance.sqrt()[:, None], uniqueness * variance)


def sum_by(values: Tensor, owner: Tensor, n_groups: int) -> Tensor:
    """The sums of ``values`` (N, ...) for each ``owner``."""
    return values.new_zeros(n_groups, *values.shape[1:]).index_add_(0, owner, values)


def _completed(covariance: Covariance, offsets: Tensor, observed: Tensor) -> Tensor:
    dim = offsets.shape[-1]
    step = chunk_size(offsets.device, dim * min(dim, POOLED_RANK))
    pieces = zip(offsets.split(step), observed.split(step), strict=True)
    return torch.cat([covariance.complete(x * seen, seen).rows for x, seen in pieces])


def impute(rows: Tensor, owner: Tensor, n_groups: int) -> Tensor:
    """``rows`` with each NaN drawn given the rest of its row, by stochastic EM with the pooled covariance.

    Draws, unlike expectations, leave the groups their spread.
    """
    observed = ~rows.isnan()
    if not observed.any(0).all():
        raise ValueError(f"column {first_index(~observed.any(0))[0]} is missing in every row of every group")
    generator = seeded()
    overall = rows.nanmean(0)
    values = (rows - overall).nan_to_num(0)
    sizes = sum_by(torch.ones_like(rows[:, :1]), owner, n_groups)
    cells = sum_by(observed.double(), owner, n_groups)
    mean = sum_by(values, owner, n_groups) / cells.clamp_min(1)
    filled = values.where(observed, mean[owner])
    for _ in range(_IMPUTATION_ROUNDS):
        offsets = filled - mean[owner]
        covariance = pool_residuals(offsets, len(rows) - n_groups)
        expected = _completed(covariance, offsets, observed)
        squares = sum_by(covariance.mahalanobis(expected), owner, n_groups)
        scale = (squares + _PRIOR_CELLS) / ((cells - 1).clamp_min(0).sum(-1) + _PRIOR_CELLS)
        noise = covariance.restore(normal(generator, *rows.shape))
        noise = (noise - _completed(covariance, noise, observed)) * scale.sqrt()[owner, None]
        filled = values.where(observed, mean[owner] + expected + noise)
        mean = sum_by(filled, owner, n_groups) / sizes
    return rows.where(observed, overall + filled)
