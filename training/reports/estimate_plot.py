"""The figure of one estimate."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torch_gaussadv.advice import Advice
from torch_gaussadv.estimate import Estimate
from torch_gaussadv.gaussians.gaussian import Gaussian

from ..evaluation.assessment import correlations
from .figures import COLOURS, legend_below

_MOST_COLUMNS = 96
_MOST_LABELS = 32
_LABEL_LENGTH = 24


def _label(set_ticks: Callable[..., object], names: Sequence[str], rotation: int) -> None:
    step = -(-len(names) // _MOST_LABELS)
    labels = [name[:_LABEL_LENGTH] for name in names[::step]]
    set_ticks(np.arange(len(names))[::step], labels, rotation=rotation, parse_math=False, fontsize="small")


def _draw_correlations(figure: Figure, axes: Axes, names: Sequence[str], matrix: Tensor) -> None:
    image = axes.imshow(correlations(matrix), cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
    figure.colorbar(image, ax=axes, shrink=0.6)
    axes.set_title("Estimated correlations")
    _label(axes.set_xticks, names, 90)
    _label(axes.set_yticks, names, 0)


def estimate_figure(
    columns: Sequence[str], rows: Tensor, advice: Advice, estimate: Estimate, level: float = 0.9
) -> Figure:
    """Means with their intervals, spreads and correlations. ``rows`` may have NaN.

    Means and spreads are in the advice's units, so that columns of any unit share an axis.
    """
    shown = list(range(0, len(columns), -(-len(columns) // _MOST_COLUMNS)))
    names = [columns[i] for i in shown]
    advised = Gaussian.of(advice)
    scale = advised.covariance.variance.sqrt()

    def offsets(values: Tensor) -> np.ndarray:
        return ((values - advised.mean) / scale)[shown].numpy()

    figure = Figure((13, 6.5), layout="constrained")
    axes = figure.subplot_mosaic([["mean", "pairs"], ["spread", "pairs"]], height_ratios=(3, 2), width_ratios=(5, 4))
    x = np.arange(len(shown))
    own_mean = rows.nanmean(0)
    own_deviation = ((rows - own_mean).square().nansum(0) / (rows.isfinite().sum(0) - 1).clamp_min(0)).sqrt()
    top = axes["mean"]
    top.axhline(0, color=COLOURS[1], label="advice")
    low, high = map(offsets, estimate.interval(level))
    known = np.isfinite(low) & np.isfinite(high)
    top.vlines(x[known], low[known], high[known], color=COLOURS[0], label=f"{100 * level:g}% interval")
    top.plot(x, offsets(estimate.mean), "o", color=COLOURS[0], markersize=5, label="estimate")
    top.plot(x, offsets(own_mean), "x", color="black", markersize=5, label="data alone")
    top.set(ylabel="mean, in advised standard\ndeviations from the advice", title="Means and spreads")
    bottom = axes["spread"]
    bottom.sharex(top)
    top.tick_params(labelbottom=False)
    bottom.axhline(1, color=COLOURS[1])
    bottom.plot(x, (estimate.variance.sqrt() / scale)[shown], "o", color=COLOURS[0], markersize=5)
    bottom.plot(x, (own_deviation / scale)[shown], "x", color="black", markersize=5)
    bottom.set(ylabel="standard deviation\nover the advised one")
    _label(bottom.set_xticks, names, 90)
    _draw_correlations(figure, axes["pairs"], names, estimate.gaussian.covariance.select(shown).dense())
    part = f"; {len(shown)} of {len(columns):,} columns, evenly spaced" if len(shown) < len(columns) else ""
    figure.suptitle(f"Estimate from {len(rows):,} row(s){part}")
    legend_below(figure, 4)
    return figure
