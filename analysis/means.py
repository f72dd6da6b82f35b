"""The means that the table's model gives, with their limits."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torch_gaussadv.data.scales import Scales
from torch_gaussadv.effects.table.fit import SCORES
from torch_gaussadv.gaussians.uncertainty import Limits

_ROUNDING = 1e-9


def within_bounds(limits: Limits, quantiles: Tensor, scales: Scales) -> Limits:
    """Unless a wild cell has taken some of the ``quantiles`` (..., d, k) out of the column's range."""
    beyond = quantiles - quantiles.clamp(scales.low[:, None], scales.high[:, None])
    rounding = _ROUNDING * (1 + quantiles.abs())
    low = scales.low.masked_fill((beyond < -rounding).any(-1), -torch.inf)
    high = scales.high.masked_fill((beyond > rounding).any(-1), torch.inf)
    return Limits(*(x.clamp(low, high) for x in limits))


class SubjectErrors(NamedTuple):
    """What rows that share subjects do to the groups' means. All but the last are (groups, d).

    Attributes:
        effective: the number of independent rows that would give a mean the noise that is its own.
        level, rest, dof: the errors that come on top of the quantiles', as in ``effects.table.subjects.Subjects``.
        block: (groups,), equal for groups that share them.
    """

    effective: Tensor
    level: Tensor
    rest: Tensor
    dof: Tensor
    block: Tensor

    def reach(self, level: float, variance: Tensor) -> Tensor:
        """Of the t interval, for such an error with that ``variance`` (..., d)."""
        return torch.from_numpy(special.stdtrit(self.dof[0].numpy(), (1 + level) / 2)) * variance.sqrt()

    def reaches(self, level: float, variance: Tensor, mean: Tensor, scales: Scales) -> tuple[Tensor, Tensor]:
        """Below and above a ``mean``. Few subjects seldom show a long tail, so there it is the reach on the scale."""
        reach, inside = self.reach(level, variance), scales.clip(mean)
        below, above = (scales.invert(scales.apply(inside) + x * scales.slope(inside)) for x in (-reach, reach))
        return reach.maximum(inside - below), reach.maximum(above - inside)


class GroupMeans(NamedTuple):
    """In the table's units, (groups, d): the ``mean`` of so many ``cells``, and one row's standard ``deviation``.

    Attributes:
        quantiles: (groups, d, len(SCORES)), those of the mean's posterior, and NaN where it has none.
        common: the share of the mean's error variance that other groups may have in common with it.
    """

    mean: Tensor
    deviation: Tensor
    cells: Tensor
    quantiles: Tensor
    common: Tensor

    def limits(self, level: float, scales: Scales, subjects: SubjectErrors | None = None) -> Limits:
        """Linear in the normal score between the quantiles and the mean, and beyond the outermost two."""
        middle = len(SCORES) // 2
        scores, wanted = (0, *SCORES[middle:]), float(special.ndtri((1 + level) / 2))
        k = min(int(np.searchsorted(scores, wanted)), middle)
        share, limits = (wanted - scores[k - 1]) / (scores[k] - scores[k - 1]), []
        for side in (self.quantiles[..., :middle].flip(-1), self.quantiles[..., middle:]):
            knots = torch.cat([self.mean[..., None], side], -1)
            limits.append(knots[..., k - 1].lerp(knots[..., k], share))
        low, high = limits
        if subjects is not None:
            below, above = subjects.reaches(level, subjects.level.square() + subjects.rest.square(), self.mean, scales)
            low, high = self.mean - below.hypot(self.mean - low), self.mean + above.hypot(high - self.mean)
        return within_bounds(Limits(low, high), self.quantiles, scales)
