"""The scale on which a column's effects add up."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.linalg import safe_divide

# A position is taken no further than this many times the digits that a number has, in nats, so that the mean stays
# inside the bounds. Only the distance from the lower of two bounds, or from a single one, is held exactly.
_REACH, _INEXACT_REACH = 2.0, 0.8


class Link(NamedTuple):
    """η = ln(θ − low) − ln(high − θ), less the part of an infinite bound; and without any, η = θ. Each is (d, 1).

    So it is the identity, a logarithm or a logit. A column must have been scaled to a spread of 1, with its lower
    bound, or its only one, at 0.
    """

    low: Tensor
    high: Tensor

    def select(self, columns: Tensor) -> "Link":
        return Link(self.low[columns], self.high[columns])

    @property
    def is_curved(self) -> Tensor:
        return self.low.isfinite() | self.high.isfinite()

    def straightened(self) -> "Link":
        return Link(torch.full_like(self.low, -torch.inf), torch.full_like(self.high, torch.inf))

    def _margins(self, mean: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The distances from both bounds, and between them; 1 where that would be infinite."""
        spans = mean - self.low, self.high - mean, self.high - self.low
        above, below, width = (x.nan_to_num(posinf=1) for x in spans)
        return above, below, width

    def apply(self, mean: Tensor) -> Tensor:
        above, below, _ = self._margins(mean)
        return (above / below).log().where(self.is_curved, mean)

    def invert(self, position: Tensor) -> Tensor:
        if not self.is_curved.any():
            return position
        digits = -math.log(torch.finfo(position.dtype).eps)
        highest = digits * torch.full_like(self.low, _INEXACT_REACH).where((self.high - self.low).isfinite(), _REACH)
        odds = position.clamp_min(-_REACH * digits).minimum(highest).exp()
        low, high = (x.nan_to_num(0, 0, 0) for x in self)
        from_low = torch.lerp(low, high, odds / (1 + odds)).where(self.high.isfinite(), low + odds)
        return from_low.where(self.low.isfinite(), (high - 1 / odds).where(self.high.isfinite(), position))

    def moved(self, mean: Tensor, step: Tensor) -> Tensor:
        """``mean`` + ``step``, where a step that is long beside the room to a bound is shortened to stay inside it."""
        room = (self.high - mean).where(step > 0, mean - self.low)
        return mean + step * (room > 0) * (1 + safe_divide(step, room).square()).rsqrt()

    def slope(self, mean: Tensor) -> Tensor:
        """dθ/dη."""
        above, below, width = self._margins(mean)
        return above * below / width

    def slope_derivatives(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """The first two of ``slope``, in θ."""
        above, below, width = self._margins(mean)
        has_low, has_high = self.low.isfinite(), self.high.isfinite()
        return (below * has_low - above * has_high) / width, -2 * (has_low & has_high) / width
