"""Prepare what ``Estimate.interval`` and ``Estimate.p_value`` need, while the rows are still at hand."""

from dataclasses import replace

import torch
from scipy import special
from torch import Tensor

from ..codes import Basis
from ..common.tensors import compact, constant
from ..error_model import HeldOutScores
from ..gaussians.covariance import Covariance
from ..optimizers.fit import Belief, Fit, HeldOut
from ..rows import Rows
from ..sums import scored_folds
from ..uncertainty import KNOWN, TAILS, Classical, Conformal
from .options import Options
from .ties import column_variances

# From this many rows for each column, Hotelling's distribution for the empirical estimate serves for ours too.
_MANY_ROWS = 8
# The held-out distances are taken to spread at least this share of what χ² does.
_LEAST_SPREAD = 0.7
# From n rows their spread is unsure, and is raised by this over n² √d.
_UNSURE = 6
# A fit errs more on whole rows than on parts of them: by its optimism to this power, for each share that is missing.
_PART_TO_WHOLE = 0.25
# Without held-out rows, each row tells about the scale as much as this many numbers would.
_DOF_A_ROW = 4
# Distances are held out only for the folds that were scored, and this many rows are plenty.
_MOST_ROWS = 128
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
    size = cells.where(cells > 0, 1)
    typical = dim * (1 + 1 / count)
    if options.kind == "mean":
        variance = advised.variance / size
        dof = (cells > 0) * KNOWN
        fit_dof = torch.full_like(count, KNOWN)
    else:
        dof = (cells - 1).clamp_min(0)
        variance = squares / dof.where(dof > 0, 1) / size
        # With few rows Hotelling's distribution does not exist, and only the scale is taken as unsure.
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


def _held_out_distances(options: Options, fit: Fit, held_out: HeldOut, kept: Rows, used: Rows) -> Tensor:
    """(..., folds, m): of the first rows' observed cells, under the fit without each fold."""
    # A cell has pulled its mean toward itself, by as much of 1/n as the advice did not take over.
    cells = used.count[..., None] if kept.mask is None else (used.weights[..., None] * kept.mask).sum(-2)
    pull = (1 - (fit.mean_shift / used.repeats / kept.dim).clamp_max(1).sqrt())[..., None] / cells.clamp_min(2)
    head = kept.head(_MOST_ROWS)
    residuals = head.about(fit.gaussian.mean) / (1 - pull[..., None, :])
    if not options.independent_advice:
        # The advice is the columns' own variances, and must not have seen the fold either.
        rows = replace(kept, dealt=used.shares, spare=None)
        with_fold, without = (column_variances(x, options.assume_centered) for x in (rows, rows.leave_out()))
        residuals = residuals * (with_fold / without[: held_out.folds]).sqrt()[..., None, :]
    return held_out.observed_distances(residuals, head.mask).movedim(0, -2)


@torch.no_grad()
def with_held_out_rows(options: Options, classical: Classical, fit: Fit, kept: Rows, used: Rows) -> Classical:
    """Take the distances' distribution from the rows themselves, each under a fit that left its fold out."""
    dim = used.dim
    few = used.count * used.information**2 < _MANY_ROWS * dim
    has_few = used.length < _MANY_ROWS * dim or (used.dealt is not None and few.any())
    if fit.held_out is None or used.is_pooled or not has_few:
        return classical
    distances = _held_out_distances(options, fit, fit.held_out, kept, used)
    weights = (used.shares * scored_folds(used.shares.sum(-1))[..., None])[..., : distances.shape[-2], :_MOST_ROWS]
    seen = weights.sum((-2, -1))
    cells = kept.head(_MOST_ROWS).observed.sum(-1).clamp_min(1).to(distances.dtype)[..., None, :]

    def average(x: Tensor) -> Tensor:
        return (weights * x).sum((-2, -1)) / seen

    per_cell = average(distances / cells)
    in_sample = fit.gaussian.covariance.mahalanobis(used.head(_MOST_ROWS).about(fit.gaussian.mean))
    optimism = (per_cell / average(in_sample[..., None, :] / cells)).clamp_min(1)
    observed = average(cells) / dim
    effective = seen * observed
    # The relative variance of a whole row's distance: that of χ², and what the rows show beyond χ² of their cells.
    shown = average((distances / cells / per_cell[..., None, None] - 1).square()) * seen / (seen - 1)
    spread = (2 / dim + shown - average(2 / cells)).clamp_min(_LEAST_SPREAD * 2 / dim)
    # Few rows miss a direction in which the fit is far too narrow, the more so the more it has followed them.
    spread = spread + (_UNSURE / (effective * dim**0.5) + 1 - 1 / optimism) / effective
    typical = dim * per_cell * optimism ** (_PART_TO_WHOLE * (1 - observed))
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
