"""Read and check the rows, labels and advice of a classifier."""

import math
import operator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..advice import advised_columns
from ..common.checks import first_index, require, require_finite
from ..common.labels import Labels, column_labels, find_order, reorder, row_labels
from ..common.tensors import as_tensor, place, precise, read_aligned, result_dtype
from ..gaussians.gaussian import Gaussian
from ..gaussians.low_rank import averaged
from .prior import Earlier
from .support import Support

PADDING = -1
# Rows without weight are added, so that every sum and every interpolation has something to work on.
_SPARE_ROWS = 2


class Episodes(NamedTuple):
    support: Support
    earlier: Earlier | None
    columns: Labels | None
    dtype: torch.dtype


def _read_labels(given: Any, rows: Tensor, index: Labels | None) -> Tensor:
    try:
        labels = place(read_aligned(given, "labels", index), rows.device)
    except TypeError:
        raise TypeError("labels must be whole numbers; AdvisedClassifier takes any others") from None
    if labels.shape[-1:] != rows.shape[-2:-1]:
        raise ValueError(f"there must be a label for each of the {rows.shape[-2]} rows, not {tuple(labels.shape)}")
    if (bad := (labels != labels.long()) | (labels.long() < PADDING)).any():
        found = labels[first_index(bad)].item()
        raise ValueError(f"labels must be whole numbers from 0, or {PADDING} for padding, not {found}")
    return labels.long()


def _count_classes(labels: Tensor, advice: Tensor | None, n_classes: int | None) -> int:
    needed = int(labels.max()) + 1 if labels.numel() else 0
    advised = advice.shape[-2] if advice is not None and advice.ndim > 1 else None
    if n_classes is not None and advised not in (None, operator.index(n_classes)):
        raise ValueError(f"n_classes is {n_classes}, but the advice has a row for {advised} classes")
    count = next(x for x in (n_classes, advised, needed) if x is not None)
    if needed > count:
        raise ValueError(
            f"there is a label {needed - 1}, but only {count} classes. Labels count from 0, and a row of NaN in the "
            "advice stands for a class without any"
        )
    if count < 1:
        raise ValueError("there are no classes: give labelled rows, or advice")
    return count


def _read_means(advice: Any, rows: Tensor) -> Tensor | None:
    if advice is None:
        return None
    is_calibrated = getattr(advice, "errors", None) is not None
    means = as_tensor(advice.mean if hasattr(advice, "covariance") else advice, "advice", rows.device)
    # A calibration without advice says the same of every class.
    if means.shape[-1:] != rows.shape[-1:] or (means.ndim < 2 and not is_calibrated):
        raise ValueError(
            f"advice must have shape (..., classes, {rows.shape[-1]}), with a mean for each, not {tuple(means.shape)}"
        )
    require_finite(
        means.masked_fill(means.isnan().all(-1, keepdim=True), 0), "advice", ", in a row that is not all NaN"
    )
    return precise(means)


def _read_earlier(advice: Any, device: torch.device) -> Earlier | None:
    def here(x: Tensor) -> Tensor:
        return precise(place(x, device))

    if getattr(advice, "errors", None) is None:
        return None
    covariance = Gaussian.of(advice).covariance.map(here).compact()
    return Earlier(averaged(covariance) if covariance.ndim > 2 else covariance, advice.errors.map(here).structure)


def read_episodes(given: Any, given_labels: Any, advice: Any, n_classes: int | None) -> Episodes:
    rows = as_tensor(given, "rows")
    if rows.ndim < 2 or rows.shape[-1] == 0:
        raise ValueError(
            f"rows must have shape (..., n, d), with those of all classes along n, not {tuple(rows.shape)}"
        )
    labels = _read_labels(given_labels, rows, row_labels(given))
    means = _read_means(advice, rows)
    count = _count_classes(labels, means, n_classes)
    # The advice's order of columns is kept, as a calibration is in it.
    columns = advised_columns(advice) or column_labels(given)
    dtype = result_dtype(rows)
    rows = precise(reorder(rows, find_order(column_labels(given), columns, "rows")))
    means = rows.new_full((count, rows.shape[-1]), math.nan) if means is None else means
    try:
        batch = torch.broadcast_shapes(rows.shape[:-2], labels.shape[:-1], means.shape[:-2])
    except RuntimeError:
        shapes = ", ".join(str(tuple(x.shape)) for x in (rows, labels, means))
        raise ValueError(f"the leading axes of rows, labels and advice do not broadcast: {shapes}") from None

    labels = labels.expand(*batch, -1)
    rows = rows.masked_fill(labels[..., None] == PADDING, 0)
    require_finite(rows, "rows", f". A row that is padding has the label {PADDING}")
    means = means.expand(*batch, count, -1)
    advised = ~means.isnan().all(-1)
    labels = pad(labels, (0, _SPARE_ROWS), value=PADDING)
    support = Support(
        rows=pad(rows, (0, 0, 0, _SPARE_ROWS)),
        labels=labels.clamp_min(0),
        weights=precise(labels != PADDING),
        advice=means.where(advised[..., None], 0),
        advised=advised,
    )
    require(support.known[..., 0].any(-1), "no class has rows or advice{}")
    return Episodes(support, _read_earlier(advice, rows.device), columns, dtype)
