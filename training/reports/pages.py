"""A study's results as CSV, plots and one self-contained page."""

import base64
import importlib.resources
from pathlib import Path
from typing import Any

import jinja2

from torch_gaussadv.common.files import StrPath, write_atomically

from ..evaluation.curves import format_interval
from .figures import render
from .plots import TITLES, quality_figure
from .spreadsheets import write_csv

_INTERVALS = ("l1_error", "l2_error", "needed", "certified", "advice_free_needed")
_PLAIN = ("kind", "sweep", "level", "advice_free_certified", "paper_lower_shape", "paper_upper_shape")


def write_report(results: dict[str, Any], out: StrPath) -> None:
    """Write results.csv, report.html and two plots for each kind from what ``run_study`` or ``load_study`` returned."""
    out = Path(out)
    config = results["config"]
    points = results["points"]
    sections = []
    header = [*_PLAIN, *(name + suffix for name in _INTERVALS for suffix in ("", "_low", "_high"))]
    rows = ([*(point[name] for name in _PLAIN), *(x for name in _INTERVALS for x in point[name])] for point in points)
    write_csv(out / "results.csv", [header, *rows])
    for kind in config["kinds"]:
        chosen = [point for point in points if point["kind"] == kind]
        title = (
            f"{TITLES[kind]}, d = {config['mean_dim' if kind == 'mean' else 'covariance_dim']}, ε = {config['epsilon']}"
        )
        image = render(quality_figure(chosen, title))
        write_atomically(out / f"{kind}.png", image)
        write_atomically(out / f"{kind}_l2.png", render(quality_figure(chosen, title, ["l2"])))
        sections.append({"title": title, "image": base64.b64encode(image).decode(), "points": chosen})
    environment = jinja2.Environment(autoescape=True)
    environment.filters["interval"] = format_interval
    template = (importlib.resources.files(__package__) / "templates/report.html").read_text("utf-8")
    write_atomically(out / "report.html", environment.from_string(template).render(config=config, sections=sections))
