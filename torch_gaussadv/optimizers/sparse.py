"""The covariance candidate for advice that is wrong in a few entries."""

import torch
from torch import Tensor

from ..common.linalg import diagonal, outer
from .spectral import average_variance, unseen_variance
from .thresholds import blend_mean


def _pick(x: Tensor, index: Tensor) -> Tensor:
    """``x[..., index]``, several times faster."""
    return x.gather(-1, index.expand(*x.shape[:-1], -1))


def sparse_candidate(sample: Tensor, dof: Tensor) -> tuple[Tensor, Tensor]:
    """Correlations and standard deviations of ``sample``, shrunk as the mean is. The former may be indefinite."""
    dim, half = sample.shape[-1], dof.clamp_min(1)[..., None] / 2
    variance = diagonal(sample)
    variance = variance.where(variance > 0, unseen_variance(average_variance(sample, dof), dof)[..., None])
    logs, spread = variance.log() - (half.digamma() - half.log()), half.polygamma(1).sqrt()
    centre = logs.mean(-1, keepdim=True)
    deviations = ((centre + spread * blend_mean((logs - centre) / spread)) / 2).exp().where(dof[..., None] > 0, 1)

    rows, columns = torch.triu_indices(dim, dim, 1, device=sample.device)
    root, upper = (2 * half).sqrt(), rows * dim + columns
    standardizer = outer(variance.rsqrt() * root.sqrt())
    pairs = blend_mean(_pick((sample * standardizer).flatten(-2), upper)) / root
    # Both triangles read the same entry, and the diagonal reads a 1 at the end.
    place = upper.new_full((dim, dim), len(upper))
    place[rows, columns] = place[columns, rows] = torch.arange(len(upper), device=sample.device)
    return _pick(torch.nn.functional.pad(pairs, (0, 1), value=1), place.flatten()).view_as(sample), deviations
