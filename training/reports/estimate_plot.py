"""The figure of one estimate."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from torch_gaussadv.advice import Advice, advised_matrix

from .figures import COLOURS, legend_below


def estimate_figure(columns: Sequence[str], rows: Tensor, advice: Advice, estimate: Advice) -> Figure:
    """Advice, data and estimate for each column, in the advice's units, so that columns of any unit share an axis."""
    figure = Figure((min(max(7, 0.33 * len(columns) + 2), 16), 6.5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    x = np.arange(len(columns))
    scale = advised_matrix(advice).diagonal().sqrt()
    shown = rows[:: -(-len(rows) // 200)]
    top.plot(
        np.tile(x, len(shown)), ((shown - advice.mean) / scale).flatten(), ".", color="0.8", markersize=3, label="rows"
    )
    top.axhline(0, color=COLOURS[1], label="advice")
    bottom.axhline(1, color=COLOURS[1])
    for mean, deviation, style, colour, label in (
        (rows.mean(0), rows.std(0, correction=min(len(rows) - 1, 1)), "x", "black", "data alone"),
        (estimate.mean, advised_matrix(estimate).diagonal().sqrt(), "o", COLOURS[0], "estimate"),
    ):
        top.plot(x, (mean - advice.mean) / scale, style, color=colour, label=label)
        bottom.plot(x, deviation / scale, style, color=colour)
    top.set(
        ylabel="mean, in advised standard\ndeviations from the advice",
        title=f"Advice, data and estimate from {len(rows):,} rows",
    )
    bottom.set(ylabel="standard deviation\nover the advised one")
    step = -(-len(columns) // 48)
    bottom.set_xticks(x[::step], [name[:24] for name in columns[::step]], rotation=90, parse_math=False)
    legend_below(figure, 4)
    return figure
