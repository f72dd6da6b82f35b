"""How far a point can be from something that lies in several balls at once, in any space with an inner product."""

import functools
import itertools

import numpy as np
import torch
from torch import Tensor

from ..common.tensors import constant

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
    spread = between.nan_to_num(0, 0) @ products
    # A ball without an end must not spoil the others, where its weight is 0.
    largest = torch.finfo(radii.dtype).max
    reach, offset = (x.nan_to_num(largest) @ weights - spread for x in (radii, to_point))
    return (reach.clamp_min(1).sqrt() + offset.clamp_min(0).sqrt()).amin(-1)
