"""What all figures share. They use matplotlib's objects and not pyplot, which keeps global state."""

import io
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from torch_gaussadv.common.files import StrPath, write_atomically

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#7F6A00", "#5D3A9B")
MARKERS = "osD^vP*"
_LABEL_CHARACTERS = 32
# Where a point's label may go, in points from it, in order of preference.
_LABEL_PLACES = tuple((x, y) for y, x in itertools.product((5, -12, 16, -23, 27, -34), (5, -5)))


def render(figure: Figure, kind: str = "png") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=110)
    return buffer.getvalue()


def save_figure(figure: Figure, path: StrPath) -> None:
    write_atomically(path, render(figure, Path(path).suffix.lstrip(".") or "png"))


def plain(name: str, most: int | None = _LABEL_CHARACTERS) -> str:
    """A user's text, shortened to ``most`` characters, and kept from being read as a formula."""
    name = " ".join(name.split())
    if most is not None and len(name) > most:
        name = name[: most // 2] + "…" + name[-most // 2 :]
    return name.replace("$", r"\$")


def rows_axis(axes: Axes, sizes: Sequence[float]) -> None:
    """A logarithmic horizontal axis that has a place for no rows."""
    axes.set_xscale("symlog", linthresh=1, linscale=0.3)
    axes.set_xticks(sizes, [f"{n:,.0f}" for n in sizes])
    axes.set_xticks([], minor=True)
    axes.set_xlim(sizes[0] - 0.1, 1.1 * sizes[-1])


def point_with_intervals(axes: Axes, x: np.ndarray, y: np.ndarray, *, interval_alpha: float = 1, **style: Any) -> None:
    """``x`` and ``y`` are each (value, low, high). ``style`` is the point's, and the intervals share its colour."""
    line = {"color": style["color"], "linewidth": 1, "alpha": interval_alpha}
    axes.plot(x[1:], [y[0], y[0]], **line)
    axes.plot([x[0], x[0]], y[1:], **line)
    axes.plot(x[0], y[0], markersize=8, **style)


def label_points(axes: Axes, labels: Sequence[tuple[float, float, str, str]], size: float) -> None:
    """Write each (x, y, text, colour) beside its point, where it covers least of the others. Call this last."""
    figure = axes.get_figure(root=True)
    if figure is None:
        return
    renderer = FigureCanvasAgg(figure).get_renderer()
    figure.draw_without_rendering()
    frame = axes.get_window_extent(renderer)
    taken: list = []
    for x, y, text, colour in labels:
        label = axes.annotate(text, (x, y), (0, 0), textcoords="offset points", fontsize=size, color=colour)
        label.set_in_layout(False)
        # If no place is free, the first one is taken after all.
        for place in (*_LABEL_PLACES, _LABEL_PLACES[0]):
            label.set(position=place, horizontalalignment="left" if place[0] > 0 else "right")
            box = label.get_window_extent(renderer)
            if frame.contains(*box.min) and frame.contains(*box.max) and not box.count_overlaps(taken):
                break
        taken.append(box)


def legend_below(figure: Figure, columns: int) -> None:
    entries = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns, frameon=False)
