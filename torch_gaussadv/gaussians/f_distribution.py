"""The tail of the F distribution, which torch lacks, in operations that a graph can hold.

With a and b half the degrees of freedom and p = a / (a + b), the density of s = ln F is proportional to
exp(a s − (a + b) ln(1 + p (eˢ − 1))). It is log-concave and peaks at 0, so it is integrated away from there.
"""

import math

import torch
from torch import Tensor

from ..common.tensors import chunk_size, exact
from ..common.tracing import pieces

# The trapezoid rule in u, at distances exp(u − e⁻ᵘ) from the start (Takahasi and Mori). Its relative error is about
# 10⁻¹⁰ from one degree of freedom on.
_NODES = 96
_FIRST_NODE, _LAST_NODE = -3.2, 6.0
# The unit of those distances, as a share of the one over which the density starts to fall.
_UNIT = 0.25
# eˢ stays finite.
_LARGEST_LOG = 700
# From here on, three terms of Stirling's series are exact to 10⁻¹³.
_SERIES_FROM = 30


def stirling_rest(x: Tensor) -> Tensor:
    """ln Γ(x) less (x − ½) ln x − x + ½ ln 2π."""
    series = (1 / 12 - (1 / 360 - 1 / (1260 * x.square())) / x.square()) / x
    return series.where(x > _SERIES_FROM, x.lgamma() - (x - 0.5) * x.log() + x - math.log(math.tau) / 2)


def _outer_mass(start: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The probability of s beyond ``start``, on its side of 0. Each is (..., 1), and a ≤ b."""
    u = torch.linspace(_FIRST_NODE, _LAST_NODE, _NODES, dtype=start.dtype, device=start.device)
    distances = (u - (-u).exp()).exp()
    weights = distances * (1 + (-u).exp()) * ((_LAST_NODE - _FIRST_NODE) / (_NODES - 1))

    total = a + b
    share = (start + (a / b).log()).sigmoid()
    slope, curvature = a - total * share, total * share * (1 - share)
    unit = _UNIT / (slope.abs() + curvature.sqrt())
    s = start + unit.where(start >= 0, -unit) * distances
    peak = (a * b / total / math.tau).log() / 2 + stirling_rest(total) - stirling_rest(a) - stirling_rest(b)
    # Not expm1, which would take most of the time, for digits that do not reach the result.
    density = (peak + a * s - total * (a / total * (s.exp() - 1)).log1p()).exp()
    return (density * weights).sum(-1, keepdim=True) * unit


def f_tail(ratio: Tensor, numerator_dof: Tensor, denominator_dof: Tensor) -> Tensor:
    """P(F > ``ratio``), in float64 and without a gradient. The arguments broadcast."""
    ratio, first, second = torch.broadcast_tensors(exact(ratio), exact(numerator_dof) / 2, exact(denominator_dof) / 2)
    # 1 / F has the degrees of freedom swapped. With the smaller first, p ≤ 1/2 and no digits cancel.
    swapped = first > second
    start = ratio.log().where(~swapped, -ratio.log()).clamp_max(_LARGEST_LOG)
    arguments = torch.stack([start, first.minimum(second), first.maximum(second)], -1).reshape(-1, 3)
    step = chunk_size(ratio.device, _NODES)
    mass = torch.cat([_outer_mass(*piece.split(1, -1)) for piece in pieces(arguments, step, 0)]).view_as(ratio)
    return mass.where((start < 0) == swapped, 1 - mass)
