"""The figures of a synthetic study."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from ..evaluation.curves import Curves
from ..evaluation.sweep_conclusions import MEASURES, Point, best_and_worst, sweep_label, without_advice
from ..tasks.corruption import CORRUPTIONS
from .figures import COLOURS, MARKERS, conclude, legend_below, plain, plain_log_ticks, tidy, wrapped

TITLES = {"mean": "Mean", "covariance": "Covariance", "joint": "Mean and covariance"}
# Each sweep keeps its colour in every plot.
_SWEEPS = ("train_size", "checkpoint", "capacity", "shift", *CORRUPTIONS)
_NORMS = {"l1": "ℓ1", "l2": "ℓ2"}
# In inches.
_PANEL_WIDTH = 5.2
_SINGLE_SIZE = (7.0, 4.6)


def _band(intervals: Sequence[Sequence[float | None]]) -> np.ndarray:
    return np.array(intervals, dtype=float).T


def _draw_sweep(axes: Axes, points: Sequence[Point], norm: str, measure: str) -> None:
    sweep = points[0]["sweep"]
    index = _SWEEPS.index(sweep)
    errors = [point[f"{norm}_error"][0] for point in points]
    value, low, high = _band([point[measure] for point in points])
    axes.vlines(errors, low, high, color=COLOURS[index], linewidth=1, alpha=0.6)
    axes.plot(
        errors,
        value,
        color=COLOURS[index],
        marker=MARKERS[index % len(MARKERS)],
        markersize=5,
        markerfacecolor="white" if sweep in CORRUPTIONS else None,
        label=sweep_label(sweep),
        clip_on=False,
    )


def _error_axis(axes: Axes, points: Sequence[Point], norm: str) -> None:
    errors = [point[f"{norm}_error"][0] for point in points]
    if min(errors) > 0:
        axes.set_xscale("log")
        plain_log_ticks(axes.xaxis)
    else:
        # Exact advice needs a place at 0.
        least = min((x for x in errors if x > 0), default=1)
        axes.set_xscale("symlog", linthresh=10 ** math.floor(math.log10(least)), linscale=1)
        axes.set_xlim(left=0)
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.6g}"))
    unit = "in standard deviations" if points[0]["kind"] == "mean" else "relative to the advised covariance"
    axes.set_xlabel(f"the advice's {_NORMS[norm]} error, {unit}")


def quality_panel(axes: Axes, points: Sequence[Point], norm: str, measure: str) -> None:
    """``measure`` against the advice's error in ``norm``, one line for each sweep."""
    ordered = sorted(points, key=lambda point: point[f"{norm}_error"][0])
    for sweep in dict.fromkeys(point["sweep"] for point in points):
        _draw_sweep(axes, [point for point in ordered if point["sweep"] == sweep], norm, measure)
    if (free := without_advice(points, measure)) < math.inf:
        axes.axhline(free, color="black", linestyle="--", linewidth=1, label="without advice")
    if norm == "l1" and measure == "certified":
        errors = [point["l1_error"][0] for point in ordered]
        for bound, dashes in (("upper", "-."), ("lower", ":")):
            shape = [point[f"paper_{bound}_shape"] for point in ordered]
            # A flat one would only cover the line without advice.
            if min(shape) < max(shape):
                axes.plot(errors, shape, dashes, color="grey", label=f"shape of the paper's {bound} bound")
    _error_axis(axes, points, norm)
    axes.set(ylabel=f"samples {MEASURES[measure]}", ylim=(0, max(1.05 * axes.dataLim.ymax, 1)))
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5], integer=True))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    tidy(axes)


def panel_figure(points: Sequence[Point], norm: str, measure: str, subject: str = "") -> Figure:
    """One panel of ``quality_figure``, which a narrow screen can show."""
    figure = Figure(_SINGLE_SIZE, layout="constrained")
    axes = figure.subplots()
    quality_panel(axes, points, norm, measure)
    conclude(figure, best_and_worst(points, measure))
    axes.set_title(subject, fontsize="medium")
    legend_below(figure, 2)
    return figure


def quality_figure(points: Sequence[Point], title: str, norms: Sequence[str] = ("l1", "l2")) -> Figure:
    """Both sample counts of one kind of problem against the advice's error. Each column has one conclusion."""
    figure = Figure((2 * _PANEL_WIDTH, 1.6 + 3.4 * len(norms)), layout="constrained")
    for column, measure in zip(figure.subplots(len(norms), 2, squeeze=False).T, MEASURES, strict=True):
        for axes, norm in zip(column, norms, strict=True):
            quality_panel(axes, points, norm, measure)
        column[0].set_title(wrapped(best_and_worst(points, measure), _PANEL_WIDTH - 1), fontweight="bold", size=11)
    figure.suptitle(title, fontsize="medium")
    legend_below(figure, 3)
    return figure


def curves_figure(curves: dict[str, Curves], title: str, target: float | None = None) -> Figure:
    """The distance from a known truth against n, with 95% bands. The advice-free curve is the first entry's."""
    first = next(iter(curves.values()))
    figure = Figure(_SINGLE_SIZE, layout="constrained")
    axes = figure.subplots()
    lines = [(plain(label), x.error(), COLOURS[i % len(COLOURS)], "-") for i, (label, x) in enumerate(curves.items())]
    lines.append(("without advice", first.error(False), "black", "--"))
    has_samples = (first.sizes > 0).numpy()
    sizes = first.sizes.numpy()[has_samples]
    for label, intervals, colour, style in lines:
        value, low, high = _band(intervals)[:, has_samples]
        axes.plot(sizes, value, style, color=colour, label=label)
        axes.fill_between(sizes, low, high, color=colour, alpha=0.15, linewidth=0)
    if target is not None:
        axes.axhline(target, color="grey", linestyle=":", label=f"the target, {target}")
    axes.set(xscale="log", yscale="log", xlabel="samples", ylabel="distance from the truth (total variation)")
    plain_log_ticks(axes.xaxis)
    plain_log_ticks(axes.yaxis)
    tidy(axes)
    conclude(figure, title)
    legend_below(figure, 3)
    return figure
