"""Single cells given the rest of their rows: which makes a row unusual, and a missing or a drawn one."""

import torch
from scipy import special
from torch import Tensor

from torch_gaussadv.common.linalg import diagonal, eye_like
from torch_gaussadv.common.tensors import chunk_size
from torch_gaussadv.data.scales import Scales
from torch_gaussadv.gaussians.covariance import Covariance, Full, condition
from torch_gaussadv.gaussians.gaussian import Gaussian
from torch_gaussadv.gaussians.low_rank import LowRank

# These keep the gamma and the beta proper, where a mean is at an end of its range or a column has two values.
_LEAST_SHAPE = 1e-12
_LEAST_SIZE = 0.01


def _latent_variances(covariance: LowRank, observed: Tensor) -> Tensor:
    """Of the factor's part in each cell, given the ``observed`` ones."""
    factor = covariance.factor[..., None, :, :]
    gram = ((observed / covariance.noise[..., None, :])[..., None] * factor).mT @ factor
    return Full(gram + eye_like(gram)).mahalanobis(factor.expand(*gram.shape[:-2], -1, -1))


def _low_rank_precisions(covariance: LowRank, observed: Tensor) -> Tensor:
    noise = covariance.noise[..., None, :]
    return (1 - observed * _latent_variances(covariance, observed) / noise) / noise


def _dense_precisions(covariance: Full, observed: Tensor) -> Tensor:
    """With P the precision and m the missing columns: P_jj − P_jm P_mm⁻¹ P_mj."""
    precision = covariance.precision
    hidden = condition(covariance, torch.zeros_like(observed, dtype=precision.dtype), observed)
    # Each missing cell takes a row of the precision.
    step = chunk_size(precision.device, hidden.columns[..., 0, :].numel() * precision.shape[-1])
    # The columns that pad a row's missing ones are coupled to none.
    padded = torch.nn.functional.pad(precision, (0, 0, 0, hidden.columns.shape[-1]))
    conditionals = hidden.precision.precision
    lost = []
    for columns, conditional in zip(hidden.columns.split(step, -2), conditionals.split(step, -3), strict=True):
        coupling = padded.take_along_dim(columns.flatten(-2)[..., None], -2).unflatten(-2, columns.shape[-2:])
        lost.append((conditional @ coupling * coupling).sum(-2))
    return diagonal(precision)[..., None, :] - torch.cat(lost, -2)


def cell_z_scores(gaussian: Gaussian[Covariance], filled: Tensor, observed: Tensor) -> Tensor:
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
    # With P the precision, a cell's residual given the others is (P (x − μ))_j / P_jj, with the variance 1 / P_jj.
    solved = covariance.solve(filled - gaussian.mean[..., None, :])
    # A cell is predicted at least as well with the others as without, whatever rounding says.
    precisions = precisions.maximum(1 / covariance.variance[..., None, :])
    return (solved.abs() / precisions.sqrt()).where(observed, -1)


def gap_variances(gaussian: Gaussian[Covariance], observed: Tensor) -> Tensor:
    """Each missing cell's variance given the row's ``observed`` (..., m, d) ones, which get 0."""
    covariance = gaussian.covariance
    if isinstance(covariance, LowRank):
        return (covariance.noise[..., None, :] + _latent_variances(covariance, observed)) * ~observed
    variances = torch.zeros_like(observed, dtype=covariance.dtype)
    hidden = condition(gaussian.dense_form, variances, observed)
    padded = torch.nn.functional.pad(variances, (0, hidden.columns.shape[-1]))
    variances = padded.scatter(-1, hidden.columns, diagonal(hidden.precision.precision))[..., : observed.shape[-1]]
    return variances.where(observed.any(-1, keepdim=True), covariance.variance[..., None, :])


def whole_numbers(
    scores: Tensor, mean: Tensor, deviation: Tensor, scales: Scales, generator: torch.Generator
) -> Tensor:
    """Counts, ratings or 0/1 values at those normal ``scores``, whose ``mean`` is exactly the given one.

    They are gamma, or beta within a finite range, and then rounded up or down at random. A rounded Gaussian would not
    do: it turns a share of 0.1 into 0.05.
    """
    width = scales.high - scales.low
    is_beta, levels = width.isfinite(), torch.special.ndtr(scores).numpy()
    above = (mean - scales.low).clamp_min(_LEAST_SHAPE)
    shape, share = (above / deviation).square(), (above / width).clamp(_LEAST_SHAPE, 1 - _LEAST_SHAPE)
    size = (share * (1 - share) * (width / deviation).square() - 1).clamp_min(_LEAST_SIZE).where(is_beta, 1)
    beta = width * torch.from_numpy(special.betaincinv((size * share).numpy(), (size * (1 - share)).numpy(), levels))
    gamma = above / shape * torch.from_numpy(special.gammaincinv(shape.numpy(), levels))
    chance = torch.rand(scores.shape, generator=generator, dtype=scores.dtype, device="cpu")
    return (scales.low + beta.where(is_beta, gamma) + chance).floor()
