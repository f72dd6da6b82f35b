"""The cells that a screen needs, and the labels that a judge saves: python benchmarks/rows_needed.py --help

It runs ``gaussadv study`` on both tables, and leaves the reports in --out. The screen's counts are normalised by depth
and logged, and its control cells are left out. A guide's advice is the mean of the other guides for the same gene.

That advice is made twice. From all cells, it has seen the other guides' drawn and scored ones, which flatters it. So
the screen is also cut in two: one half of each guide's cells advises, and the other is studied.
"""

import argparse
import contextlib
import io
from pathlib import Path

import numpy as np
import pandas as pd
from common import hardware, print_table

from torch_gaussadv.analysis.cli import main
from torch_gaussadv.training import load_study
from torch_gaussadv.training.evaluation import all_groups

GUIDES = ["target", "guide"]


def other_guides(cells: pd.DataFrame) -> pd.DataFrame:
    """A gene's only guide gets the mean of all cells."""
    sums, counts = cells.groupby(GUIDES).sum(), cells.groupby(GUIDES).size()
    others = counts.groupby("target").transform("sum") - counts
    means = (sums.groupby("target").transform("sum") - sums).div(others.where(others > 0), axis=0)
    return means.fillna(sums.sum() / counts.sum())


def study(title: str, table: Path | str, out: Path, *flags: str) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        if status := main(["study", str(table), "--out", str(out), *flags]):
            raise SystemExit(status)
    results = load_study(out / "results.json")["all_groups"]
    rows, reference = all_groups.noun(results), results["reference_rows"]
    print_table(f"{title}: the {rows} a group that match {reference} without advice", *all_groups.table(results))
    errors = (
        [x["name"], x["estimate"], *(e[0] for e in x["errors"])] for x in results["entries"] if not x["is_altered"]
    )
    print_table("Squared error, in a row's variance", ["advice", "estimate", *map(str, results["sizes"])], errors)
    print("", *(f"- {line.strip()}" for line in results["conclusions"] + results["assumptions"][:2]), sep="\n")


def screen(path: str, out: Path) -> None:
    counts = pd.read_csv(path).query("target != 'non-targeting'").set_index(GUIDES)
    depth = counts.sum(axis=1).to_numpy()[:, None]
    cells = np.log1p(counts * np.median(depth) / depth).copy().reset_index().sample(frac=1, random_state=0)
    is_early = cells.groupby(GUIDES).cumcount() % 2 == 0
    for name, title, advising, studied in (
        ("screen", "The screen", cells, cells),
        ("halves", "Half of the screen, advised by the other half", cells[is_early], cells[~is_early]),
    ):
        (out / name).mkdir(parents=True, exist_ok=True)
        table, advice = out / name / "cells.csv", out / name / "other guides.csv"
        studied.to_csv(table, index=False, float_format="%.5g")
        other_guides(advising).to_csv(advice)
        flags = ["--question", "all-groups", "--reference", "20"]
        study(title, table, out / name, "--by", *GUIDES, "--advice", str(advice), *flags)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--screen", help="ECCITE-seq (Papalexi et al., 2021): target, guide, and each gene's count")
    parser.add_argument("--judged", help="UCI Adult with SureMap's Llama predictions: race, sex, age, rich and judge")
    parser.add_argument("--out", type=Path, default=Path("out/rows_needed"), help="run again to resume")
    arguments = parser.parse_args()
    print(hardware())
    if arguments.screen:
        screen(arguments.screen, arguments.out)
    if arguments.judged:
        flags = ["--by", "race", "sex", "age", "--predictions", "rich=judge"]
        study("The judge", arguments.judged, arguments.out / "judged", *flags)
