"""``method="diagonal"``: a variance and a mean for each column, in O(nd).

The variances over the advised ones are moderated as in limma: toward their common level, and that level toward 1.
Missing cells are left out of their column's sums.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common.linalg import geometric_mean, is_rounding, positive_or, safe_divide, weighted_average
from ..common.tensors import constant
from ..data.rows import Rows
from ..gaussians.covariance import Covariance, Diagonal
from ..gaussians.gaussian import Gaussian
from ..gaussians.low_rank import LowRank
from .columns import LogVariances
from .fit import Fit, HeldOut
from .spectral import unseen_share
from .stated import stated_candidates
from .thresholds import shrink_mean

# The prior sample sizes of inverse gamma priors about 1, and their shapes. The first is instead nearly flat in the
# logarithm, and leaves the sample as it is.
_PRIOR_SIZES = np.append(1e-20, 4.0 ** np.arange(-1, 8))
_SHAPES = np.append(0.02, _PRIOR_SIZES[1:] / 2)
# With this probability a column has a prior sample size of its own, and does not sway that of the others.
_ODD_COLUMN = 0.02
# The columns' average squared correlation before the rows have shown it, and the rows that this counts as.
_USUAL_DEPENDENCE = 0.2
_USUAL_ROWS = 2


class _Moderated(NamedTuple):
    """The moderated ``ratios``, and the weight that each has given to its sample's."""

    ratios: Tensor
    followed: Tensor


def _moderate(ratios: Tensor, dof: Tensor) -> _Moderated:
    """Sample variances over the expected ones (..., d), under priors whose size is learned from all of them."""
    ratios, dof = ratios[..., None], dof[..., None]
    sizes, before = constant(_PRIOR_SIZES, ratios), constant(_SHAPES, ratios)
    after = before + dof / 2
    evidence = after.lgamma() - before.lgamma() + before * sizes.log() - after * (sizes + dof * ratios).log()
    odd = _ODD_COLUMN / len(_PRIOR_SIZES)
    votes = (evidence.softmax(-1) + odd).log()
    # Each column's prior is what the others have shown.
    shared = (votes.sum(-2, keepdim=True) - votes).softmax(-1)
    chances = ((shared + odd).log() + evidence).softmax(-1) / (sizes + dof)
    followed = (chances * dof).sum(-1)
    return _Moderated((chances * sizes).sum(-1) + followed * ratios[..., 0], followed)


def _noise(squares: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
    """How much noisier than those of independent Gaussian columns the standardized ``squares`` (..., n, d) are.

    That is for each column (..., d), and for their average (..., 1), which correlated columns leave less sure.
    """
    if rows.is_pooled:
        return squares.new_ones(()), squares.new_ones(())
    weights = rows.weights[..., None, :]
    by_column = weighted_average(weights, squares * (squares - 1))[..., 0, :] / 2
    averages = squares.mean(-1, keepdim=True)
    together = weighted_average(weights, (averages - weighted_average(weights, averages)).square())[..., 0, :]
    by_column = by_column.lerp(by_column.mean(-1, keepdim=True), 0.5)
    # Two rows lie opposite each other, and show nothing of it.
    shown = (rows.count[..., None] - 2).clamp_min(0)
    together = (shown * together / 2 + _USUAL_ROWS * _USUAL_DEPENDENCE) / (shown + _USUAL_ROWS)
    return by_column.clamp_min(1), (together * rows.dim).clamp_min(1)


def _held_out(rows: Rows, squares: Tensor, ratios: Tensor, followed: Tensor, dof: Tensor) -> HeldOut:
    """``ratios`` (..., d) are the sample variances over the fitted ones, which have ``followed`` them that far."""
    ratios, followed, dof = (x[..., None, :] for x in (ratios, followed, dof))
    in_sample = squares * ratios
    # The fitted variance without each row, over that with it.
    change = safe_divide(ratios - in_sample * rows.together[..., None], dof - 1) * rows.observed
    rest = (1 + followed * change).clamp_min(torch.finfo(change.dtype).eps)
    return HeldOut((in_sample / rest).sum(-1), in_sample.sum(-1), rows.weights)


def fit_diagonal(
    rows: Rows, advice: Gaussian[Covariance], centred: bool, joint: bool, uncertainty: LowRank | None
) -> Fit:
    cells, centre, sums = replace(rows, added_variance=None).column_sums()
    dof = cells if centred else (cells - 1).clamp_min(0)
    sums = sums.masked_fill(is_rounding(safe_divide(sums, cells), centre), 0)
    if centred:
        centre, sums = torch.zeros_like(centre), sums + cells * centre.square()
    centre, sample = centre.where(cells > 0, advice.mean), safe_divide(sums, dof)
    squares = (rows.values - centre[..., None, :]).square() * safe_divide(cells, sums)[..., None, :] * rows.observed
    noise, common_noise = _noise(squares, rows)

    advised = advice.covariance.variance
    ratios = (sample if rows.added_variance is None else sample + rows.added_variance) / advised
    # A constant column, as a dead channel, has no say in the level. Its moves may be rare and large, so the evidence
    # against its advice grows only as the logarithm of its rows.
    moved = sums > 0
    own_dof = (dof / noise).where(moved, (1 + dof).log2())
    usual = LogVariances.of(ratios.where(moved, geometric_mean(ratios, moved)), dof, noise).centre.exp()
    own = _moderate((ratios / usual).where(moved, unseen_share(dof)), own_dof)
    left, total = ((dof * moved * x).sum(-1, keepdim=True) for x in (ratios / own.ratios, 1))
    level = _moderate(safe_divide(left, total), total / common_noise)
    variance = advised * own.ratios * level.ratios

    followed = own.followed + (1 - own.followed) * level.followed / rows.dim
    held_out = functools.partial(_held_out, rows, squares, sample / variance, followed, dof)
    fit = Fit(Gaussian(centre, Diagonal(variance)), torch.zeros_like(rows.count), held_out)
    if not joint:
        return fit

    errors, one = Diagonal(variance / positive_or(cells, 1)), torch.ones_like(rows.count)
    stated = None
    if uncertainty is not None:
        stated = stated_candidates(centre - advice.mean, uncertainty, errors, one)
        stated = stated._replace(effects=errors.whiten(stated.effects))
    z = errors.whiten_vector(centre - advice.mean)
    removed = z - shrink_mean(z, one, "blend", None, None, stated)
    gaussian = Gaussian(centre - errors.restore_vector(removed), Diagonal(variance))
    return replace(fit, gaussian=gaussian, mean_shift=removed.square().sum(-1))
