"""What groups and their held-out advice show of how it errs."""

import math

import torch
from torch import Tensor

from torch_gaussadv.common.linalg import diagonal, eye_like, positive_part
from torch_gaussadv.common.seeding import seeded
from torch_gaussadv.error_model import Shapes, Structure, apply_slope
from torch_gaussadv.gaussians.covariance import Covariance
from torch_gaussadv.gaussians.gaussian import Gaussian

from ...tasks.groups import Groups
from ...tasks.pooling import leading_directions
from .correction import learn_correction, no_correction

_MOST_DIRECTIONS = 256
_LEADING_BLOCK = 64
_MOST_CANDIDATES = 64
# Of each group, up to this many rows are read, and fewer where all groups together would exceed the second number.
_MOST_ROWS = 256
_MOST_NUMBERS = 2**24
_LEAST_ROWS = 8
# The directions in which the means differ count this much in choosing the basis, beside those of the errors.
_SPREAD_SHARE = 0.3
# No direction is believed to be free of error: each gets at least this share of a mean's sampling noise.
_LEAST_ERROR = 0.01
# A group whose rows are all the same has no scale. It gets this share of the largest one.
_LEAST_SCALE = 1e-6
_LEAST_REST = 1e-3


def _whitened_rows(groups: Groups, covariance: Covariance) -> Tensor:
    """Rows (G, m, d) whose scatter estimates each group's whitened covariance."""
    fitting = max(_MOST_NUMBERS // groups.mean.numel(), _LEAST_ROWS)
    count = min(int(groups.sizes.max()), _MOST_ROWS, fitting)
    offsets = groups.draw(torch.arange(len(groups), device="cpu"), count, seeded()) - groups.mean[:, None]
    sizes = groups.sizes.double()[:, None]
    weights = (torch.arange(count, device="cpu") < sizes) * sizes / (sizes - 1) / sizes.clamp_max(count)
    return covariance.whiten(offsets * weights.sqrt()[..., None])


def _basis(errors: Tensor, spread: Tensor) -> Tensor:
    stacked = torch.cat([errors, spread * math.sqrt(_SPREAD_SHARE)])
    dim = stacked.shape[-1]
    # Rows of zeros make the decomposition complete the basis.
    stacked = torch.nn.functional.pad(stacked, (0, 0, 0, max(min(dim, _MOST_DIRECTIONS) - len(stacked), 0)))
    return leading_directions(stacked, _MOST_DIRECTIONS)[1]


def _along(rows: Tensor, basis: Tensor) -> Tensor:
    """The sum of squares of rows (..., m, d) along each direction, and last along each of the others."""
    squares = (rows @ basis.mT).square().sum(-2)
    others = (rows.square().sum((-2, -1)) - squares.sum(-1)).clamp_min(0) / max(rows.shape[-1] - len(basis), 1)
    return torch.cat([squares, others[..., None]], -1)


def _shapes(blocks: Tensor, dim: int) -> Shapes:
    """From the leading ``blocks`` of covariances whose trace is d."""
    size = blocks.shape[-1]
    if size == dim:
        return Shapes(blocks, blocks.new_zeros(blocks.shape[:-2]))
    rest = ((dim - diagonal(blocks).sum(-1)) / (dim - size)).clamp_min(_LEAST_REST)
    return Shapes(positive_part(blocks - rest[..., None, None] * eye_like(blocks)), rest)


def learn_structure(groups: Groups, advice: Gaussian[Covariance], corrected: bool) -> Structure:
    """``advice`` is for each of the ``groups``, or shared, and was made without their rows.

    Its means are left as they are unless they are to be ``corrected``.
    """
    n_groups, dim = groups.mean.shape
    slope, offset = learn_correction(groups, advice) if corrected else no_correction(advice.mean)
    rows = _whitened_rows(groups, advice.covariance)
    scales = rows.square().sum((-2, -1)) / dim
    if not scales.any():
        raise ValueError("the rows of every group are all the same, so there is nothing to calibrate on")
    varying = scales > _LEAST_SCALE * scales.max()
    scale = scales[varying].log().mean().exp()
    relative = (scales / scale).where(varying, _LEAST_SCALE)
    rows = rows / (relative * scale).sqrt()[:, None, None]

    errors = advice.covariance.whiten_vector(groups.mean - apply_slope(advice.mean, slope) - offset) / scale.sqrt()
    spread = advice.covariance.whiten_vector(groups.mean - groups.mean.mean(0))
    spread = spread * (errors.norm() / spread.norm()).nan_to_num(0, 0)
    basis = _basis(errors, spread)
    noise = _along(rows, basis)
    sampling = (noise * (relative / groups.sizes)[:, None]).mean(0)
    least = _LEAST_ERROR * (relative / groups.sizes).mean()
    variances = (_along(errors, basis) / n_groups - sampling).clamp_min(least)
    flat = (variances[:-1].sum() + (dim - len(basis)) * variances[-1]) / dim

    leading = rows @ basis[:_LEADING_BLOCK].mT
    pooled = leading[varying].flatten(0, 1)
    chosen = torch.randperm(n_groups, generator=seeded(), device="cpu")
    chosen = chosen[varying[chosen]][:_MOST_CANDIDATES]
    return Structure(
        slope=slope,
        offset=offset,
        scale=scale,
        basis=basis,
        errors=variances,
        spread=_along(spread, basis) * (dim * flat / spread.square().sum()).nan_to_num(0, 0),
        noise=noise[varying].mean(0).clamp_min(_LEAST_REST),
        flat=flat,
        pooled=_shapes(pooled.mT @ pooled / varying.sum(), dim),
        groups=_shapes(leading[chosen].mT @ leading[chosen], dim),
        group_errors=errors[chosen] @ basis[:_LEADING_BLOCK].mT,
        group_scales=relative[chosen].log(),
    )
