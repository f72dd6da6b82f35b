"""The means that the table's model gives, with their limits."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torch_gaussadv.effects.table.fit import SCORES
from torch_gaussadv.gaussians.uncertainty import Limits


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

    def limits(self, level: float, bounds: tuple[Tensor, Tensor]) -> Limits:
        """Linear in the normal score between the quantiles and the mean, and beyond the outermost two."""
        middle = len(SCORES) // 2
        scores, wanted = (0, *SCORES[middle:]), float(special.ndtri((1 + level) / 2))
        k = min(int(np.searchsorted(scores, wanted)), middle)
        limits = []
        for side in (self.quantiles[..., :middle].flip(-1), self.quantiles[..., middle:]):
            knots = torch.cat([self.mean[..., None], side], -1)
            share = (wanted - scores[k - 1]) / (scores[k] - scores[k - 1])
            limits.append(knots[..., k - 1].lerp(knots[..., k], share).clamp(*bounds))
        return Limits(*limits)
