"""A table's predicted means after the shared network."""

import math

import torch
from torch import Tensor

from torch_gaussadv.common.linalg import safe_divide
from torch_gaussadv.data.scales import Scales
from torch_gaussadv.effects.table.cells import Cells, GroupedRows, LazyRows, total
from torch_gaussadv.effects.table.fit import Refined
from torch_gaussadv.predictors.shared import SharedPredictor
from torch_gaussadv.training.fitting.refining import Evidence, Refinement

from .across import LEAST_GROUPS


def _pooled_variances(cells: Cells) -> Tensor:
    return safe_divide(total(cells.squares), total(cells.dof))


def _working_cells(rows: GroupedRows, scales: Scales) -> Cells:
    """Of the rows on the tangent of their scale, at a shrunk mean. The scale itself would bias a noisy mean."""
    cells, mapped = rows.cells().filled(), rows._replace(values=scales.apply(rows.values.mT).mT).cells()
    plain, overall = (scales.apply(x.mT) for x in (cells.mean, cells.overall_mean))
    noise = total(safe_divide(_pooled_variances(mapped), cells.count))[:, 0]
    shrinkage = safe_divide(noise, (plain - overall).square().sum(0)).clamp_max(1)
    position = plain.lerp(overall, shrinkage)
    point = scales.invert(position)
    tangent = position[rows.owner] + scales.slope(point)[rows.owner] * (rows.values.mT - point[rows.owner])
    return rows._replace(values=tangent.mT).cells()


def refine(predicted: Tensor, rows: LazyRows, scales: Scales, units: Tensor) -> Refined | None:
    """Of the ``predicted`` means (G, d), with NaN for groups that lack them; or ``None`` unless ``units`` confirm it.

    It works on the scales, where the noise depends less on the level. A group's own rows reach its advice only through
    the columns' averages, so the report's draws need no network of their own.
    """
    has = predicted.isfinite().all(-1)
    names, units = units[has].unique(return_inverse=True)
    if len(names) < LEAST_GROUPS:
        return None
    working = rows.collect(lambda x, j: _working_cells(x, scales.select(j.tolist()).to(j.device)))
    # So small a network is trained by SciPy, on the CPU.
    cells = Cells(*(x.cpu() for x in working))
    means = cells.mean.mT[has]
    evidence = Evidence(means, cells.count.mT[has], _pooled_variances(cells)[:, 0], means[:, :0], units)
    network = SharedPredictor(0, means.shape[-1], covariance=None).to("cpu", torch.float64)
    if (found := Refinement.of(network, scales.apply(scales.clip(predicted[has])), evidence).held_out()) is None:
        return None
    mean = scales.invert(found[0])
    blank = torch.full_like(predicted, math.nan)
    return Refined(*(blank.index_put((has,), x) for x in (mean, found[1] / scales.slope(mean).square())))
