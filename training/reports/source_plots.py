"""The figures of a comparison of sources. Each has one panel, so that it can be read on a narrow screen."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from ..evaluation.conclusions import goal, headline, who_saves
from ..evaluation.savings import POOLED
from ..evaluation.sweep_conclusions import method_label
from .figures import (
    COLOURS,
    MARKERS,
    METHOD_STYLES,
    conclude,
    legend_below,
    plain,
    plain_log_ticks,
    rows_axis,
    tidy,
    wrapped,
)

# In inches.
_WIDTH = 7.0
_LEAST_AXES_WIDTH = 4.5
_LINE_HEIGHT = 0.27
_FRAME_HEIGHT = 2.0
_CURVES_HEIGHT = 4.4
# Losses are on a linear axis up to this many nats above the least, and on a logarithmic one from there.
_LINEAR_NATS = 1
# Errors that span less than this factor get a linear axis.
_WIDE_RANGE = 10


def _style(source: dict[str, Any], position: int) -> dict[str, Any]:
    if source["name"] == POOLED:
        return {"color": "#666666", "marker": "X"}
    return {"color": COLOURS[position % len(COLOURS)], "marker": MARKERS[position % len(MARKERS)]}


def sources_figure(results: dict[str, Any], score: str | None = None) -> Figure:
    """The rows that each source needs by a ``score``, from the most accurate advice down.

    ``results`` is what ``Comparison.to_json`` or ``load_study`` returns. Each source has a line, so no names collide.
    """
    score = score or results["score"]
    sources = sorted(enumerate(results["sources"]), key=lambda pair: pair[1]["advice_error"][0] or 0)
    figure = Figure((_WIDTH, _FRAME_HEIGHT + _LINE_HEIGHT * len(sources)), layout="constrained")
    conclude(figure, who_saves(results, score, plain))
    first = results["sources"][0]["scores"][score]
    if first.get("reason"):
        figure.text(0.5, 0.5, wrapped(plain(first["reason"], None), _WIDTH), ha="center", va="center")
        return figure
    axes = figure.subplots()
    most = results["sizes"][-1]
    for line, (position, source) in enumerate(sources):
        needed = source["scores"][score]["rows_needed"]
        value, low, high = (most if x is None else x for x in needed)
        colour = _style(source, position)["color"]
        axes.hlines(line, low, high, color=colour)
        if needed[0] is not None:
            axes.plot(value, line, "o", color=colour, markersize=7, clip_on=False)
        if needed[2] is None:
            axes.plot(most, line, ">", color=colour, markersize=7, clip_on=False)
    axes.axvline(first["reference_rows"], color="black", linestyle="--", linewidth=1, label="without advice")
    if any(None in source["scores"][score]["rows_needed"] for _, source in sources):
        axes.plot([], [], ">", color="grey", label="past the most rows tried")
    axes.set_yticks(range(len(sources)), [plain(source["name"]) for _, source in sources])
    axes.set(ylim=(len(sources) - 0.5, -0.5), xlim=(0, 1.04 * axes.dataLim.xmax))
    axes.set_xlabel(wrapped(f"rows needed {goal(results, score).lower()}, with 95% intervals", _LEAST_AXES_WIDTH))
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5], integer=True))
    errors = axes.secondary_yaxis("right")
    errors.set_yticks(range(len(sources)), [f"{source['advice_error'][0] or 0:.2f}" for _, source in sources])
    errors.set_ylabel("advice's error\n(standard\ndeviations)")
    tidy(axes)
    legend_below(figure, 2)
    return figure


def rows_by_method_figure(methods: dict[str, dict[str, Any]], score: str) -> Figure:
    """The rows needed against the advice's error. Each method's comparison is a curve, and each source a point."""
    first = next(iter(methods.values()))
    most = first["sizes"][-1]
    figure = Figure((_WIDTH, _CURVES_HEIGHT), layout="constrained")
    axes = figure.subplots()
    for method, results in methods.items():
        style = METHOD_STYLES[method]
        sources = sorted(results["sources"], key=lambda source: source["advice_error"][0] or 0)
        errors = np.array([source["advice_error"][0] or 0 for source in sources])
        needed = np.array([source["scores"][score]["rows_needed"] for source in sources], dtype=float)
        value, low, high = np.nan_to_num(needed, nan=most).T
        axes.vlines(errors, low, high, color=style["color"], linewidth=1, alpha=0.6)
        axes.plot(errors, value, label=method_label("joint", method), clip_on=False, **style)
        if (is_beyond := np.isnan(needed[:, 0])).any():
            axes.plot(errors[is_beyond], value[is_beyond], "k^", markersize=9, label="past the most rows tried")
    reference = first["sources"][0]["scores"][score]["reference_rows"]
    axes.axhline(reference, color="black", linestyle="--", linewidth=1, label="without advice")
    axes.set(
        xlabel="each source's error (standard deviations)", ylabel="rows needed", ylim=(0, 1.05 * axes.dataLim.ymax)
    )
    tidy(axes)
    conclude(figure, goal(first, score))
    legend_below(figure, 3)
    return figure


def _curves(results: dict[str, Any], score: str) -> np.ndarray:
    """The error at each size: a row for each source, and the last without advice. NaN where it is not defined."""
    curves = [source["scores"][score]["curves"] for source in results["sources"]]
    errors = np.array([*(x["advised"] for x in curves), curves[0]["advice_free"]], dtype=float)[..., 0]
    # Results of version 1 do not say where the estimate without advice is singular.
    too_few = np.array(results["sizes"]) <= (0 if score == "mean" else 2)
    errors[-1, np.array(curves[0].get("singular", too_few))] = np.nan
    return np.sqrt(errors.clip(0)) if score == "mean" else errors - np.nanmin(errors)


def errors_figure(results: dict[str, Any], score: str) -> Figure:
    """Each source's held-out error against the rows that it gets. The arguments are ``sources_figure``'s."""
    sources, sizes = results["sources"], results["sizes"]
    figure = Figure((_WIDTH, _CURVES_HEIGHT + _LINE_HEIGHT * math.ceil(len(sources) / 2)), layout="constrained")
    axes = figure.subplots()
    errors = _curves(results, score)
    lines = [axes.plot(sizes, errors[i], markersize=4, **_style(source, i))[0] for i, source in enumerate(sources)]
    names = [plain(source["name"]) for source in sources]
    if np.isfinite(errors[-1]).any():
        lines += axes.plot(sizes, errors[-1], "--.", color="black")
        names.append("without advice")
    if score == "mean" and 0 < _WIDE_RANGE * np.nanmin(errors) < np.nanmax(errors):
        axes.set_yscale("log")
        plain_log_ticks(axes.yaxis)
    elif np.nanmax(errors) > _WIDE_RANGE * _LINEAR_NATS:
        axes.set_yscale("symlog", linthresh=_LINEAR_NATS)
        axes.set_ylim(bottom=-_LINEAR_NATS / 20)
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.6g}"))
    name = (
        "error of the mean (standard deviations)" if score == "mean" else "log-likelihood behind the best (nats a row)"
    )
    axes.set(xlabel="rows from the new group", ylabel=name)
    rows_axis(axes, sizes)
    tidy(axes)
    conclude(figure, headline(results, score, plain))
    # Given outright, since matplotlib would skip a name that starts with an underscore.
    figure.legend(lines, names, loc="outside lower center", ncols=2, frameon=False)
    return figure
