"""The figures of estimated groups, and of their contrasts."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm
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
# Colours are linear up to an effect that is this many times smaller than the largest.
_WEAK_EFFECT = 8
_LONGEST_NUMBER = 20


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


def _listed(shown: Shown, is_sorted: bool) -> Shown:
    """The groups from top to bottom. Of too many, those in the middle give way to an empty line with their number."""
    order = np.argsort(-shown.mean[:, 0], kind="stable") if is_sorted else np.arange(len(shown.groups))
    groups = [shown.groups[i] for i in order]
    figures = np.stack([shown.mean, shown.low, shown.high, shown.plain])[:, order]
    if (left_out := len(order) - _MOST_GROUPS) > 0:
        half = _MOST_GROUPS // 2
        groups[half:-half] = [f"({left_out:,} left out)"]
        figures = np.concatenate([figures[:, :half], np.nan * figures[:, :1], figures[:, -half:]], 1)
    return shown._replace(groups=groups, **dict(zip(("mean", "low", "high", "plain"), figures, strict=True)))


def _draw_column(axes: Axes, shown: Shown, i: int, level: float, is_labelled: bool) -> None:
    mean, low, high, own = (x[:, i] for x in (shown.mean, shown.low, shown.high, shown.plain))
    y = np.arange(len(mean))
    axes.hlines(y, low, high, color=COLOURS[0], label=f"{100 * level:g}% interval")
    axes.plot(mean, y, "o", color=COLOURS[0], markersize=4, label="estimated mean")
    axes.plot(own, y, "x", color=COLOURS[5], markersize=4, label="mean of the rows alone")
    axes.set_title(plain(shown.columns[i], _TITLE_CHARACTERS), fontsize="medium")
    axes.set_yticks(y, list(map(plain, shown.groups)))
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
    shown: Shown, level: float, subject: str, finding: str, covariance: Covariance | None = None, is_sorted: bool = True
) -> Figure:
    """A panel for each column, in its own unit. A single group's ``covariance`` adds its correlations."""
    n_groups, dim = shown.mean.shape
    shown = _listed(shown, is_sorted)
    columns = list(range(0, dim, math.ceil(dim / _MOST_COLUMNS)))
    down = math.ceil(len(columns) / _MOST_ACROSS)
    across = math.ceil(len(columns) / down)
    heights = [down * (_PANEL_MARGIN + _GROUP_HEIGHT * len(shown.groups)) + _FRAME_HEIGHT]
    heights += [_PAIRS_HEIGHT] * (covariance is not None and dim > 1)
    longest = max(len(plain(name)) for name in shown.groups)
    width = _LABELS_WIDTH + _CHARACTER_WIDTH * longest + _PANEL_WIDTH * max(across, 2)
    figure = Figure((width, sum(heights)), layout="constrained")
    top, *rest = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    for position, i in enumerate(columns):
        _draw_column(top.add_subplot(down, across, position + 1), shown, i, level, is_labelled=position % across == 0)
    top.supxlabel("the mean, in each column's own unit", fontsize="medium")
    if covariance is not None and rest:
        _draw_correlations(rest[0], [plain(shown.columns[i]) for i in columns], covariance.select(columns))
    parts = [f"Estimated means {plain(subject, None)}".strip()]
    if is_sorted and n_groups > 1:
        parts.append(f"sorted by {plain(shown.columns[0], _TITLE_CHARACTERS)}")
    if n_groups > _MOST_GROUPS:
        parts.append(f"{n_groups - _MOST_GROUPS:,} of {n_groups:,} groups are left out in the middle")
    if len(columns) < dim:
        parts.append(f"{len(columns)} of {dim:,} columns, evenly spaced")
    top.suptitle(wrapped("; ".join(parts), width), fontsize="medium")
    conclude(figure, finding)
    legend_below(figure, 3)
    return figure


def _most_moved(effects: np.ndarray, is_sure: np.ndarray) -> np.ndarray:
    """The rows with the largest sure effects, then those with the largest others."""
    sizes = np.nan_to_num(effects) ** 2
    return np.lexsort((-sizes.sum(1), -(sizes * is_sure).sum(1)))[:_MOST_GROUPS]


def _with_padded_numbers(label: str) -> str:
    """So that 2 sorts before 10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(_LONGEST_NUMBER), label)


def contrast_figure(effects: pd.DataFrame, is_sure: np.ndarray, control: str, false_sign: float) -> Figure:
    """``effects`` has a row for each group, in its columns' standard deviations."""
    values = effects.to_numpy()
    # Groups keep the order of their labels, so that related ones stand together.
    down = sorted(_most_moved(values, is_sure), key=lambda i: _with_padded_numbers(effects.index[i]))
    across = _most_moved(values.T, is_sure.T)
    groups, columns = list(map(plain, effects.index[down])), list(map(plain, effects.columns[across]))
    width, height = (
        _CHARACTER_WIDTH * max(map(len, beside)) + _GROUP_HEIGHT * len(along)
        for beside, along in ((groups, columns), (columns, groups))
    )
    figure = Figure((max(width + _PANEL_WIDTH, 3 * _PANEL_WIDTH), height + 2 * _FRAME_HEIGHT), layout="constrained")
    axes, shown = figure.subplots(), values[np.ix_(down, across)]
    largest = np.abs(np.nan_to_num(shown)).max() or 1
    # A few strong effects would leave all the others white.
    colours = AsinhNorm(largest / _WEAK_EFFECT, -largest, largest)
    image = axes.imshow(shown, cmap=colormaps["RdBu_r"].with_extremes(bad="0.6"), norm=colours, aspect="auto")
    bar = figure.colorbar(image, ax=axes, shrink=0.7, label="difference, in standard deviations of a row")
    bar.set_ticks(ticks := largest * np.array([-1, -1 / 4, 0, 1 / 4, 1]), labels=[f"{x:.2g}" for x in ticks])
    bar.minorticks_off()
    y, x = np.nonzero(is_sure[np.ix_(down, across)])
    label = f"the chance of a false sign is at most {100 * false_sign:g}%"
    axes.plot(x, y, "o", color="black", markeredgecolor="white", markersize=4, markeredgewidth=0.5, label=label)
    axes.set_xticks(range(len(columns)), columns, rotation=90, fontsize="small")
    axes.set_yticks(range(len(groups)), groups, fontsize="small")
    if shown.size < values.size:
        axes.set_title(f"The {len(down)} group(s) and {len(across)} column(s) that moved most", fontsize="medium")
    conclude(
        figure,
        f"{is_sure.any(1).sum():,} of {len(values):,} group(s) differ from {plain(control, None)}, "
        f"in {is_sure.any(0).sum():,} of {values.shape[1]:,} column(s)",
    )
    legend_below(figure, 1)
    return figure
