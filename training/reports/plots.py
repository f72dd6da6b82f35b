"""The figures of studies and curves."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from ..evaluation.curves import Curves
from ..evaluation.noise import UNKNOWN
from ..evaluation.sweep_conclusions import sweep_label
from ..tasks.corruption import CORRUPTIONS
from .figures import COLOURS, label_points, legend_below, plain, rows_axis

# Each sweep keeps its colour in every plot.
_SWEEPS = ("train_size", "checkpoint", "capacity", "shift", *CORRUPTIONS)
# Exact advice has no place on a logarithmic axis, so it sits at this left edge.
_LEAST_ERROR = 1e-3
TITLES = {"mean": "Mean", "covariance": "Covariance", "joint": "Mean and covariance"}
_MEASURES = {
    "needed": "samples needed to reach the target error",
    "certified": "samples needed to prove the target error",
}
_NORMS = {"l1": "advice's error: sum of absolute errors (ℓ1)", "l2": "advice's error: distance from the truth (ℓ2)"}


def _band(intervals: Sequence[Sequence[float | None]]) -> np.ndarray:
    return np.array(intervals, dtype=float).T


def _log_axes(axes: Axes, y: bool = True) -> None:
    axes.set(xscale="log", yscale="log" if y else "linear")
    for axis in (axes.xaxis, axes.yaxis)[: 1 + y]:
        low, high = axis.get_view_interval()
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
        axis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def quality_panel(axes: Axes, points: Sequence[dict[str, Any]], norm: str, measure: str) -> None:
    """``measure`` against the advice's error in ``norm``, one line for each sweep."""
    for sweep in dict.fromkeys(point["sweep"] for point in points):
        chosen = sorted(
            (point for point in points if point["sweep"] == sweep), key=lambda point: point[f"{norm}_error"][0]
        )
        x, y = (_band([point[name] for point in chosen]) for name in (f"{norm}_error", measure))
        index = _SWEEPS.index(sweep)
        corrupted = sweep in CORRUPTIONS
        style: dict[str, Any] = {
            "color": COLOURS[index],
            "marker": "osD^"[index % 4],
            "markersize": 4.5,
            "linewidth": 1.2,
        }
        axes.errorbar(
            x[0].clip(_LEAST_ERROR),
            y[0],
            np.abs(y[1:] - y[0]),
            label=sweep_label(sweep),
            mfc="white" if corrupted else None,
            **style,
        )
    free = (
        points[0]["advice_free_certified"]
        if measure == "certified"
        else np.nanmedian(_band([p["advice_free_needed"] for p in points])[0])
    )
    axes.axhline(free, color="black", linestyle="--", linewidth=1, label="without advice")
    if norm == "l1" and measure == "certified":
        ordered = sorted(points, key=lambda point: point["l1_error"][0])
        errors = [max(point["l1_error"][0], _LEAST_ERROR) for point in ordered]
        for bound, dashes in (("upper", "-."), ("lower", ":")):
            shape = [point[f"paper_{bound}_shape"] for point in ordered]
            axes.plot(
                errors,
                shape,
                color="grey",
                linestyle=dashes,
                linewidth=1.2,
                label=f"shape of the paper's {bound} bound",
            )
    axes.set(xlabel=_NORMS[norm], ylabel=_MEASURES[measure])
    _log_axes(axes, y=False)
    if measure == "needed":
        # Logarithmic, with a place for advice that needs no samples.
        axes.set_yscale("symlog", linthresh=1, linscale=0.4)
    axes.set_ylim(-0.3 if measure == "needed" else 0, axes.get_ylim()[1] * (2 if measure == "needed" else 1.05))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def _label_levels(axes: Axes, points: Sequence[dict[str, Any]], norm: str, measure: str) -> None:
    labels = [
        (max(x[f"{norm}_error"][0], _LEAST_ERROR), x[measure][0], f"{x['level']:g}", COLOURS[_SWEEPS.index(x["sweep"])])
        for x in points
        if x[measure][0] is not None
    ]
    label_points(axes, labels, 8)


def panel_figure(points: Sequence[dict[str, Any]], norm: str, measure: str) -> Figure:
    """One panel of ``quality_figure``, which a narrow screen can show."""
    figure = Figure((6, 5.2), layout="constrained")
    axes = figure.subplots()
    quality_panel(axes, points, norm, measure)
    legend_below(figure, 2)
    _label_levels(axes, points, norm, measure)
    return figure


def quality_figure(points: Sequence[dict[str, Any]], title: str, norms: Sequence[str] = ("l1", "l2")) -> Figure:
    """Both sample counts of one kind of problem against the advice's error."""
    figure = Figure((10, 1 + 3.6 * len(norms)), layout="constrained")
    for row, norm in zip(figure.subplots(len(norms), 2, squeeze=False), norms, strict=True):
        for axes, measure in zip(row, _MEASURES, strict=True):
            quality_panel(axes, points, norm, measure)
    figure.suptitle(title)
    legend_below(figure, 4)
    for axes, (norm, measure) in zip(figure.axes, itertools.product(norms, _MEASURES), strict=True):
        _label_levels(axes, points, norm, measure)
    return figure


def curves_figure(curves: dict[str, Curves], title: str, target: float | None = None) -> Figure:
    """Error against n with 95% bands. The advice-free curve is that of the first entry."""
    first = next(iter(curves.values()))
    known = first.metric == "total variation"
    figure = Figure((8 if known else 11, 5), layout="constrained")
    axes, *closer = figure.subplots(1, 1 if known else 2, squeeze=False)[0]
    lines = [(plain(label), x.error(), COLOURS[i % len(COLOURS)], "-") for i, (label, x) in enumerate(curves.items())]
    free = [UNKNOWN if flag else x for x, flag in zip(first.error(False), first.singular, strict=True)]
    lines.append(("without advice", free, "black", "--"))
    for label, intervals, colour, style in lines:
        value, low, high = _band(intervals)
        axes.plot(first.sizes, value, style, color=colour, label=label)
        axes.fill_between(first.sizes, low, high, color=colour, alpha=0.15, linewidth=0)
    if target is not None:
        axes.axhline(target, color="grey", linestyle=":", label=f"ε = {target}")
    # Beside the baseline's losses, the differences between advices would not show.
    for zoom in closer:
        for _, intervals, colour, _ in lines[:-1]:
            zoom.plot(first.sizes, _band(intervals)[0], color=colour, marker="o", markersize=4)
        zoom.set(title="the same, enlarged", xlabel="samples")
        _log_axes(zoom, y=False)
        rows_axis(zoom, first.sizes.tolist())
    figure.suptitle(title)
    axes.set(
        xlabel="samples",
        ylabel="distance from the truth (total variation)" if known else "loss on a new row (nats; lower is better)",
    )
    _log_axes(axes, y=known)
    if not known:
        rows_axis(axes, first.sizes.tolist())
    else:
        axes.set_xlim(left=1)
    legend_below(figure, 3)
    return figure
