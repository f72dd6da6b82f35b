"""How far a point can be from something that lies in several balls at once, in any space with an inner product."""

import functools
import itertools

import numpy as np
import torch
from torch import Tensor

from ..common.tensors import chunk_size, constant

# Any weights give a valid bound, and steps finer than one in this many gain next to nothing.
_WEIGHT_STEPS = 16


@functools.cache
def _weights(n_balls: int) -> tuple[np.ndarray, np.ndarray]:
    """A grid of the weights that add up to 1, (balls, choices), and their products in pairs."""
    steps = itertools.product(range(_WEIGHT_STEPS + 1), repeat=n_balls)
    weights = np.array([x for x in steps if sum(x) == _WEIGHT_STEPS]).T / _WEIGHT_STEPS
    return weights, np.array([v * w for v, w in itertools.combinations(weights, 2)])


def distance_through_balls(radii: Tensor, to_point: Tensor, between: Tensor) -> Tensor:
    """From squares: of the ``radii`` and the centres' distances ``to_point`` (..., k), and of those ``between`` them.

    ``between`` has the pairs in the order of ``itertools.combinations``. For weights w that add up to 1 and the centre
    c = Σ wᵢ cᵢ, every x has ‖x − c‖² = Σ wᵢ ‖x − cᵢ‖² − Σ wᵢ wⱼ ‖cᵢ − cⱼ‖², over those pairs. The way leads through c.
    Units are standard errors: a radius below 1 would claim more than any data can show.
    """
    weights, products = (constant(x, radii) for x in _weights(radii.shape[-1]))
    batch = torch.broadcast_shapes(radii.shape[:-1], to_point.shape[:-1], between.shape[:-1])
    # A ball without an end must not spoil the others, where its weight is 0.
    largest = torch.finfo(radii.dtype).max
    parts = radii.nan_to_num(largest), to_point.nan_to_num(largest), between.nan_to_num(0, 0)
    step = chunk_size(radii.device, weights.numel())

    def least(radii: Tensor, to_point: Tensor, between: Tensor) -> Tensor:
        spread = between @ products
        reach, offset = radii @ weights - spread, to_point @ weights - spread
        return (reach.clamp_min_(1).sqrt_() + offset.clamp_min_(0).sqrt_()).amin(-1)

    pieces = (x.expand(*batch, -1).reshape(-1, x.shape[-1]).split(step) for x in parts)
    return torch.cat(list(map(least, *pieces))).view(batch)
