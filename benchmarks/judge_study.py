"""The labels that a judge saves: python benchmarks/judge_study.py JUDGED.csv

It runs ``gaussadv study`` on the census records, and leaves the report in --out. Its ``all_groups.png`` is the picture
in docs/study.md.
"""

import argparse
import contextlib
import io
from pathlib import Path

from common import hardware, print_table

from torch_gaussadv.analysis.cli import main
from torch_gaussadv.training import load_study
from torch_gaussadv.training.evaluation import all_groups

FLAGS = ("--by", "race", "sex", "age", "--predictions", "rich=judge")


def study(table: str, out: Path) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        if status := main(["study", table, "--out", str(out), *FLAGS]):
            raise SystemExit(status)
    results = load_study(out / "results.json")["all_groups"]
    print_table(f"The labels a group that match {results['reference_rows']} without advice", *all_groups.table(results))
    errors = (
        [x["name"], x["estimate"], *(e[0] for e in x["errors"])] for x in results["entries"] if not x["is_altered"]
    )
    print_table("Squared error, in a row's variance", ["advice", "estimate", *map(str, results["sizes"])], errors)
    print("", *(f"- {line.strip()}" for line in results["conclusions"] + results["assumptions"][:2]), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("judged", help="path of that table, described in docs/benchmarks.md")
    parser.add_argument("--out", type=Path, default=Path("out/judge_study"), help="run again to resume")
    arguments = parser.parse_args()
    print(hardware())
    study(arguments.judged, arguments.out)
