"""How each column's variance differs between groups: a random effect on its logarithm."""

import torch
from torch import Tensor

from ...common.seeding import seeded
from ...data.groups import Groups
from ..model import Spreads

# Every column's log variance is taken to differ by this much more than the groups show.
_LEAST_VARIANCE = 0.02
# A group's weight is the inverse of its sampling variance plus this usual difference between groups.
_USUAL_VARIANCE = 0.5
# The log variance of two rows is so noisy that it would hide real differences between groups.
_ROWS_TO_HALVE = 6


def log_variances(groups: Groups, together: bool = False) -> tuple[Tensor, Tensor]:
    """Unbiased for Gaussian rows, (G, d), and their sampling variance (G, 1), which is ∞ for a single row.

    ``together`` takes the columns as independent readings of one variance, and gives (G, 1).
    """
    squares = groups.squares
    half = (groups.sizes[:, None] - 1).clamp_min(1).to(squares) / 2
    rounding = (torch.finfo(squares.dtype).eps ** 0.75 * groups.mean).square()
    if together:
        half = half * squares.shape[-1]
        squares, rounding = (x.sum(-1, keepdim=True) for x in (squares, rounding))
    # Equal cells are taken to differ by less than the column has ever been seen to.
    moved = squares > rounding
    least = squares.where(moved, torch.inf).amin(0).nan_to_num(posinf=torch.finfo(torch.float32).eps)
    logs = (squares.where(moved, least / 2) / 2).log() - half.digamma()
    return logs, half.polygamma(1).where(groups.sizes[:, None] > 1, torch.inf)


def _fit(logs: Tensor, noise: Tensor) -> Spreads:
    """By the method of moments. The columns' variances are shrunk together as far as they differ by chance."""
    weights = 1 / (noise + _USUAL_VARIANCE)
    centre = (weights * logs).sum(0) / weights.sum(0)
    weights = weights.square() / weights.square().sum(0)
    excess = (logs - centre).square() - noise.nan_to_num(posinf=0)
    variance = (weights * excess).sum(0)
    by_chance = (weights * (excess - variance)).square().sum(0).mean()
    kept = (1 - by_chance / variance.var(correction=0)).nan_to_num(0).clamp_min(0)
    return Spreads(centre, torch.lerp(variance.mean(), variance, kept).clamp_min(0) + _LEAST_VARIANCE)


def _products_of_halves(groups: Groups, advised: Tensor) -> Tensor:
    """(G, d), of the centred log variances of two random halves of each group. The halves' noise does not add to it."""
    shuffled = torch.randperm(len(groups.rows), generator=seeded(), device="cpu")
    shuffled = shuffled[groups.owner[shuffled].argsort(stable=True)]
    sizes = torch.stack([groups.sizes // 2, (groups.sizes + 1) // 2], 1).flatten()
    features, units = (x.repeat_interleave(2, 0) for x in (groups.features, groups.units))
    logs = log_variances(Groups(groups.rows[shuffled], sizes, features, units))[0].unflatten(0, (-1, 2))
    logs = logs - advised.log()[:, None]
    return (logs - logs.mean(0)).prod(1)


def learn_spreads(groups: Groups, advised: Tensor) -> Spreads:
    """``advised`` are the variances (G, d) or (d,) that they are relative to."""
    logs, noise = log_variances(groups)
    logs = logs - advised.log()
    # In a sparse or heavy-tailed column a log variance is noisier than in a Gaussian one. Halves show by how much.
    is_large = groups.sizes >= _ROWS_TO_HALVE
    noise = noise.expand_as(logs).clone()
    if is_large.sum() > 1:
        shared = _products_of_halves(groups.select(is_large), advised.expand_as(logs)[is_large]).mean(0)
        noise[is_large] = noise[is_large].maximum(logs[is_large].var(0, correction=0) - shared)
    return _fit(logs, noise)


def group_variances(groups: Groups) -> Tensor:
    """Each group's moderated variance in each column, (G, d): a small group's is shrunk toward the others'."""
    logs, noise = log_variances(groups)
    spreads = _fit(logs, noise)
    return torch.lerp(spreads.centre, logs, spreads.variance / (spreads.variance + noise)).exp()
