"""Ridge regression whose penalties are chosen by leaving out one unit at a time, in closed form."""

from typing import NamedTuple

import torch
from torch import Tensor

# For each group and standardised feature, in falling order. The first leaves the pooled answer.
_PENALTIES = (torch.inf, *(10 ** (k / 4) for k in range(8, -25, -1)))
# Errors this close to the least are ties, which go to the largest penalty and not to rounding.
_TIED = 1 + 1e-6


class RidgeFit(NamedTuple):
    """The ``slopes`` (p, k), and what they add to each group's prediction when its unit is ``held_out``, (G, k)."""

    slopes: Tensor
    held_out: Tensor


class Ridge:
    """Regressions on the centred ``features`` (G, p) of groups in those ``units`` (G,), of which there are several."""

    def __init__(self, features: Tensor, units: Tensor) -> None:
        self._left, self._singular, self._right = torch.linalg.svd(features, full_matrices=False)
        self._penalties = features.numel() * features.new_tensor(_PENALTIES)
        intercept = features.new_full((len(features), 1), len(features) ** -0.5)
        self._basis = torch.cat([intercept, self._left], -1)
        _, unit, sizes = units.unique(return_inverse=True, return_counts=True)
        order = unit.argsort(stable=True)
        # Units of one size share a batch.
        self._batches = [order[sizes[unit[order]] == size].view(-1, size) for size in sizes.unique().tolist()]
        self._factors = [torch.linalg.qr(self._basis[batch]) for batch in self._batches]

    def _held_out_residuals(self, targets: Tensor, penalty: Tensor) -> Tensor:
        """A unit's residuals e become (I − H)⁻¹ e without it, where H is its block of the hat matrix."""
        kept = torch.cat([penalty.new_ones(1), self._singular.square() / (self._singular.square() + penalty)])
        residuals = targets - (self._basis * kept) @ (self._basis.mT @ targets)
        for batch, (span, factor) in zip(self._batches, self._factors, strict=True):
            hat = (factor * kept) @ factor.mT
            rest = torch.diag_embed(torch.ones_like(hat[..., 0])) - hat
            residuals[batch] += span @ torch.linalg.solve(rest, hat @ span.mT @ residuals[batch])
        return residuals

    def fit(self, targets: Tensor, own_weight: float = 0) -> RidgeFit:
        """A column of ``targets`` (G, k) is tuned on a weighted geometric mean of its own error and the average one."""
        targets = (targets - targets[0]) - (targets - targets[0]).mean(0)
        errors = torch.stack([self._held_out_residuals(targets, x).square().sum(0) for x in self._penalties])
        errors = (errors / errors[0]).nan_to_num(1)
        errors = errors**own_weight * errors.mean(-1, keepdim=True) ** (1 - own_weight)
        penalties = self._penalties[(errors <= _TIED * errors.amin(0)).byte().argmax(0)]

        held_out = self._held_out_residuals(targets, self._penalties[0])
        for penalty in penalties.unique():
            columns = penalties == penalty
            held_out[:, columns] -= self._held_out_residuals(targets[:, columns], penalty)
        gains = self._singular[:, None] / (self._singular[:, None].square() + penalties)
        return RidgeFit(self._right.mT @ (gains * (self._left.mT @ targets)), held_out)
