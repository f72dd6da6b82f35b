"""The figures of a synthetic study."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from ..evaluation.curves import Curves
from ..evaluation.sweep_conclusions import MEASURES, Point, best_and_worst, method_label, sweep_label, without_advice
from ..tasks.corruption import CORRUPTIONS
from .figures import COLOURS, MARKERS, METHOD_STYLES, conclude, legend_below, plain, plain_log_ticks, tidy, wrapped

TITLES = {"mean": "Mean", "covariance": "Covariance", "joint": "Mean and covariance"}
# Each sweep keeps its colour in every plot.
_SWEEPS = ("train_size", "checkpoint", "capacity", "shift", *CORRUPTIONS)
_NORMS = {"l1": "ℓ1", "l2": "ℓ2"}
# In inches.
_PANEL_WIDTH = 5.2
_SINGLE_SIZE = (7.0, 4.6)
_ROW_HEIGHT = 2.9
# Counts that reach this many times the one without advice get a logarithmic axis.
_FAR_ABOVE = 5


def _band(intervals: Sequence[Sequence[float | None]]) -> np.ndarray:
    return np.array(intervals, dtype=float).T


def _draw_line(axes: Axes, points: Sequence[Point], norm: str, measure: str, **style: Any) -> None:
    points = sorted(points, key=lambda point: point[f"{norm}_error"][0])
    errors = [point[f"{norm}_error"][0] for point in points]
    value, low, high = _band([point[measure] for point in points])
    axes.vlines(errors, low, high, color=style["color"], linewidth=1, alpha=0.6)
    axes.plot(errors, value, markersize=5, clip_on=False, **style)


def _sweep_style(sweep: str) -> dict[str, Any]:
    index = _SWEEPS.index(sweep)
    return {
        "color": COLOURS[index],
        "marker": MARKERS[index % len(MARKERS)],
        "markerfacecolor": "white" if sweep in CORRUPTIONS else None,
        "label": sweep_label(sweep),
    }


def _of_sweep(points: Sequence[Point], sweep: str) -> list[Point]:
    return [point for point in points if point["sweep"] == sweep]


def _draw_baseline(axes: Axes, points: Sequence[Point], measure: str) -> None:
    if (free := without_advice(points, measure)) < math.inf:
        axes.axhline(free, color="black", linestyle="--", linewidth=1, label="without advice")


def _samples_axis(axes: Axes, points: Sequence[Point], measure: str) -> None:
    free, most = max(without_advice(points, measure), 1), max(axes.dataLim.ymax, 1)
    if most > _FAR_ABOVE * free:
        decades = [10**k for k in range(int(math.log10(free)) - 1, int(math.log10(most)) + 1)]
        axes.set_yscale("symlog", linthresh=decades[0], linscale=0.5)
        axes.set_yticks([0, *decades])
        axes.set_ylim(0, 2 * most)
    else:
        axes.set_ylim(0, 1.05 * most)
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5], integer=True))
    axes.set_ylabel(f"samples {MEASURES[measure]}")
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def _error_axis(axes: Axes, points: Sequence[Point], norm: str) -> None:
    errors = [point[f"{norm}_error"][0] for point in points]
    # Also where no count is drawn, as all lie past the sizes tried.
    axes.update_datalim([(error, 0) for error in errors])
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
        _draw_line(axes, _of_sweep(points, sweep), norm, measure, **_sweep_style(sweep))
    _draw_baseline(axes, points, measure)
    if norm == "l1" and measure == "certified":
        errors = [point["l1_error"][0] for point in ordered]
        for bound, dashes in (("upper", "-."), ("lower", ":")):
            shape = [point[f"paper_{bound}_shape"] for point in ordered]
            # A flat one would only cover the line without advice.
            if min(shape) < max(shape):
                axes.plot(errors, shape, dashes, color="grey", label=f"shape of the paper's {bound} bound")
    _error_axis(axes, points, norm)
    _samples_axis(axes, points, measure)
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


def methods_figure(methods: Mapping[str, Sequence[Point]], title: str) -> Figure:
    """Both sample counts against the advice's error, with a curve for each method. Each sweep has a row of panels."""
    points = [point for own in methods.values() for point in own]
    sweeps = dict.fromkeys(point["sweep"] for point in points)
    figure = Figure((2 * _PANEL_WIDTH, 1 + _ROW_HEIGHT * len(sweeps)), layout="constrained")
    for row, sweep in zip(figure.subplots(len(sweeps), 2, squeeze=False), sweeps, strict=True):
        for axes, measure in zip(row, MEASURES, strict=True):
            for method, own in methods.items():
                label = method_label(own[0]["kind"], method)
                _draw_line(axes, _of_sweep(own, sweep), "l2", measure, label=label, **METHOD_STYLES[method])
            shown = _of_sweep(points, sweep)
            _draw_baseline(axes, shown, measure)
            _error_axis(axes, shown, "l2")
            _samples_axis(axes, shown, measure)
            axes.set_title(sweep_label(sweep), fontsize="medium")
            tidy(axes)
    conclude(figure, title)
    legend_below(figure, len(methods) + 1)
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
