"""A cheap first look for the mean module, whose whole call costs only a few passes over the rows.

The means of blocks of rows show whatever can move the mean: dependence, outliers, the wrong covariance. A stretch
of the rows themselves shows their tails. Only a problem that looks odd here has all its rows examined.
"""

import math

import torch
from torch import Tensor

from ...common.tensors import precise, result_dtype
from ...data.moments import N_FOLDS, Moments
from ...gaussians.covariance import Covariance, Identity
from .dependence import block_evidence, count_ties, merge_blocks
from .evidence import excess, strongest
from .known_covariance import row_spread, scale_evidence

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


def _stretch_evidence(z: Tensor, n: int) -> Tensor:
    """``z`` (..., m, d) are whitened rows about the mean of all ``n``."""
    length, dim = z.shape[-2:]
    squares = torch.linalg.vector_norm(z, dim=-1).square() * (n / (n - 1))
    total = squares.sum(-1)
    count = length * dim
    geary = torch.linalg.vector_norm(z, 1, dim=-1).sum(-1) / (total * count * (n - 1) / n).sqrt()
    lagged = torch.linalg.vecdot(z[..., 1:, :].flatten(-2), z[..., :-1, :].flatten(-2)) / total
    lagged = lagged + (length - 1) / (length * n)
    return strongest(
        scale_evidence(total, count),
        count * ((geary - _GEARY) / _GEARY_DEVIATION).square() / 2,
        count * lagged.square() / 2,
        excess(squares.amax(-1) / dim, dim) - math.log(length),
    )


def _total_scale_evidence(rows: Tensor, mean: Tensor) -> Tensor:
    """From all rows in one pass, where they need no whitening and their offset costs no digits that matter."""
    n, dim = rows.shape[-2:]
    offset = n * mean.square().sum(-1)
    squares = precise(torch.linalg.vector_norm(rows, dim=-1, dtype=result_dtype(rows))).square().sum(-1) - offset
    rounding = offset * torch.finfo(result_dtype(rows)).eps * math.log2(2 * dim)
    return scale_evidence(squares, (n - 1) * dim).where(rounding < _ROUNDING_ALLOWED * math.sqrt(n * dim), 0)


def looks_odd(rows: Tensor, moments: Moments, cells: Tensor, size: int, known: Covariance) -> Tensor:
    """For floating-point ``rows`` (..., n, d) with those ``moments``, and the ``cells`` of ``sum_blocks``."""
    n, dim = rows.shape[-2:]
    mean = (moments.fold_count[..., None, :] / precise(moments.count)[..., None, None] @ moments.fold_mean)[..., 0, :]
    dtype = cells.dtype
    cells = cells.flatten(-3, -2)
    cells = known.whiten((cells - cells.mean(-2, keepdim=True)).div_(math.sqrt(size)))
    spread = row_spread(cells)
    blocks = merge_blocks(cells, N_FOLDS).div_(math.sqrt(N_FOLDS))
    length = max(n // _STRETCH_SHARE, _STRETCH_NUMBERS // dim, _LEAST_STRETCH)
    stretch = known.whiten(rows[..., -length:, :] - mean.to(dtype)[..., None, :])
    found = [spread.scale, spread.shape, block_evidence(blocks), _stretch_evidence(stretch, n)]
    if isinstance(known, Identity):
        found.append(_total_scale_evidence(rows, mean))
    ties = count_ties(precise(rows[..., 0]) + math.pi * precise(rows[..., min(1, dim - 1)]))
    return (strongest(*found) > _ODD) | (ties > _HARMLESS_TIES + n**2 * torch.finfo(torch.float32).eps)
