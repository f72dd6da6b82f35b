"""Prepare what ``Estimate.interval`` and ``Estimate.p_value`` need, while the rows are still at hand."""

from dataclasses import replace

import torch
from scipy import special
from torch import Tensor

from ..codes import Basis
from ..common.tensors import compact, constant
from ..error_model import ErrorModel
from ..gaussians.covariance import Covariance
from ..optimizers.fit import Belief, Fit
from ..rows import Rows
from ..uncertainty import KNOWN, TAILS, Classical, Conformal
from .options import Options
from .sample import Columns

# From this many rows for each column, Hotelling's distribution for the empirical estimate serves for ours too.
_MANY_ROWS = 8
# The spread of the held-out distances is drawn, with this weight in rows, toward that of χ² with d to this power
# degrees of freedom: a fit from few rows leaves most of the variance in fewer directions than d.
_PRIOR_ROWS = 2
_PRIOR_POWER = 0.7
# Without held-out rows, each row tells about the scale as much as this many numbers would.
_DOF_A_ROW = 4
# It is then widened by 1 + this / n, because it is itself unsure.
_UNSURE = 4
# Distances are held out only for the folds that were scored, and this many rows are plenty.
_MOST_ROWS = 128
_LEAST_ROWS = 3


def gaussian_statements(options: Options, advised: Covariance, columns: Columns, like: Tensor) -> Classical:
    """The t interval, and the distribution of a new row's distance from the empirical estimate."""
    dim = like.shape[-1]
    cells = compact(columns.count)
    count = cells.amax(-1)
    size = cells.where(cells > 0, 1)
    typical = dim * (1 + 1 / count)
    if options.kind == "mean":
        variance = advised.variance / size
        dof = (cells > 0) * KNOWN
        fit_dof = torch.full_like(count, KNOWN)
    else:
        dof = (cells - 1).clamp_min(0)
        variance = columns.squares / dof.where(dof > 0, 1) / size
        # With few rows Hotelling's distribution does not exist, and only the scale is taken as unsure.
        enough = count >= 2 * dim + 2
        fit_dof = (count - dim).where(enough, (count - 1).clamp_min(1) * min(dim, _DOF_A_ROW))
        typical = typical * ((count - 1) / fit_dof).where(enough, 1)
    if options.assume_centered:
        columns = replace(columns, mean=torch.zeros_like(columns.mean))
        variance, dof = torch.zeros_like(size), torch.ones_like(size)
    batch = like.shape[:-1]

    def by_column(x: Tensor) -> Tensor:
        return compact(x).to(like.dtype).expand_as(like)

    def by_problem(x: Tensor) -> Tensor:
        return x.detach().to(like.dtype).expand(batch)

    return Classical(
        centre=by_column(columns.mean),
        variance=by_column(variance),
        dof=by_column(dof.detach()),
        typical=by_problem(typical),
        row_dof=by_problem(torch.full_like(count, dim)),
        fit_dof=by_problem(fit_dof),
        basis=torch.full(batch, Basis.GAUSSIAN, device=like.device),
    )


def has_few_rows(n: int, dim: int) -> bool:
    return n < _MANY_ROWS * dim


@torch.no_grad()
def with_held_out_rows(classical: Classical, fit: Fit, rows: Rows) -> Classical:
    """Take the distances' distribution from the rows themselves, each under a fit that left its fold out."""
    if fit.held_out is None:
        return classical
    count, dim = rows.count, rows.dim
    # A row has pulled the mean toward itself, by as much of 1/n as the advice did not take over.
    pull = (1 - (fit.mean_shift / dim).clamp_max(1).sqrt()) / count.clamp_min(2)
    distances = fit.held_out(rows.about(fit.gaussian.mean)[..., :_MOST_ROWS, :]) / (1 - pull[..., None, None]).square()
    weights = rows.shares[..., : distances.shape[-2], :_MOST_ROWS]
    seen = weights.sum((-2, -1))
    typical = (weights * distances).sum((-2, -1)) / seen
    squares = (weights * (distances / typical[..., None, None] - 1).square()).sum((-2, -1))
    spread = (_PRIOR_ROWS * 2 / dim**_PRIOR_POWER + squares) / (_PRIOR_ROWS + seen - 1) * (1 + _UNSURE / seen)
    # A gamma distribution of that spread, whose mean is known from these rows.
    held_out = {"typical": typical, "row_dof": 2 / spread, "fit_dof": 2 / spread * seen / 2}
    usable = (seen >= _LEAST_ROWS) & (count < _MANY_ROWS * dim) & (typical > 0)
    changes = {
        name: x.to(classical.typical.dtype).where(usable, getattr(classical, name)) for name, x in held_out.items()
    }
    return replace(classical, basis=classical.basis.masked_fill(usable, Basis.HELD_OUT_ROWS), **changes)


def calibrated_statements(
    classical: Classical, fit: Belief, columns: Columns, count: Tensor, errors: ErrorModel, kind: str
) -> Conformal:
    """Rank among the calibration's held-out groups, at this number of rows."""
    like = classical.centre
    batch = like.shape[:-1]
    # A column with missing cells has only its share of what the rows taught.
    seen = columns.count / count[..., None]
    variance = 1 / torch.lerp(1 / fit.prior_variance, 1 / fit.mean_variance, seen.clamp_max(1))
    # Held-out groups show their means only through their rows, so an interval must also hold the mean of that many
    # rows. It differs from the truth by noise, of which the estimate shares more the more it follows its own rows.
    group_rows = errors.scores.group_rows
    noise = (fit.gaussian.covariance.variance - 2 * count[..., None] * variance).clamp_min(0) / group_rows
    deviation = (variance + noise * (2 - 2 * count / group_rows).clamp(0, 1)[..., None]).sqrt()
    scores = errors.scores.at(count.detach())
    distances = scores.distances
    least_p_value = (1 / (errors.scores.rows + 1)).clamp_min(TAILS[-1])
    if kind == "mean":
        # The held-out distances were under fitted covariances, and say nothing of those under a known one.
        distances = (
            constant(special.chdtri(like.shape[-1], TAILS), like) * (classical.typical / like.shape[-1])[..., None]
        )
        least_p_value = constant(TAILS[-1], like)
    return Conformal(
        deviation=deviation.to(like.dtype).expand_as(like),
        errors=scores.errors.to(like.dtype).expand(*batch, -1),
        distances=distances.to(like.dtype).expand(*batch, -1),
        highest_level=(errors.scores.units / (errors.scores.units + 1)).to(like.dtype).expand(batch),
        least_p_value=least_p_value.to(like.dtype).expand(batch),
        classical=classical,
    )
