"""Read and check the rows, labels and advice of a classifier."""

import math
import operator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.checks import first_index, require, require_squarable
from ..common.labels import Labels, column_labels, row_labels
from ..common.tensors import as_tensor, place, precise, read_aligned, result_dtype
from ..gaussians.gaussian import Gaussian
from ..gaussians.low_rank import averaged
from ..problems.arguments import GivenAdvice, read_advice
from .prior import Earlier
from .support import Support

PADDING = -1


class Inputs(NamedTuple):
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


def _read_means(advice: GivenAdvice, rows: Tensor) -> Tensor:
    means = precise(place(advice.parts["mean"], rows.device))
    # A calibration without advice says the same of every class.
    if means.shape[-1:] != rows.shape[-1:] or (means.ndim < 2 and advice.errors is None):
        raise ValueError(
            f"advice must have shape (..., classes, {rows.shape[-1]}), with a mean for each, not {tuple(means.shape)}"
        )
    whole = means.masked_fill(means.isnan().all(-1, keepdim=True), 0)
    require_squarable(whole, "advice", ", in a row that is not all NaN")
    return means


def _read_earlier(advice: GivenAdvice | None, device: torch.device) -> Earlier | None:
    def here(x: Tensor) -> Tensor:
        return precise(place(x, device))

    if advice is None or advice.errors is None:
        return None
    covariance = Gaussian.of((advice.parts["mean"], advice.parts["covariance"])).covariance.map(here).compact()
    errors = advice.errors.map(here)
    return Earlier(averaged(covariance) if covariance.ndim > 2 else covariance, errors.structure, errors.weights)


def read_inputs(given: Any, given_labels: Any, given_advice: Any, n_classes: int | None) -> Inputs:
    rows, columns = as_tensor(given, "rows"), column_labels(given)
    if rows.ndim < 2 or rows.shape[-1] == 0:
        raise ValueError(f"rows must have shape (..., n, d), with all classes along n, not {tuple(rows.shape)}")
    dtype, rows = result_dtype(rows), precise(rows)
    labels = _read_labels(given_labels, rows, row_labels(given))
    advice = None if given_advice is None else read_advice("mean", given_advice).aligned(columns)
    means = None if advice is None else _read_means(advice, rows)
    count = _count_classes(labels, means, n_classes)
    means = rows.new_full((count, rows.shape[-1]), math.nan) if means is None else means
    try:
        batch = torch.broadcast_shapes(rows.shape[:-2], labels.shape[:-1], means.shape[:-2])
    except RuntimeError:
        shapes = ", ".join(str(tuple(x.shape)) for x in (rows, labels, means))
        raise ValueError(f"the leading axes of rows, labels and advice do not broadcast: {shapes}") from None

    labels = labels.expand(*batch, -1)
    rows = rows.masked_fill(labels[..., None] == PADDING, 0)
    require_squarable(rows, "rows", f". A row that is padding has the label {PADDING}")
    support = Support.of(rows, labels.clamp_min(0), precise(labels != PADDING), means.expand(*batch, count, -1))
    require(support.known[..., 0].any(-1), "no class has rows or advice{}")
    return Inputs(support, _read_earlier(advice, rows.device), advice.columns if advice else columns, dtype)
