"""A cheap first look for the mean module, whose whole call costs only a few passes over the rows.

The means of blocks of rows show whatever can move the mean: dependence, outliers, the wrong covariance. A stretch
of the rows themselves shows their tails. Only a problem that looks odd here has all its rows examined.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.tensors import chunk_size, precise, result_dtype
from ...data.moments import N_FOLDS
from ...data.rows import sum_folds
from ...gaussians.covariance import Covariance, Identity
from .dependence import block_evidence, count_ties, merge_blocks
from .evidence import excess, strongest
from .known_covariance import row_products, scale_evidence, spread_of

# With fewer rows, shapes and spectra say nothing.
MIN_ROWS = 8
# A problem of up to this many numbers is examined in full at once.
_SMALL = 2**14
# The rows are only read, so a piece can be this many times as large as one of temporaries.
_PIECE = 3
_LEAST_BLOCKS = 5
# About one problem in a thousand looks this odd by chance.
_ODD = 6.5
# The stretch has this share of the rows, and at least this many numbers.
_STRETCH_SHARE = 24
_STRETCH_NUMBERS = 6000
_LEAST_STRETCH = 8
# The mean of |z| over its root mean square, for Gaussian z, and √count times its deviation.
_GEARY = math.sqrt(2 / math.pi)
_GEARY_DEVIATION = math.sqrt(1 - 3 / math.pi)
_HARMLESS_TIES = 4
# The share of their standard error that rounding may add to the squares of all rows.
_ROUNDING_ALLOWED = 0.1


class Summary(NamedTuple):
    """All that the first look needs of each problem's rows. What is whitened is also centred.

    Attributes:
        fold_sums: (..., folds, d).
        norms, keys: (..., n) and (..., n, 2), each row's length and first cells, as they were given.
        gram, column_squares: of the whitened sums of each fold's rows within a block.
        blocks: (..., k, d), the whitened sums of the blocks.
        lengths, absolute, lagged: of the whitened stretch. Its rows' lengths (..., m), the sum of its cells' sizes, and
            that of the products of neighbouring rows.
    """

    fold_sums: Tensor
    norms: Tensor
    keys: Tensor
    gram: Tensor
    column_squares: Tensor
    blocks: Tensor
    lengths: Tensor
    absolute: Tensor
    lagged: Tensor


def is_screened(n: int, dim: int) -> bool:
    return n * dim > _SMALL and n >= MIN_ROWS


def _rounds_in_a_block(n: int) -> int:
    """A round is one row for each fold."""
    rounds = n // N_FOLDS
    return max(rounds // max(_LEAST_BLOCKS, math.isqrt(rounds) // 2), 1)


def _summarize(rows: Tensor, known: Covariance, dtype: torch.dtype) -> Summary:
    n, dim = rows.shape[-2:]
    # This comes first because it reads memory fastest, and leaves the rows in the cache.
    norms = torch.linalg.vector_norm(rows, dim=-1, dtype=result_dtype(rows))
    size = _rounds_in_a_block(n)
    left = n % (size * N_FOLDS)
    whole, rest = rows.split([n - left, left], -2)
    cells = whole.unflatten(-2, (-1, size, N_FOLDS)).sum(-3, dtype=dtype)
    sums = cells.sum(-3)
    total = sums.sum(-2, keepdim=True)
    cells = known.whiten(cells.flatten(-3, -2).sub_(total, alpha=size / (n - left)))
    if left:
        sums = sums + sum_folds(rest, dtype)
        total = sums.sum(-2, keepdim=True)
    length = max(n // _STRETCH_SHARE, _STRETCH_NUMBERS // dim, _LEAST_STRETCH)
    z = known.whiten(rows[..., -length:, :].sub(total, alpha=1 / n))
    lagged = torch.linalg.vecdot(z[..., 1:, :].flatten(-2), z[..., :-1, :].flatten(-2))
    stretch = torch.linalg.vector_norm(z, dim=-1), z.abs_().sum((-2, -1)), lagged
    return Summary(sums, norms, rows[..., :2].clone(), *row_products(cells), merge_blocks(cells, N_FOLDS), *stretch)


def summarize(rows: Tensor, known: Covariance, dtype: torch.dtype) -> Summary:
    """Of floating-point ``rows``, with sums in ``dtype``. Each piece is read from memory once."""
    if rows.ndim == 2 or known.variance.ndim > 1:
        return _summarize(rows, known, dtype)
    step = _PIECE * chunk_size(rows.device, rows.shape[1:].numel())
    return Summary(*map(torch.cat, zip(*(_summarize(x, known, dtype) for x in rows.split(step)), strict=True)))


def _stretch_evidence(summary: Summary, n: int, dim: int) -> Tensor:
    length = summary.lengths.shape[-1]
    squares = summary.lengths.square() * (n / (n - 1))
    total = squares.sum(-1)
    count = length * dim
    geary = summary.absolute / (total * count * (n - 1) / n).sqrt()
    lagged = summary.lagged / total + (length - 1) / (length * n)
    return strongest(
        scale_evidence(total, count),
        count * ((geary - _GEARY) / _GEARY_DEVIATION).square() / 2,
        count * lagged.square() / 2,
        excess(squares.amax(-1) / dim, dim) - math.log(length),
    )


def _total_scale_evidence(summary: Summary, n: int, dim: int) -> Tensor:
    """From all rows, where they need no whitening and their offset costs no digits that matter."""
    offset = precise(summary.fold_sums.sum(-2)).square().sum(-1) / n
    squares = precise(summary.norms).square().sum(-1) - offset
    rounding = offset * torch.finfo(summary.norms.dtype).eps * math.log2(2 * dim)
    return scale_evidence(squares, (n - 1) * dim).where(rounding < _ROUNDING_ALLOWED * math.sqrt(n * dim), 0)


def looks_odd(summary: Summary, known: Covariance) -> Tensor:
    n, (count, dim) = summary.norms.shape[-1], summary.blocks.shape[-2:]
    size, dof = _rounds_in_a_block(n), summary.gram.new_full((), count * N_FOLDS - 1)
    spread = spread_of(summary.gram / size, summary.column_squares / size, dof)
    blocks = summary.blocks / math.sqrt(size * N_FOLDS)
    found = [spread.scale, spread.shape, block_evidence(blocks), _stretch_evidence(summary, n, dim)]
    if isinstance(known, Identity):
        found.append(_total_scale_evidence(summary, n, dim))
    keys = precise(summary.keys)
    ties = count_ties(keys[..., 0].add(keys[..., -1], alpha=math.pi))
    return (strongest(*found) > _ODD) | (ties > _HARMLESS_TIES + n**2 * torch.finfo(torch.float32).eps)
