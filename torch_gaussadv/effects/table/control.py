"""A prediction for each row as a control variate: prediction-powered inference, with a slope that the groups share."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from ...common.linalg import safe_divide, safe_root
from .cells import Cells, GroupedRows, total
from .link import Link
from .noise import Noise

# A column keeps this share of its noise, however well it is predicted.
_LEAST_NOISE = 1e-4


class RowPredictions(NamedTuple):
    """The rows' own ``values`` (d, N), with NaN for none; and (d, G) their ``mean`` over the whole group, labelled or
    not, with its ``variance``."""

    values: Tensor
    mean: Tensor
    variance: Tensor


class Control(NamedTuple):
    """The ``rows`` less what their predictions reveal of their noise, of whose variance that leaves a share (d, 1).

    ``variance`` (d, G) is what the error of the predictions' mean adds to each cell's.
    """

    rows: GroupedRows
    left: Tensor
    variance: Tensor

    def applied(self, cells: Cells, corrected: Tensor, noise: Noise, dispersion: Tensor) -> tuple[Cells, Tensor]:
        """The ``cells`` with their ``corrected`` means, and the dispersion of those.

        One large row can take a corrected mean to a bound, where it would claim to have no noise. So it stays a
        standard error away, and keeps part of the noise of the rows that were drawn.
        """
        low, high = noise.bounds
        drawn, dispersion = noise.variance(cells.mean), dispersion * self.left
        error = safe_root(safe_divide(drawn * dispersion, cells.count))
        mean = corrected.clamp((low + error).minimum(cells.mean), (high - error).maximum(cells.mean))
        ratio = safe_divide(drawn, noise.variance(mean))
        return cells._replace(mean=mean), dispersion * ratio.clamp_min(1).sqrt()


def controlled(rows: GroupedRows, predictions: RowPredictions) -> Control:
    """The slope is that within the groups, shrunk as far as chance could explain it."""
    paired = rows._replace(weights=rows.weights * predictions.values.isfinite())
    guessed = paired._replace(values=predictions.values.nan_to_num(0))
    truths, guesses = paired.cells(), guessed.cells()
    products = total(paired.summed(rows.values * (guessed.values - guesses.mean[:, rows.owner])))
    slope = safe_divide(products, total(guesses.squares))
    explained, free = slope * products, (total(truths.dof) - 1).clamp_min(0)
    # The positive part of 1 − 1/F.
    kept = (1 - safe_divide(total(truths.squares) - explained, explained * free)).clamp(0, 1) * (free > 0)
    offsets = (predictions.values - predictions.mean[:, rows.owner]).nan_to_num(0)
    left = 1 - safe_divide(kept * explained, total(rows.cells().squares))
    corrected = rows._replace(values=(rows.values - kept * slope * offsets).where(rows.weights > 0, 0))
    return Control(corrected, left.clamp_min(_LEAST_NOISE), (kept * slope).square() * predictions.variance)


def as_advice(rows: GroupedRows, predictions: RowPredictions) -> Tensor:
    """The groups' mean predictions (d, G) in the rows' units: by the line that gives them the rows' mean and spread."""
    weights = rows.weights * predictions.values.isfinite()
    shares, guesses = safe_divide(weights, total(weights)), predictions.values.nan_to_num(0)
    level, centre = total(rows.weights * rows.values) / total(rows.weights), total(shares * guesses)
    truths, guesses = rows.values - level, guesses - centre
    ratio = safe_root(safe_divide(total(shares * truths.square()), total(shares * guesses.square())))
    return level + total(shares * truths * guesses).sign() * ratio * (predictions.mean - centre)


def each_alone(
    rows: GroupedRows, bounds: Link, whole: Tensor, predictions: RowPredictions | None, scores: Sequence[float]
) -> tuple[Tensor, Tensor, Tensor]:
    """Without borrowing: the means, the rows' standard deviations, and t limits at those normal ``scores``.

    Among ``whole`` numbers (d,), rows that all agree with their predictions do not show that the next one will. So
    a group's sum of squares is at least 1.
    """
    cells = rows.cells().filled()
    control = None if predictions is None else controlled(rows, predictions)
    left, added = (cells, 0) if control is None else (control.rows.cells().filled(), control.variance)
    variance = left.squares.maximum(whole[:, None]) / (left.dof * left.count) + added
    levels = special.ndtr(scores)
    student = torch.from_numpy(special.stdtrit(left.dof[..., None].detach().cpu().numpy(), levels)).to(variance)
    mean = left.mean.clamp(*bounds)
    quantiles = (mean[..., None] + student * variance.sqrt()[..., None]).clamp(*(x[..., None] for x in bounds))
    return mean, safe_root(safe_divide(cells.squares, cells.dof)), quantiles
