"""What all figures share. They use matplotlib's objects and not pyplot, which keeps global state."""

import io
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from torch_gaussadv.common.files import StrPath, write_atomically

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#7F6A00", "#5D3A9B")
MARKERS = "osD^vP*"
# Each method keeps its look in every plot.
METHOD_STYLES: dict[str, dict[str, Any]] = {
    method: {"color": colour, "marker": marker}
    for method, colour, marker in zip(("blend", "lasso", "sdp", "paper"), COLOURS, MARKERS, strict=False)
}
_LABEL_CHARACTERS = 32
# An inch holds at least this many characters of a title.
_TITLE_CHARACTERS = 10
# A logarithmic axis that spans less than this factor also has ticks at 2 and 5.
_FEW_DECADES = 300
_MOST_TICKS = 7


def render(figure: Figure, file_format: str = "png") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=file_format, dpi=110)
    return buffer.getvalue()


def save_figure(figure: Figure, path: StrPath) -> None:
    write_atomically(path, render(figure, Path(path).suffix.lstrip(".") or "png"))


def plain(name: str, most: int | None = _LABEL_CHARACTERS) -> str:
    """A user's text, shortened to ``most`` characters, and kept from being read as a formula."""
    name = " ".join(name.split())
    if most is not None and len(name) > most:
        name = name[: most // 2] + "…" + name[-most // 2 :]
    return name.replace("$", r"\$")


def wrapped(text: str, inches: float) -> str:
    return textwrap.fill(text, int(_TITLE_CHARACTERS * inches), break_on_hyphens=False)


def conclude(figure: Figure, conclusion: str) -> None:
    """Put what the reader is to conclude at the top."""
    figure.suptitle(conclusion, fontweight="bold", fontsize=11, wrap=True)


def tidy(axes: Axes) -> None:
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def plain_log_ticks(axis: Axis) -> None:
    """Ordinary numbers on a logarithmic axis, once its data are drawn."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < _FEW_DECADES * low else (1,), numticks=_MOST_TICKS))
    axis.set_major_formatter(StrMethodFormatter("{x:,.6g}"))
    axis.set_minor_formatter(NullFormatter())


def rows_axis(axes: Axes, sizes: Sequence[float]) -> None:
    """A logarithmic horizontal axis that has a place for no rows."""
    axes.set_xscale("symlog", linthresh=1, linscale=0.3)
    axes.set_xticks(sizes, [f"{n:,.0f}" for n in sizes])
    axes.set_xticks([], minor=True)
    axes.set_xlim(sizes[0] - 0.1, 1.1 * sizes[-1])


def legend_below(figure: Figure, columns: int) -> None:
    entries = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns, frameon=False)
