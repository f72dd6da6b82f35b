"""Read: from whatever the caller gave as samples to ``Rows``."""

import warnings
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..common.checks import MISSING_REMEDY, column_place, require, require_finite
from ..common.labels import Labels, column_labels, find_order, reorder, row_labels
from ..common.tensors import as_table, place, precise, read_aligned, take_rows
from ..data.moments import Moments
from ..data.rows import Rows, deal
from ..errors import GaussAdvWarning
from .options import Options


def read_samples(samples: Any, validate: bool, columns: Labels | None = None, own: Labels | None = None) -> Rows:
    """In the order of ``columns``, if the samples have names too. ``own`` are those of samples without labels."""
    if isinstance(samples, Moments):
        return Rows.pooled(samples.aligned(columns), validate)
    order = find_order(column_labels(samples) or own, columns, "samples")
    cells, lengths = as_table(samples, "samples")
    cells = reorder(cells, order)
    if lengths is None:
        return Rows.of(cells, validate)
    present = torch.arange(cells.shape[-2], device=cells.device) < lengths[:, None]
    return Rows(cells.masked_fill(~present[..., None], 0), cells.dtype, deal(precise(present)), validate=validate)


def read_weights(weights: Any, samples: Any, rows: Rows) -> Tensor:
    """Labelled weights are matched to their rows by name."""
    both_lists = isinstance(weights, list | tuple) and isinstance(samples, list | tuple)
    if both_lists and rows.given.ndim == 3 and len(weights) == len(samples) and hasattr(weights[0], "__len__"):
        each = [read_aligned(own, "weights", row_labels(group)) for own, group in zip(weights, samples, strict=True)]
        if [len(own) for own in each] != [len(group) for group in samples]:
            raise ValueError("each item of weights must have one weight for each row of its group")
        tensor = pad_sequence([precise(place(own, rows.device)) for own in each], batch_first=True)
    else:
        tensor = place(read_aligned(weights, "weights", row_labels(samples)), rows.device)
    shape = rows.given.shape
    fits = 0 < tensor.ndim < len(shape) and tensor.shape[-1] == rows.length
    if not (fits and all(a in (1, b) for a, b in zip(tensor.shape[::-1], shape[-2::-1], strict=False))):
        raise ValueError(
            f"weights of shape {tuple(tensor.shape)} do not fit {rows.describe()}: expected (..., n) and (..., n, d)"
        )
    return precise(tensor)


def with_weights_and_gaps(rows: Rows, weights: Tensor | None, options: Options) -> Rows:
    """Rows that are empty or have no weight move to the end, so that no later step can tell that they were there."""
    plain = rows.dealt is None and weights is None and not (options.allow_missing and rows.given.isnan().any())
    if plain or rows.is_pooled:
        return rows
    is_weighted = weights is not None
    weights = rows.weights if weights is None else rows.weights * weights
    if options.validate and is_weighted:
        require(((weights >= 0) & weights.isfinite()).all(-1), "weights must be finite and at least 0{}")
    observed = (weights > 0)[..., None].expand_as(rows.given)
    if options.allow_missing:
        observed = observed & ~rows.given.isnan()
    cells = rows.given.masked_fill(~observed, 0)
    present = observed.any(-1)
    if options.validate:
        require_finite(cells, "samples", MISSING_REMEDY)
        require(present.any(-1), "there are no samples (n = 0){}: every row is empty or has a weight of 0")
    longest = max(int(present.sum(-1).max()), 1) if present.numel() else rows.length
    order = (~present).to(torch.uint8).argsort(dim=-1, stable=True)[..., :longest]
    mask = None
    if (present & ~observed.all(-1)).any():
        mask = take_rows(observed, order)
    dealt = deal((weights * present).gather(-1, order))
    return Rows(take_rows(cells, order), rows.dtype, dealt, mask, validate=options.validate)


def warn_of_unknown_means(mask: Tensor) -> None:
    """For advice without a mean."""
    unseen = ~mask.any(-2)
    if unseen.any():
        warnings.warn(
            f"{column_place(unseen)} is missing in every row, and the advice has no mean. So its mean, and "
            "any cell that is filled in there, is arbitrary",
            GaussAdvWarning,
            stacklevel=2,
        )
