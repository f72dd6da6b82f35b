"""The figures of a comparison of sources. Each has one panel, so that it can be read on a narrow screen."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from ..evaluation import all_groups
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


_ESTIMATE_STYLES: dict[str, dict[str, Any]] = {
    all_groups.PLAIN: {"color": "#666666", "linestyle": ":"},
    all_groups.ALONE: {"color": COLOURS[2], "linestyle": "-."},
    all_groups.MODEL: {"color": COLOURS[0], "linewidth": 3.5},
    all_groups.NETWORK: {"color": COLOURS[1]},
}


def _quality_panel(axes: Axes, results: dict[str, Any], rated: list[dict[str, Any]]) -> None:
    rows, reference = all_groups.noun(results), results["reference_rows"]
    fewest, most = results["sizes"][0], results["sizes"][-1]
    for position, (estimate, style) in enumerate(_ESTIMATE_STYLES.items()):
        if own := [x for x in rated if x["estimate"] == estimate]:
            quality, needed = (np.array([x[key] for x in own], dtype=float) for key in ("correlation", "rows_needed"))
            value, low, high = np.nan_to_num(needed, nan=most).T
            is_rung, is_beyond = (
                np.array([x in all_groups.ladder(results, estimate) for x in own]),
                np.isnan(needed[:, 0]),
            )
            # The bars stand a little apart, so that none hides another.
            axes.vlines(quality + 0.006 * (position - 2), low, high, color=style["color"], linewidth=1, alpha=0.6)
            axes.plot(quality[is_rung], value[is_rung], label=estimate, **style)
            for marker, chosen in (("o", ~is_beyond), ("^", is_beyond)):
                axes.plot(quality[chosen], value[chosen], marker, color=style["color"], markersize=5)
    shuffled = [x for x in rated if x["estimate"] == all_groups.MODEL and x["shuffled"] == 1]
    if len(shuffled) == 2:
        # They have the same correlation.
        for entry, text, above in zip(shuffled, ("useless", "knows the columns' levels"), (3, -12), strict=True):
            point = entry["correlation"], entry["rows_needed"][0] or most
            axes.annotate(text, point, (6, above), textcoords="offset points", fontsize=8)
    given = {x["name"]: x["correlation"] for x in rated if not x["is_altered"]}
    axes.secondary_xaxis("top").set_xticks(list(given.values()), list(map(plain, given)))
    axes.axhline(reference, color="black", linestyle="--", linewidth=1, label="without advice")
    axes.axhspan(0, fewest, color="#EEEEEE", zorder=0, label="not tried")
    axes.set(xlabel="the advice's correlation with the truth", ylim=(0, 1.05 * axes.dataLim.ymax))
    axes.set_ylabel(f"{rows} a group that match\n{reference} without advice")
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5], integer=True))


def all_groups_figure(results: dict[str, Any]) -> Figure:
    """From a study's ``all_groups``: the rows needed against the advice's quality, and the error against the rows."""
    rated = [x for x in results["entries"] if x["correlation"] is not None]
    figure = Figure((_WIDTH, _CURVES_HEIGHT * (1.6 if rated else 1)), layout="constrained")
    *upper, axes = figure.subplots(1 + bool(rated), squeeze=False)[:, 0]
    for panel in upper:
        _quality_panel(panel, results, rated)
        tidy(panel)
    given = [x for x in results["entries"] if not x["is_altered"]]
    names = list(dict.fromkeys(x["name"] for x in given))
    for entry in given:
        style = _ESTIMATE_STYLES[entry["estimate"]] | {"marker": MARKERS[names.index(entry["name"]) % len(MARKERS)]}
        if not entry["source"] and entry["estimate"] == all_groups.MODEL:
            style |= {"color": "black", "linestyle": "--", "linewidth": 1.5}
        squares = np.array(entry["errors"], dtype=float)[:, 0]
        label = f"{entry['estimate']}: {plain(entry['name'])}"
        axes.plot(results["sizes"], np.sqrt(np.where(squares > 0, squares, np.nan)), markersize=4, label=label, **style)
    axes.set(xscale="log", ylabel="error of a mean\n(standard deviations)")
    axes.set_xticks(results["sizes"], list(map(str, results["sizes"])))
    axes.set_xticks([], minor=True)
    axes.set_xlabel(f"{all_groups.noun(results)} in every group")
    # All errors may be lost in the scored rows' noise.
    if np.isfinite(axes.dataLim.ymax):
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5, 7)))
    axes.yaxis.set(major_formatter=StrMethodFormatter("{x:,.6g}"), minor_formatter=NullFormatter())
    tidy(axes)
    for panel in (*upper, axes):
        panel.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)
    conclude(figure, all_groups.headline(results, plain))
    return figure
