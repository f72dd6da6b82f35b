"""The total variation between N(shift, diag(ratio)) and N(0, I), as an integral over one real number.

With M(s) = ∫ p^s q^(1−s), it is (1/π) ∫₀^∞ [1 − Re M(½ + it)] / (¼ + t²) dt, and ln M adds over the coordinates.
"""

import math

import torch
from torch import Tensor

from ..common.linalg import decompose, matvec
from ..common.tensors import chunk_size

# The integral is within this share of the true value.
ACCURACY = 1e-5

# The midpoint rule in v, where t = scale · sinh v.
_NODES = 80
_STEP = 0.125
# With few coordinates M keeps turning far out, and its turns cancel. The nodes cannot follow them, so M is faded out
# around this many radians from node to node, over this width.
_FASTEST_TURN = 3.2
_FADE = 0.85
# Past this ratio of two deviations the total variation is 1 to every digit, and squares stay finite.
_LARGEST_RATIO = 1e30


def spectrum(shift: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
    """The shift and the variances of N(shift, root · rootᵀ) along its own axes."""
    root = root.clamp(-_LARGEST_RATIO, _LARGEST_RATIO)
    ratio, vectors = decompose(root @ root.mT)
    return matvec(vectors.mT, shift), ratio


def bhattacharyya_of_spectrum(shift: Tensor, ratio: Tensor) -> Tensor:
    """−ln M(½)."""
    return (((ratio - 1).square() / (4 * ratio)).log1p() + shift.square() / (1 + ratio)).sum(-1) / 4


def _log_transform(t: Tensor, shift: Tensor, ratio: Tensor) -> tuple[Tensor, Tensor]:
    """The real and the imaginary part of ln M(½ + it), for ``t`` (m, nodes) and the others (m, d)."""
    skew = (ratio - 1) / (ratio + 1)
    noncentrality = shift.square() / (1 + ratio)
    x = t[..., None] * (2 * skew)[:, None, :]
    squares = x.square()
    damped = squares.add(1).reciprocal_() @ torch.stack([noncentrality, noncentrality * skew], -1)
    at_zero = bhattacharyya_of_spectrum(torch.zeros_like(shift), ratio)[:, None]
    weight = 0.25 + t.square()
    real = -at_zero - squares.log1p_().sum(-1) / 4 - weight * damped[..., 0]
    imaginary = (t * ratio.log().sum(-1, keepdim=True) - x.atan_().sum(-1)) / 2 + 2 * t * weight * damped[..., 1]
    return real, imaginary


def _integrate(shift: Tensor, ratio: Tensor) -> Tensor:
    distance = bhattacharyya_of_spectrum(shift, ratio)[:, None]
    # M falls off over t ≈ 1/√(8 · distance), and 1/(¼ + t²) over ½.
    scale = 0.5 + 0.25 / distance.clamp_min(torch.finfo(distance.dtype).tiny ** 0.5).sqrt()
    v = _STEP * (torch.arange(_NODES, dtype=shift.dtype, device=shift.device) + 0.5)
    t = scale * v.sinh()
    real, phase = _log_transform(t, shift, ratio)
    turn = torch.gradient(phase, dim=-1)[0].abs()
    fade = torch.erfc((turn - _FASTEST_TURN) / _FADE) / math.erfc(-_FASTEST_TURN / _FADE)
    integrand = (1 - fade * real.exp() * phase.cos()) / (0.25 + t.square())
    beyond = 2 * (0.5 / (scale[:, 0] * math.sinh(_STEP * _NODES))).atan()
    return (((integrand * scale) @ (_STEP * v.cosh()) + beyond) / math.pi).where(distance[:, 0] != 0, 0).clamp_max(1)


def tv_of_spectrum(shift: Tensor, ratio: Tensor) -> Tensor:
    """From float64 tensors (..., d) without gradient, to within ``ACCURACY``."""
    shift, ratio = torch.broadcast_tensors(
        shift.clamp(-(_LARGEST_RATIO**2), _LARGEST_RATIO**2), ratio.clamp(_LARGEST_RATIO**-2, _LARGEST_RATIO**2)
    )
    *batch, dim = shift.shape
    step = chunk_size(shift.device, _NODES * dim)
    pieces = zip(shift.reshape(-1, dim).split(step), ratio.reshape(-1, dim).split(step), strict=True)
    return torch.cat([_integrate(*piece) for piece in pieces]).reshape(batch)
