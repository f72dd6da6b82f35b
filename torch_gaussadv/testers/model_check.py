"""Check that the samples have the covariance that the mean's certificates assume."""

import math
import warnings

import torch
from torch import Tensor

from ..common.checks import batch_place, first_index
from ..common.linalg import diagonal
from ..common.tensors import result_dtype, wide
from ..errors import ModelMismatchWarning
from ..gaussians.covariance import Covariance, Identity
from ..moments import N_FOLDS, Moments

# A false alarm has a chance of about e^(−18) per problem, so that huge batches pass in silence.
_LEVEL = 18.0
# The check's precision and the certificate's need for it both go with 1/√d, so a few rows serve at any size.
_PROBE_ROWS = 32
_PROBE_ELEMENTS = 8192
# SINGULAR: the known covariance had to be repaired, which has its own warning.
FITS, WRONG_SCALE, WRONG_SHAPE, SINGULAR = range(4)


def _beyond_chi_square(ratio: Tensor, dof: Tensor, level: float) -> Tensor:
    """Whether χ² / dof = ``ratio`` is outside its Chernoff range."""
    return dof * (ratio - 1 - ratio.log()) > 2 * level


def mismatch_code(gram: Tensor, column_squares: Tensor, dof: Tensor) -> Tensor:
    """Whether ``dof`` centred and whitened rows X could be N(0, I), as ``FITS``, ``WRONG_SCALE`` or ``WRONG_SHAPE``.

    ``gram`` is X Xᵀ or Xᵀ X, whichever is cheaper, and ``column_squares`` is the diagonal of the latter.
    """
    dim = column_squares.shape[-1]
    total = column_squares.sum(-1)
    ratio = total / (dof * dim)
    # Too little spread only loosens the bound, but the estimate's covariance is wrong all the same. Rounded data can
    # repeat a few values exactly, so it takes more than a few.
    scale = _beyond_chi_square(ratio, dof * dim, _LEVEL) & ((ratio > 1) | (dof * dim >= 16))
    widest = column_squares.amax(-1) / dof
    scale |= ~total.isfinite() | (widest > 1) & _beyond_chi_square(widest, dof, _LEVEL + math.log(dim))
    # John's sphericity statistic, about χ² with one degree of freedom less than the Gram matrix has entries.
    side = dof.clamp_max(dim)
    entries = side * (side + 1) / 2 - 1
    john = (dof * dim + 2) * side / 2 * ((gram / total[..., None, None]).square().sum((-2, -1)) - 1 / side)
    shape = john > entries + 2 * (entries * _LEVEL).clamp_min(0).sqrt() + 3 * _LEVEL
    return torch.where(scale, WRONG_SCALE, shape * WRONG_SHAPE) * (dof > 0)


def warn_mismatch(code: Tensor) -> None:
    wrong = (code != FITS) & (code != SINGULAR)
    if wrong.any():
        cause = "scale (standard deviation)" if code[first_index(wrong)] == WRONG_SCALE else "correlation or variances"
        warnings.warn(
            f"the samples{batch_place(wrong)} clearly disagree in {cause} with the covariance that the mean estimator "
            "assumes, so tv_bound is 1. Pass the true one as covariance=, or use TestAndOptimize to learn it too",
            ModelMismatchWarning,
            stacklevel=3,
        )


@torch.no_grad()
def check_known_covariance(samples: Tensor | Moments, known: Covariance) -> Tensor:
    """Whether the samples could have the ``known`` covariance, as a code for each problem."""
    code = _check_moments(samples, known) if isinstance(samples, Moments) else _check_probe(samples.detach(), known)
    return code.where(~known.repaired, SINGULAR)


def _check_probe(rows: Tensor, known: Covariance) -> Tensor:
    wanted = max(_PROBE_ROWS, _PROBE_ELEMENTS // rows.shape[-1])
    probe = rows[..., :: max(rows.shape[-2] // wanted, 1), :][..., :wanted, :]
    probe = probe.to(result_dtype(rows)) if isinstance(known, Identity) and probe.is_floating_point() else wide(probe)
    return _check_rows(known.whiten(probe - probe.mean(-2, keepdim=True)), probe.new_full((), probe.shape[-2] - 1))


def _check_rows(rows: Tensor, dof: Tensor) -> Tensor:
    gram = rows @ rows.mT if rows.shape[-2] <= rows.shape[-1] else rows.mT @ rows
    return mismatch_code(gram, rows.square_().sum(-2), dof)


def _check_moments(moments: Moments, known: Covariance) -> Tensor:
    count, mean, scatter = moments.pool()
    if scatter is None:
        # The fold means are rows of a kind: three degrees of freedom, which show a gross mismatch.
        contrasts = (moments.fold_mean - mean[..., None, :]) * wide(moments.fold_count).sqrt()[..., None]
        return _check_rows(known.whiten(contrasts), count.clamp_max(N_FOLDS) - 1)
    scatter = known.whiten_scatter(scatter)
    return mismatch_code(scatter, diagonal(scatter), count - 1)
