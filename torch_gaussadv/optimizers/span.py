"""Wide rows in coordinates of their own span, where the dense candidates cost n³ in place of d³."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.linalg import decompose

# Directions whose variance is within this many rounding errors of the largest one's are no part of the span.
_ROUNDING_ERRORS = 100


class Span(NamedTuple):
    """An orthonormal basis of k whitened vectors, followed by one more coordinate in which none of them moves.

    Attributes:
        coordinates: (..., k, k + 1), of those vectors.
        basis: (..., k + 1, d), without gradient. A function of the vectors' inner products loses none by that.
        inverse: (..., k + 1, k), from the vectors to the basis, with the gradient that turning the span has.
    """

    coordinates: Tensor
    basis: Tensor
    inverse: Tensor

    @staticmethod
    def of(vectors: Tensor) -> "Span":
        fixed = vectors.detach()
        values, directions = decompose(fixed @ fixed.mT)
        present = values > _ROUNDING_ERRORS * torch.finfo(values.dtype).eps * values[..., -1:]
        inverse = (directions * values.where(present, math.inf).rsqrt()[..., None, :]).mT
        inverse = torch.nn.functional.pad(inverse, (0, 0, 0, 1))
        basis = inverse @ fixed
        coordinates = vectors @ basis.mT
        # One Newton step toward the pseudo-inverse: it leaves the value, and gives it the right derivative.
        return Span(coordinates, basis, 2 * inverse - inverse @ coordinates @ inverse)
