"""Prepare what ``Estimate.interval`` and ``Estimate.p_value`` need, while the rows are still at hand."""

import math
from dataclasses import replace

import torch
from scipy import special
from torch import Tensor

from ..common.codes import Basis
from ..common.linalg import positive_or
from ..common.tensors import compact, constant
from ..data.rows import Rows
from ..effects.model import HeldOutScores
from ..gaussians.covariance import Covariance
from ..gaussians.uncertainty import KNOWN, TAILS, Classical, Conformal
from ..optimizers.fit import Belief, Fit
from .options import Options

# From this many rows for each column, Hotelling's distribution for the empirical estimate serves for ours too.
_MANY_ROWS = 8
# The held-out distances are taken to spread at least this share of what χ² does.
_LEAST_SPREAD = 0.7
# From n rows their spread is uncertain, and is raised by this over n² √d.
_SPREAD_INFLATION = 6
# A fit errs more on whole rows than on parts of them: by its optimism to this power times the share that is missing.
_PART_TO_WHOLE = 2
# Without held-out rows, each row tells about the scale as much as this many numbers would.
_DOF_A_ROW = 4
_LEAST_ROWS = 3
_ROUNDING = 1e-4
# From this many times the most rows that were calibrated for, the interval fades into the t interval.
_REACH = 2


def gaussian_statements(
    options: Options, advised: Covariance, columns: tuple[Tensor, Tensor, Tensor], count: Tensor, like: Tensor
) -> Classical:
    """The t interval from ``Rows.column_sums``, and a new row's distance from the empirical estimate of ``count``."""
    dim = like.shape[-1]
    cells, centre, squares = compact(columns[0]), *columns[1:]
    count = count.clamp_min(1)
    size = positive_or(cells, 1)
    typical = dim * (1 + 1 / count)
    if options.kind == "mean":
        variance = advised.variance / size
        dof = (cells > 0) * KNOWN
        fit_dof = torch.full_like(count, KNOWN)
    else:
        dof = (cells - 1).clamp_min(0)
        variance = squares / positive_or(dof, 1) / size
        # With few rows Hotelling's distribution does not exist, and only the scale is taken as uncertain.
        enough = count >= 2 * dim + 2
        fit_dof = (count - dim).where(enough, (count - 1).clamp_min(1) * min(dim, _DOF_A_ROW))
        typical = typical * ((count - 1) / fit_dof).where(enough, 1)
    if options.assume_centered:
        centre = torch.zeros_like(centre)
        variance, dof = torch.zeros_like(size), torch.ones_like(size)
    batch = like.shape[:-1]

    def by_column(x: Tensor) -> Tensor:
        return compact(x).to(like.dtype).expand_as(like)

    def by_problem(x: Tensor) -> Tensor:
        return x.detach().to(like.dtype).expand(batch)

    return Classical(
        centre=by_column(centre),
        variance=by_column(variance),
        dof=by_column(dof.detach()),
        typical=by_problem(typical),
        row_dof=by_problem(torch.full_like(count, dim)),
        fit_dof=by_problem(fit_dof),
        basis=torch.full(batch, Basis.GAUSSIAN, device=like.device),
    )


@torch.no_grad()
def with_held_out_rows(options: Options, classical: Classical, fit: Fit, kept: Rows, used: Rows) -> Classical:
    """Take the distances' distribution from the rows themselves, each under a fit that left it out."""
    dim = used.dim
    # A diagonal fit leaves out the correlations, so no number of rows makes it the empirical estimate.
    many = math.inf if options.method == "diagonal" else _MANY_ROWS * dim
    few = used.count * used.information**2 < many
    has_few = used.length < many or (used.dealt is not None and few.any())
    if fit.held_out is None or used.is_pooled or not has_few:
        return classical
    distances, in_sample, weights = fit.held_out()
    if not options.assume_centered:
        # A new row is also off by the mean's error, of which the advice has taken over some.
        left = 1 - (fit.mean_shift / used.repeats / dim).clamp_max(1)
        distances = distances * (1 + left / (used.count * used.information))[..., None]
    seen = weights.sum(-1)
    cells = dim if kept.mask is None else kept.observed.sum(-1).clamp_min(1).to(distances.dtype)

    def average(x: Tensor | float) -> Tensor:
        return (weights * x).sum(-1) / seen

    per_cell = average(distances / cells)
    optimism = (per_cell / average(in_sample / cells)).clamp_min(1)
    observed = average(cells) / dim
    effective = seen * observed
    # The relative variance of a whole row's distance: that of χ², and what the rows show beyond χ² of their cells.
    shown = average((distances / cells / per_cell[..., None] - 1).square()) * seen / (seen - 1)
    spread = (2 / dim + shown - average(2 / cells)).clamp_min(_LEAST_SPREAD * 2 / dim)
    # Few rows miss a direction in which the fit is far too narrow, the more so the more it has followed them.
    spread = spread + (_SPREAD_INFLATION / (effective * dim**0.5) + 1 - 1 / optimism) / effective
    typical = dim * per_cell * optimism ** (_PART_TO_WHOLE * (1 - observed))
    # Where EM has settled, a row has shaped the other rows' filled cells, which leaving it out does not undo. That is
    # about the optimism of a fit to the share of the rows in which a pair of columns is seen.
    typical = typical * (1 + used.refitted * (1 / observed.square() - 1) * dim / seen)
    # A gamma distribution of that spread, whose mean is known from these rows.
    held_out = {"typical": typical, "row_dof": 2 / spread, "fit_dof": effective / spread}
    usable = (seen > _LEAST_ROWS - _ROUNDING) & few & typical.isfinite() & (typical > 0)
    changes = {
        name: x.to(classical.typical.dtype).where(usable, getattr(classical, name)) for name, x in held_out.items()
    }
    return replace(classical, basis=classical.basis.masked_fill(usable, Basis.HELD_OUT_ROWS), **changes)


def calibrated_statements(
    classical: Classical, fit: Belief, count: Tensor, scores: HeldOutScores, kind: str
) -> Conformal:
    """Rank among the calibration's held-out groups, at this ``count`` of rows."""
    like = classical.centre
    batch = like.shape[:-1]
    # Held-out groups show their means only through their rows, so an interval must also hold the mean of that many
    # rows. It differs from the truth by noise, of which the estimate shares more the more it follows its own rows.
    noise = (fit.row_variance - 2 * count[..., None] * fit.mean_variance).clamp_min(0) / scores.group_rows
    variance = fit.mean_variance + noise * (2 - 2 * count / scores.group_rows).clamp(0, 1)[..., None]
    deviation = variance.sqrt() * scores.at(scores.columns.widths, count)
    covered = (_REACH * scores.sizes[-1] / count).clamp_max(1)
    distances = scores.at(scores.distances, count.detach())
    least_p_value = (1 / (scores.rows + 1)).clamp_min(TAILS[-1])
    if kind == "mean":
        # The held-out distances were under fitted covariances, and say nothing of those under a known one.
        distances = (
            constant(special.chdtri(like.shape[-1], TAILS), like) * (classical.typical / like.shape[-1])[..., None]
        )
        least_p_value = constant(TAILS[-1], like)
    return Conformal(
        deviation=deviation.to(like.dtype).expand_as(like),
        errors=scores.at(scores.errors, count.detach()).to(like.dtype).expand(*batch, -1),
        distances=distances.to(like.dtype).expand(*batch, -1),
        highest_level=(scores.units / (scores.units + 1)).to(like.dtype).expand(batch),
        least_p_value=least_p_value.to(like.dtype).expand(batch),
        classical=classical,
        doubt=(1 - covered * (1 - fit.far)).to(like.dtype).expand(batch),
    )
