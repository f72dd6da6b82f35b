"""Which cell makes a row unusual."""

import torch
from torch import Tensor

from torch_gaussadv.common.linalg import diagonal, eye_like
from torch_gaussadv.gaussians.covariance import Covariance, Full, condition
from torch_gaussadv.gaussians.gaussian import Gaussian
from torch_gaussadv.gaussians.low_rank import LowRank

# Each missing cell takes a row of the precision, so rows are taken a few at a time.
_CHUNK_NUMBERS = 4_000_000


def _low_rank_precisions(covariance: LowRank, observed: Tensor) -> Tensor:
    weighted = (observed / covariance.noise[..., None, :])[..., None] * covariance.factor[..., None, :, :]
    gram = weighted.mT @ covariance.factor[..., None, :, :]
    return 1 / covariance.noise[..., None, :] - Full(gram + eye_like(gram)).mahalanobis(weighted)


def _dense_precisions(covariance: Full, observed: Tensor) -> Tensor:
    """With P the precision and m the missing columns: P_jj − P_jm P_mm⁻¹ P_mj."""
    precision = covariance.precision
    hidden = condition(covariance, torch.zeros_like(observed, dtype=precision.dtype), observed)
    step = max(_CHUNK_NUMBERS // max(hidden.columns[..., 0, :].numel() * precision.shape[-1], 1), 1)
    # The columns that pad a row's missing ones are coupled to none.
    padded = torch.nn.functional.pad(precision, (0, 0, 0, hidden.columns.shape[-1]))
    spreads = hidden.precision.precision
    lost = []
    for columns, spread in zip(hidden.columns.split(step, -2), spreads.split(step, -3), strict=True):
        coupling = padded.take_along_dim(columns.flatten(-2)[..., None], -2).unflatten(-2, columns.shape[-2:])
        lost.append((spread @ coupling * coupling).sum(-2))
    return diagonal(precision)[..., None, :] - torch.cat(lost, -2)


def cell_surprises(gaussian: Gaussian[Covariance], filled: Tensor, observed: Tensor) -> Tensor:
    """Each cell's distance, in standard deviations, from what the row's other ``observed`` cells predict for it.

    ``filled`` (..., m, d) has the missing cells at their conditional means. Those get −1.
    """
    covariance = gaussian.covariance
    patterns = observed[..., :1, :] if observed.all() else observed
    if isinstance(covariance, LowRank):
        precisions = _low_rank_precisions(covariance, patterns)
    else:
        covariance = gaussian.dense_form
        precisions = _dense_precisions(covariance, patterns)
    pull = covariance.solve(filled - gaussian.mean[..., None, :])
    # A cell is predicted at least as well with the others as without, whatever rounding says.
    precisions = precisions.maximum(1 / covariance.variance[..., None, :])
    return (pull.abs() / precisions.sqrt()).where(observed, -1)
