"""The figures of a comparison of sources. Each has one panel, so that it can be read on a narrow screen."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..evaluation.noise import NOT_COMPARED
from ..evaluation.savings import POOLED
from .figures import COLOURS, MARKERS, label_points, plain, point_with_intervals, rows_axis

_SIZE = (6.0, 4.6)
_ERROR_NAMES = {
    "likelihood": "loss on a new row (nats; lower is better)",
    "mean": "error of the mean (standard deviations)",
}
# Losses are cut off this many times the advised curves' range above them, as few rows without advice do very badly.
_HEADROOM = 1.0


def _style(source: dict[str, Any], position: int) -> dict[str, Any]:
    if source["name"] == POOLED:
        return {"color": "#666666", "marker": "X"}
    return {"color": COLOURS[position % len(COLOURS)], "marker": MARKERS[position % len(MARKERS)]}


def _panel() -> tuple[Figure, Axes]:
    figure = Figure(_SIZE, layout="constrained")
    axes = figure.subplots()
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def sources_figure(results: dict[str, Any]) -> Figure:
    """Rows needed against the advice's error, one point for each source."""
    figure, axes = _panel()
    reference = results["reference_rows"]
    most = results["sizes"][-1]
    if results["sources"][0].get("reason"):
        axes.text(0.5, 0.5, f"The rows needed {NOT_COMPARED}.", horizontalalignment="center")
        axes.set_axis_off()
        return figure
    labels = []
    for position, source in enumerate(results["sources"]):
        x = np.array(source["advice_error"], dtype=float)
        y = np.nan_to_num(np.array(source["rows_needed"], dtype=float), nan=most)
        point_with_intervals(axes, x, y, interval_alpha=0.6, **_style(source, position))
        beyond = f" (over {most})" if source["rows_needed"][0] is None else ""
        labels.append((x[0], y[0], plain(source["name"]) + beyond, "black"))
    axes.axhline(reference, color="black", linestyle="--", linewidth=1, label=f"without advice: {reference} rows")
    axes.set(xlabel="error of the advised means (standard deviations)", ylabel="rows needed")
    axes.set_xlim(left=0)
    top = 1.1 * max(reference, axes.get_ylim()[1])
    axes.set_ylim(-0.03 * top, top)
    figure.legend(loc="outside lower center", frameon=False)
    label_points(axes, labels, 10)
    return figure


def errors_figure(results: dict[str, Any], score: str) -> Figure:
    """Each source's held-out error against the rows that it gets."""
    figure, axes = _panel()

    def values(source: dict[str, Any], name: str) -> np.ndarray:
        errors = np.array(source["scores"][score]["curves"][name], dtype=float)[:, 0]
        return np.sqrt(errors.clip(0)) if score == "mean" else errors

    sizes = results["sizes"]
    sources = results["sources"]
    advised = np.array([values(source, "advised") for source in sources])
    free = values(sources[0], "advice_free")
    lines = [axes.plot(sizes, advised[i], markersize=4, **_style(source, i))[0] for i, source in enumerate(sources)]
    # Results of version 1 do not say where the estimate without advice is singular.
    too_few = np.array(sizes) <= (0 if score == "mean" else 2)
    is_defined = ~np.array(sources[0]["scores"][score]["curves"].get("singular", too_few))
    lines += axes.plot(np.array(sizes)[is_defined], free[is_defined], "--", color="black")
    shown = np.append(advised[:, 1:], free[-1] if is_defined[-1] else advised[0, -1])
    spread = np.ptp(shown) or 1
    axes.set_ylim(0 if score == "mean" else shown.min() - spread / 10, shown.max() + _HEADROOM * spread)
    axes.set(xlabel="rows from the new group", ylabel=_ERROR_NAMES[score])
    rows_axis(axes, sizes)
    names = [*(plain(source["name"]) for source in sources), "without advice"]
    figure.legend(lines, names, loc="outside lower center", ncols=2, frameon=False)
    return figure
