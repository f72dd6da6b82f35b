"""What all figures share. They use matplotlib's objects and not pyplot, which keeps global state."""

import io
from pathlib import Path

from matplotlib.figure import Figure

from torch_gaussadv.common.files import StrPath, write_atomically

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#7F6A00", "#5D3A9B")


def render(figure: Figure, kind: str = "png") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=110)
    return buffer.getvalue()


def save_figure(figure: Figure, path: StrPath) -> None:
    write_atomically(path, render(figure, Path(path).suffix.lstrip(".") or "png"))


def legend_below(figure: Figure, columns: int) -> None:
    entries = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns, frameon=False)
