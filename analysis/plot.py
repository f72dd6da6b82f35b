"""The figure of estimated groups."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator

from torch_gaussadv.common.linalg import correlations
from torch_gaussadv.gaussians.covariance import Covariance
from torch_gaussadv.training.reports.figures import COLOURS, conclude, legend_below, plain, wrapped

_MOST_COLUMNS = 24
_MOST_GROUPS = 40
_MOST_ACROSS = 6
# In inches.
_PANEL_WIDTH = 2.4
_PANEL_MARGIN = 1.0
_GROUP_HEIGHT = 0.19
_LABELS_WIDTH = 0.8
_CHARACTER_WIDTH = 0.07
_PAIRS_HEIGHT = 6.0
_FRAME_HEIGHT = 1.3
_TITLE_CHARACTERS = 24
# Limits that are this many times apart get a logarithmic axis, if the column has such a scale.
_WIDE_RANGE = 100


class Shown(NamedTuple):
    """The arrays are (groups, columns), and may have NaN. ``plain`` is the mean of the rows alone."""

    columns: Sequence[str]
    groups: Sequence[str]
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    plain: np.ndarray
    scales: Sequence[str]
    verdicts: Sequence[str]


def _draw_column(axes: Axes, shown: Shown, i: int, level: float, is_labelled: bool) -> None:
    mean, low, high, own = (x[:_MOST_GROUPS, i] for x in (shown.mean, shown.low, shown.high, shown.plain))
    y = np.arange(len(mean))
    axes.hlines(y, low, high, color=COLOURS[0], label=f"{100 * level:g}% interval")
    axes.plot(mean, y, "o", color=COLOURS[0], markersize=4, label="estimated mean")
    axes.plot(own, y, "x", color=COLOURS[5], markersize=4, label="mean of the rows alone")
    axes.set_title(plain(shown.columns[i], _TITLE_CHARACTERS), fontsize="medium")
    axes.set_yticks(y, list(map(plain, shown.groups[:_MOST_GROUPS])))
    axes.set_xlabel(shown.verdicts[i] and f"advice: {shown.verdicts[i]}", fontsize="small", color="0.35")
    axes.set_ylim(len(y) - 0.5, -0.5)
    axes.tick_params(labelsize="small", labelleft=is_labelled, left=False)
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5]))
    axes.grid(axis="y", color="0.93")
    least, most = np.nanmin([low, mean, own]), np.nanmax([high, mean])
    if shown.scales[i] == "log" and 0 < _WIDE_RANGE * least < most:
        axes.set_xscale("log")


def _draw_correlations(figure: FigureBase, names: Sequence[str], covariance: Covariance) -> None:
    axes = figure.subplots()
    matrix = correlations(covariance.dense()).numpy()
    image = axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
    figure.colorbar(image, ax=axes, shrink=0.6, panchor=False, label="estimated correlation")
    pairs = matrix[np.triu_indices(len(names), 1)]
    if len(pairs) == 1:
        axes.set_title(f"The correlation is {pairs[0]:.2f}")
    else:
        axes.set_title(f"Correlations run from {pairs.min():.2f} to {pairs.max():.2f}")
    axes.set_xticks(range(len(names)), names, rotation=90, fontsize="small")
    axes.set_yticks(range(len(names)), names, fontsize="small")


def estimate_figure(
    shown: Shown, level: float, subject: str, finding: str, covariance: Covariance | None = None
) -> Figure:
    """A panel for each column, in its own unit. A single group's ``covariance`` adds its correlations."""
    n_groups, dim = shown.mean.shape
    columns = list(range(0, dim, math.ceil(dim / _MOST_COLUMNS)))
    down = math.ceil(len(columns) / _MOST_ACROSS)
    across = math.ceil(len(columns) / down)
    heights = [down * (_PANEL_MARGIN + _GROUP_HEIGHT * min(n_groups, _MOST_GROUPS)) + _FRAME_HEIGHT]
    heights += [_PAIRS_HEIGHT] * (covariance is not None and dim > 1)
    longest = max(len(plain(name)) for name in shown.groups[:_MOST_GROUPS])
    width = _LABELS_WIDTH + _CHARACTER_WIDTH * longest + _PANEL_WIDTH * max(across, 2)
    figure = Figure((width, sum(heights)), layout="constrained")
    top, *rest = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    for position, i in enumerate(columns):
        _draw_column(top.add_subplot(down, across, position + 1), shown, i, level, is_labelled=position % across == 0)
    top.supxlabel("the mean, in each column's own unit", fontsize="medium")
    if covariance is not None and rest:
        _draw_correlations(rest[0], [plain(shown.columns[i]) for i in columns], covariance.select(columns))
    parts = [f"Estimated means {plain(subject, None)}".strip()]
    if n_groups > _MOST_GROUPS:
        parts.append(f"the first {_MOST_GROUPS} of {n_groups:,} groups")
    if len(columns) < dim:
        parts.append(f"{len(columns)} of {dim:,} columns, evenly spaced")
    top.suptitle(wrapped("; ".join(parts), width), fontsize="medium")
    conclude(figure, finding)
    legend_below(figure, 3)
    return figure
