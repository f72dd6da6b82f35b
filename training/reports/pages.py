"""A study's or a comparison's results as CSV, plots and one self-contained page."""

import base64
from itertools import chain
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from torch_gaussadv.common.files import StrPath, write_atomically
from torch_gaussadv.tables.spreadsheets import write_csv

from ..evaluation import all_groups, conclusions
from ..evaluation.noise import NOT_COMPARED, format_interval
from ..evaluation.savings import POOLED
from ..evaluation.sweep_conclusions import Point, by_method, describe_sweeps, naming_method
from .figures import render
from .plots import TITLES, methods_figure, panel_figure, quality_figure
from .source_plots import all_groups_figure, errors_figure, rows_by_method_figure, sources_figure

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


def _score_section(results: dict[str, Any], score: str, by: str) -> dict[str, Any]:
    figures = conclusions.ranked(results, score)
    is_compared = not figures[POOLED].get("reason")
    drawn = [sources_figure, errors_figure] if is_compared else [errors_figure]
    return {
        "goal": conclusions.goal(results, score) + by,
        "figures": figures,
        "is_compared": is_compared,
        "against_pooled": {x: conclusions.against_pooled(x, figures, score) for x in figures if x != POOLED},
        "remarks": conclusions.remarks(results, score),
        "images": [_embedded(draw(results, score)) for draw in drawn],
    }


def comparisons_by_method(results: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Of a study on a table. Its first method's figures stand at the top, as the blend's did before version 3."""
    return {own.get("method", "blend"): own for own in (results, *results.get("other_methods", ()))}


def _write_comparison(results: dict[str, Any], out: Path) -> dict[str, Any]:
    """Write its CSV and plots, and return its part of the page."""
    methods = comparisons_by_method(results)
    header = ["name", "score", "reference_rows", *(name + end for name in _SOURCE_INTERVALS for end in _ENDS)]
    header += [*(f"error_gained_on_pooled{end}" for end in _ENDS), "verdict", "ahead_of", "note", "method"]
    rows = (
        [
            source["name"],
            own["score"],
            source["reference_rows"],
            *(x for name in _SOURCE_INTERVALS for x in source[name]),
            *_findings(source),
            method,
        ]
        for method, own in methods.items()
        for source in own["sources"]
    )
    write_csv(out / "results.csv", [header, *rows])
    write_atomically(out / "rows_needed.png", render(sources_figure(results)))
    sections = []
    for score in conclusions.leading_first(results):
        parts = [_score_section(own, score, naming_method("joint", method, methods)) for method, own in methods.items()]
        if list(methods) != ["blend"] and parts[0]["is_compared"]:
            figure = rows_by_method_figure(methods, score)
            write_atomically(out / f"methods_{score}.png", render(figure))
            parts[0]["images"].insert(0, _embedded(figure))
        sections += parts
    return {"sections": sections, "caveats": conclusions.caveats(results), "new_group": conclusions.NEW_GROUP}


def _write_all_groups(results: dict[str, Any], out: Path, is_only: bool) -> dict[str, Any]:
    """Likewise. If it is the only part, its CSV is also that of the whole study."""
    fields = ["name", "estimate", "correlation", "against", "verdict"]
    figures = ["rows_needed", "plain_rows", *(f"squared_error_at_{n}" for n in results["sizes"])]
    header = [*fields, "reference_rows", *(name + end for name in figures for end in _ENDS)]
    rows = [
        [*map(x.get, fields), results["reference_rows"], *chain(x["rows_needed"], x["plain_rows"], *x["errors"])]
        for x in results["entries"]
    ]
    for name in ("all_groups.csv", "results.csv")[: 1 + is_only]:
        write_csv(out / name, [header, *rows])
    image = render(all_groups_figure(results))
    write_atomically(out / "all_groups.png", image)
    return {"all_groups_image": base64.b64encode(image).decode(), "all_groups_table": all_groups.table(results)}


def _write_table_study(results: dict[str, Any], out: Path) -> None:
    parts = _write_all_groups(results["all_groups"], out, "sources" not in results) if "all_groups" in results else {}
    parts |= _write_comparison(results, out) if "sources" in results else {}
    _write_page(out, "comparison.html", **results, **parts)


def _method_section(points: list[Point], subject: str, epsilon: float, stem: Path) -> dict[str, Any]:
    """Also write its plots, as files whose names start with ``stem``."""
    title = f"{subject}, to a total variation of {epsilon}"
    write_atomically(f"{stem}.png", render(quality_figure(points, title)))
    write_atomically(f"{stem}_l2.png", render(quality_figure(points, title, ["l2"])))
    certified = panel_figure(points, "l2", "certified", f"{subject}, certified to a total variation of {epsilon}")
    write_atomically(f"{stem}_certified.png", render(certified))
    images = [_embedded(panel_figure(points, "l2", "needed")), _embedded(panel_figure(points, "l1", "certified"))]
    return {"title": title, "images": images, "points": points, "conclusions": describe_sweeps(points)}


def _write_sweeps(results: dict[str, Any], out: Path) -> None:
    config = results["config"]
    header = [*_PLAIN, *(name + suffix for name in _INTERVALS for suffix in _ENDS), "method"]
    rows = (
        [*(point[name] for name in _PLAIN), *(x for name in _INTERVALS for x in point[name]), method]
        for kind in config["kinds"]
        for method, points in by_method(results["points"], kind).items()
        for point in points
    )
    write_csv(out / "results.csv", [header, *rows])
    asked = config.get("methods", ["blend"])
    overviews, sections = [], []
    for kind in config["kinds"]:
        methods = by_method(results["points"], kind)
        subject = f"{TITLES[kind]} in {config['mean_dim' if kind == 'mean' else 'covariance_dim']:,} dimensions"
        if asked != ["blend"]:
            figure = methods_figure(methods, f"{subject}, to a total variation of {config['epsilon']}")
            write_atomically(out / f"{kind}_methods.png", render(figure))
            overviews.append({"title": subject, "image": _embedded(figure)})
        for position, (method, points) in enumerate(methods.items()):
            own = subject + naming_method(kind, method, asked)
            stem = out / (f"{kind}_{method}" if position else kind)
            sections.append(_method_section(points, own, config["epsilon"], stem))
    _write_page(out, "report.html", config=config, overviews=overviews, sections=sections)


def write_report(results: dict[str, Any], out: StrPath) -> None:
    """Write report.html, the CSV and the plots from what ``run_study`` or ``load_study`` returned."""
    write = _write_table_study if results.keys() & {"sources", "all_groups"} else _write_sweeps
    write(results, Path(out))
