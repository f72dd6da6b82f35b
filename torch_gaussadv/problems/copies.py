"""Copies of a row count as one, and are left out together. Otherwise a fit would be tested on rows that it has seen.

Rows are copies where two things hold. Their distances have a gap: many pairs lie within some small radius, and few
within twice that. And the columns are too many, or too fine, for independent rows to agree in all of them by chance.
A row of weight w is w copies.

Near copies count too, with noise of up to about a tenth of a standard deviation, if a row has at most eight of them on
average; more are taken for a cluster. The search starts from the first 256 rows, or the first 2d. From 4 to 16 copies
of each row, the mean comes to count them all again, as they may be true draws of a few values.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..common.linalg import diagonal, geometric_mean, positive_or, safe_divide, weighted_average
from ..common.tensors import chunk_size, constant, take_rows
from ..common.tracing import needed
from ..data.rows import Copies, Rows, deal, merge_weights
from ..gaussians.covariance import Covariance
from ..testers.assumptions.dependence import row_keys

# Near copies are sought among this many leading distinct rows, or twice as many as there are columns.
_SEARCHED_ROWS = 256
# More distinct rows than this in one place, on average, are a cluster of the distribution and no copies.
_MOST_NEAR_COPIES = 8
# Squared, as shares of the average squared distance between two rows. Each radius is twice the one before.
_RADII = tuple(0.1 / 4**k for k in range(4, -1, -1))
# So few close pairs make no gap, however empty it is around them.
_STRAY_PAIRS = 2
# Cells agree within this many standard deviations, and a row may find a copy by chance this often.
_SAME_CELL = 0.1
_BY_CHANCE = 0.05
# A row that stands more than this many times as often as the average one is a common value, and is in every fold.
_COMMON = 4
# Up to this many repeats count once for the mean. More may be true draws of a few values, and then wrong advice must
# not shift their mean.
_MERE_REPEATS = 4


def _standardized(rows: Rows, advised: Tensor) -> Tensor:
    """By each column's own variance plus the ``advised`` one at the usual scale, as a few rows may agree by chance."""
    count, mean, squares = replace(rows, added_variance=None).column_sums()
    variance = safe_divide(squares, count)
    usual = geometric_mean(variance / advised, variance > 0)
    z = (rows.values - mean[..., None, :]) * variance.lerp(usual * advised, 0.5).rsqrt()[..., None, :]
    return z if rows.mask is None else z * rows.mask


def _chance_of_a_copy(z: Tensor, weights: Tensor) -> Tensor:
    """That two rows agree in every column, if the columns were independent."""
    ordered, order = z.mT.contiguous().sort(-1)
    shares = (weights / weights.sum(-1, keepdim=True))[..., None, :].expand_as(ordered).gather(-1, order)
    reached = torch.nn.functional.pad(shares.cumsum(-1), (1, 0))
    above, below = (reached.gather(-1, torch.searchsorted(ordered, ordered + x)) for x in (_SAME_CELL, -_SAME_CELL))
    return (shares * (above - below)).sum(-1).prod(-1)


def _distances(z: Tensor, weights: Tensor) -> Tensor:
    """(..., n, n), squared and over their average. A row without weight is far from all."""
    squares = torch.linalg.vecdot(z, z)[..., None]
    unit = positive_or(2 * weighted_average(weights[..., None, :], squares), 1)
    squares = (squares / unit).masked_fill(weights[..., None] == 0, torch.finfo(z.dtype).max / 4)
    # |a|² + |b|² − 2 a · b, in one product.
    ones = torch.ones_like(squares)
    return torch.cat([z * (-2 / unit), squares, ones], -1) @ torch.cat([z, ones, squares], -1).mT


def _has_near_rows(z: Tensor, weights: Tensor) -> Tensor:
    """A few problems at a time, as all of their distances would not stay in a cache."""
    n, dim = z.shape[-2:]
    step = chunk_size(z.device, n * n)
    pieces = zip(
        z.reshape(-1, n, dim).split(step), weights.expand(z.shape[:-1]).reshape(-1, n).split(step), strict=True
    )
    nearest = []
    for piece in pieces:
        distances = _distances(*piece)
        diagonal(distances).fill_(torch.inf)
        nearest.append(distances.amin((-2, -1)))
    return torch.cat(nearest).view(z.shape[:-2]) < _RADII[-2]


def _first_equal(z: Tensor, weights: Tensor) -> Tensor:
    """The index of the first row that equals each."""
    keys = row_keys(z).masked_fill(weights == 0, torch.inf)
    ordered, order = keys.sort(dim=-1, stable=True)
    return order.gather(-1, torch.searchsorted(ordered, keys))


def _radius_of_copies(distances: Tensor, weights: Tensor) -> Tensor:
    """The largest radius with a gap behind it, or 0."""
    both = torch.stack([weights, (weights > 0).to(weights.dtype)], -1)
    within = torch.stack([((distances < radius).float() @ both * both).sum(-2) for radius in _RADII], -2)
    own = (weights * weights.clamp_max(1)).sum(-1, keepdim=True)
    pairs, all_pairs = (within[..., 0] - own) / 2, (weights.sum(-1, keepdim=True).square() - own) / 2
    # A density on a line or in more dimensions has as many pairs again within twice the radius.
    inner, shell = pairs[..., :-1], pairs.diff()
    is_gap = (inner > 2 * shell + _STRAY_PAIRS) & (2 * inner < all_pairs)
    few = within[..., :-1, 1] <= _MOST_NEAR_COPIES * (weights > 0).sum(-1, keepdim=True)
    return ((is_gap & few) * constant(_RADII[:-1], weights)).amax(-1)


@torch.no_grad()
def _find_originals(rows: Rows, advised: Tensor) -> tuple[Tensor, Tensor] | None:
    """The index (..., n) of each row's first copy, and the problems (...) that have copies. None where none has."""
    searched = max(_SEARCHED_ROWS, 2 * rows.dim)
    head = rows.head(searched)
    weights = head.weights.float()
    suspect = _has_near_rows(_standardized(head, advised).float(), weights) | (weights > 1).any(-1)
    if not needed(suspect):
        return None

    z = _standardized(rows, advised)
    weights = rows.weights.float().expand(z.shape[:-1])
    equal = _first_equal(z, weights)
    weights = merge_weights(weights, equal)
    distinct = (weights == 0).to(torch.uint8).argsort(dim=-1, stable=True)[..., :searched]
    z, weights = take_rows(z, distinct).float(), weights.gather(-1, distinct)
    distances = _distances(z, weights)
    # Rows that are equal need no gap.
    radius = _radius_of_copies(distances, weights).maximum(_RADII[0] * (weights.round() > 1).any(-1))
    if not needed(radius):
        return None
    # The first row within the radius, or row 0. Inductor's argmax of bytes can lie out of range (torch 2.13).
    count = distances.shape[-1]
    places = torch.arange(count, dtype=torch.int32, device=z.device)
    first = places.masked_fill(~(distances < radius[..., None, None]), count).amin(-1).long() % count
    first = first.gather(-1, first)
    n_originals = (merge_weights(weights, first) > 0).sum(-1)
    copied = suspect & (radius > 0) & (n_originals * _chance_of_a_copy(z, weights) < _BY_CHANCE)
    return equal.scatter(-1, distinct, distinct.gather(-1, first)).gather(-1, equal), copied


@torch.no_grad()
def merge_exact_copies(cells: Tensor, weights: Tensor) -> Tensor:
    """Weights (..., n) under which the first of equal rows stands for all, and which add up to the distinct rows."""
    offsets = cells - weighted_average(weights[..., None, :], cells)
    spread = weighted_average(weights[..., None, :], offsets.square()).sqrt()
    z = offsets / positive_or(spread, 1)
    merged = merge_weights(weights, _first_equal(z, weights))
    distinct = (merged > 0).sum(-1, keepdim=True)
    repeated = distinct < (weights > 0).sum(-1, keepdim=True)
    if not repeated.any():
        return weights
    copied = repeated & (distinct * _chance_of_a_copy(z, merged)[..., None] < _BY_CHANCE)
    return (merged * distinct / merged.sum(-1, keepdim=True)).where(copied, weights)


def with_copies_together(rows: Rows, advised: Covariance) -> Rows:
    """The rows keep their relative weights, and add up to the number of distinct ones."""
    # On a copy, since rows keep what is derived from them, and this search has no gradient.
    found = None if rows.is_pooled else _find_originals(replace(rows), advised.variance)
    if found is None:
        return rows
    first, copied = found
    count = rows.count[..., None]
    together = merge_weights(rows.weights, first)
    average = count.detach() / (together > 0).sum(-1, keepdim=True)
    turns = (together.detach() / (_COMMON * average)).ceil()
    folds = take_rows(deal(turns).mT / turns.clamp_min(1)[..., None], first).mT
    repeats = (count / turns.sum(-1, keepdim=True)).clamp_min(1).where(copied[..., None], 1)
    dealt = (folds * (rows.weights / repeats)[..., None, :]).where(copied[..., None, None], rows.shares)
    leaving = ((together / turns.clamp_min(1)).gather(-1, first) / repeats).where(copied[..., None], rows.together)
    copies = Copies(first.where(copied[..., None], torch.arange(rows.length, device=first.device)), leaving)
    for_mean = (repeats / _MERE_REPEATS).square().clamp_min(1).minimum(repeats)[..., 0]
    return replace(rows, dealt=dealt, copies=copies, repeats=for_mean)
