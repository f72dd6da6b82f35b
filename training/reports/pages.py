"""A study's or a comparison's results as CSV, plots and one self-contained page."""

import base64
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from torch_gaussadv.common.files import StrPath, write_atomically

from ..evaluation import conclusions
from ..evaluation.noise import NOT_COMPARED, format_interval
from ..evaluation.savings import POOLED
from ..evaluation.sweep_conclusions import describe_sweeps
from .figures import render
from .plots import TITLES, panel_figure, quality_figure
from .source_plots import errors_figure, sources_figure
from .spreadsheets import write_csv

_INTERVALS = ("l1_error", "l2_error", "needed", "certified", "advice_free_needed")
_PLAIN = ("kind", "sweep", "level", "advice_free_certified", "paper_lower_shape", "paper_upper_shape")
_SOURCE_INTERVALS = ("advice_error", "corrected_error", "rows_needed", "share_saved", "rows_gained_on_pooled")
_ENDS = ("", "_low", "_high")


def _embedded(figure: Figure) -> str:
    return base64.b64encode(render(figure)).decode()


def _write_page(out: Path, template: str, **content: Any) -> None:
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__), autoescape=True)
    environment.filters["interval"] = format_interval
    environment.filters["saving"] = conclusions.describe_saving
    write_atomically(out / "report.html", environment.get_template(template).render(**content))


def _findings(source: dict[str, Any]) -> list[object]:
    """Results of version 1 have none of these."""
    refused = [f"{score} {NOT_COMPARED}: {x['reason']}" for score, x in source["scores"].items() if x.get("reason")]
    gained = source.get("error_gained_on_pooled", [None] * len(_ENDS))
    return [*gained, source.get("verdict"), "; ".join(source.get("ahead_of", [])), "; ".join(refused)]


def _score_section(results: dict[str, Any], score: str) -> dict[str, Any]:
    figures = conclusions.ranked(results, score)
    is_compared = not figures[POOLED].get("reason")
    drawn = [sources_figure, errors_figure] if is_compared else [errors_figure]
    return {
        "goal": conclusions.goal(results, score),
        "figures": figures,
        "is_compared": is_compared,
        "against_pooled": {x: conclusions.against_pooled(x, figures, score) for x in figures if x != POOLED},
        "remarks": conclusions.remarks(results, score),
        "images": [_embedded(draw(results, score)) for draw in drawn],
    }


def _write_comparison(results: dict[str, Any], out: Path) -> None:
    header = ["name", "score", "reference_rows", *(name + end for name in _SOURCE_INTERVALS for end in _ENDS)]
    header += [*(f"error_gained_on_pooled{end}" for end in _ENDS), "verdict", "ahead_of", "note"]
    rows = (
        [
            source["name"],
            results["score"],
            source["reference_rows"],
            *(x for name in _SOURCE_INTERVALS for x in source[name]),
            *_findings(source),
        ]
        for source in results["sources"]
    )
    write_csv(out / "results.csv", [header, *rows])
    write_atomically(out / "rows_needed.png", render(sources_figure(results)))
    sections = [_score_section(results, score) for score in conclusions.leading_first(results)]
    _write_page(out, "comparison.html", **results, sections=sections, caveats=conclusions.caveats(results))


def _write_sweeps(results: dict[str, Any], out: Path) -> None:
    config = results["config"]
    points = results["points"]
    sections = []
    header = [*_PLAIN, *(name + suffix for name in _INTERVALS for suffix in _ENDS)]
    rows = ([*(point[name] for name in _PLAIN), *(x for name in _INTERVALS for x in point[name])] for point in points)
    write_csv(out / "results.csv", [header, *rows])
    for kind in config["kinds"]:
        chosen = [point for point in points if point["kind"] == kind]
        dim = config["mean_dim" if kind == "mean" else "covariance_dim"]
        title = f"{TITLES[kind]} in {dim:,} dimensions, to a total variation of {config['epsilon']}"
        write_atomically(out / f"{kind}.png", render(quality_figure(chosen, title)))
        write_atomically(out / f"{kind}_l2.png", render(quality_figure(chosen, title, ["l2"])))
        subject = f"{TITLES[kind]} in {dim:,} dimensions, certified to a total variation of {config['epsilon']}"
        write_atomically(out / f"{kind}_certified.png", render(panel_figure(chosen, "l2", "certified", subject)))
        images = [_embedded(panel_figure(chosen, "l2", "needed")), _embedded(panel_figure(chosen, "l1", "certified"))]
        sections.append({"title": title, "images": images, "points": chosen, "conclusions": describe_sweeps(chosen)})
    _write_page(out, "report.html", config=config, sections=sections)


def write_report(results: dict[str, Any], out: StrPath) -> None:
    """Write results.csv, report.html and the plots from what ``run_study`` or ``load_study`` returned."""
    write = _write_comparison if "sources" in results else _write_sweeps
    write(results, Path(out))
