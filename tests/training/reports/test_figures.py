"""Figures as they are drawn: no text collides or is cut off, and every point is inside its axes."""

import copy
import itertools

import numpy as np
import pytest
from helpers import ROOT
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

from torch_gaussadv.analysis.plot import Shown, estimate_figure
from torch_gaussadv.training import load_study
from torch_gaussadv.training.reports.plots import panel_figure, quality_figure
from torch_gaussadv.training.reports.source_plots import errors_figure, sources_figure
from torch_gaussadv.training.study.config import DEFAULT_LEVELS


@pytest.fixture
def faults(monkeypatch):
    drawn, draw = [], Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text():
            drawn.append(text)

    def find(figure):
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        # The layout is settled now, so a second drawing has only the texts that are shown.
        figure.set_layout_engine("none")
        drawn.clear()
        canvas.draw()
        boxes = [(text.get_text(), text.get_window_extent().padded(-1)) for text in drawn]
        found = [f"{a} meets {b}" for (a, x), (b, y) in itertools.combinations(boxes, 2) if x.overlaps(y)]
        found += [
            f"{a} is cut off" for a, x in boxes if not (figure.bbox.contains(*x.min) and figure.bbox.contains(*x.max))
        ]
        for axes in figure.axes:
            found += [f"{a} covers the data" for a, x in boxes if x.overlaps(axes.bbox)]
            for line in axes.lines:
                points = line.get_transform().transform(line.get_xydata())
                if not all(axes.bbox.padded(1).contains(*x) for x in points[np.isfinite(points).all(1)]):
                    found.append(f"{line.get_label()} leaves the axes")
        return found

    monkeypatch.setattr(Text, "draw", record)
    return find


def test_each_fault_is_found(faults):
    figure = Figure()
    axes = figure.subplots()
    axes.plot([0, 1], [0, 5], label="line")
    axes.set_ylim(0, 1)
    for place, text in ((0.5, "one"), (0.5, "two"), (0.99, "three")):
        figure.text(place, 0.5, text)
    assert {"one meets two", "one covers the data", "three is cut off", "line leaves the axes"} <= set(faults(figure))


@pytest.mark.parametrize("count", [0, 1, 16])
def test_sources_that_coincide_stay_readable(count, faults):
    results = load_study(ROOT / "tests/fixtures/study-v2.json")
    pooled = results["sources"][-1]
    own = [copy.deepcopy(pooled) | {"name": f"_A Model With a Very Long Name, $Version$ {i}"} for i in range(count)]
    for source in own[:1]:
        source["scores"]["mean"]["rows_needed"] = [0, 0, 2]
        source["scores"]["likelihood"]["rows_needed"] = [None, 4, None]
        source["scores"]["likelihood"]["curves"]["advised"][0] = [1e4] * 3
    results["sources"] = [*own, pooled]
    for draw, score in itertools.product((sources_figure, errors_figure), ("mean", "likelihood")):
        assert not faults(draw(results, score))
    if own:
        assert "$ 0”, 0.0 [0.0, 2.0] rows do the work of" in errors_figure(results, "mean").get_suptitle()


@pytest.mark.parametrize(("n_sweeps", "errors"), [(1, [0.3]), (2, [0, 0.002, 40]), (8, [0.05, 0.06, 1.5])])
def test_sweeps_stay_readable(n_sweeps, errors, faults):
    shared = {"kind": "joint", "advice_free_needed": [20_000] * 3, "advice_free_certified": 21_000}
    shared |= {"paper_lower_shape": 10, "paper_upper_shape": 21_000, "certified": [21_500, 21_400, 21_600]}
    points = [
        shared | {"sweep": sweep, "l1_error": [30 * x] * 3, "l2_error": [x] * 3, "needed": [x, 0, None]}
        for sweep, x in itertools.product(list(DEFAULT_LEVELS)[:n_sweeps], errors)
    ]
    assert not faults(quality_figure(points, "a title")) + faults(panel_figure(points, "l1", "certified", "a title"))


@pytest.mark.parametrize(("n_groups", "dim", "size"), [(1, 1, 1e-5), (45, 2, 1e5), (3, 30, -1e5)])
def test_estimates_stay_readable(n_groups, dim, size, faults):
    mean = size * (1 + np.random.default_rng(0).random((n_groups, dim)))
    columns, groups = ([f"a name that is rather too long, number {i}" for i in range(n)] for n in (dim, n_groups))
    shown = Shown(
        columns, groups, mean, mean - abs(size), mean + abs(size), 1.1 * mean, ["none"] * dim, ["helps"] * dim
    )
    assert not faults(
        estimate_figure(shown, 0.9, "by site", "The advice clearly helps in 1 and hurts in 1 of 2 column(s)")
    )
