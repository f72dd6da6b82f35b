"""Contrasts, row predictions and marginal means on real tables: python benchmarks/screens_and_judges.py --help

A few rows of each group are drawn, and the other rows stand in for the truth.

Screen. Every guide, control or not, has the same number of cells, and is set against one non-targeting guide or all of
them. We call a gene whose false sign is at most 5%. The peer is Welch's t test with Benjamini–Hochberg at 5%. It takes
a gene without any count in a guide for one without noise, so it is also run without those. A call has the "other sign"
if the remaining cells' difference has. Sham groups are control cells, dealt at random to guides and targets, either
alone or beside the real guides.

Judge. Every row has a prediction, and a few have the truth. Errors are squared, over the plain mean's, with the noise
of the other rows taken out. PPI++ is ppi-python's, in each group. The mixed model corrects each labelled row by the
common slope within groups, and then is that of designs.py with the mean prediction as its advice. Intervals are at 90%
and are widened by the other rows' noise; their width is over that of the plain mean's z interval.
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import print_table
from designs import GUIDES, Z_90, Task, drawn, simple_rules
from scipy import stats

from torch_gaussadv import estimate_groups

CONTROL = "non-targeting"
PEOPLE = ["race", "sex", "age"]
SHAM_GUIDES, SHAM_GUIDES_A_TARGET = 40, 4


def welch_calls(few: pd.DataFrame, controls: list[str], skip_constant: bool = False) -> pd.DataFrame:
    """The sign of each call, and 0 for none."""
    control, guides = few[few.guide.isin(controls)].drop(columns=GUIDES), few[~few.guide.isin(controls)].groupby(GUIDES)
    mean, deviation, n = guides.mean(), guides.std().to_numpy(), guides.size().to_numpy()[:, None]
    with np.errstate(all="ignore"):
        figures = map(np.asarray, (mean, deviation, n, control.mean(), control.std(), len(control)))
        p_values = stats.ttest_ind_from_stats(*figures, equal_var=False).pvalue
    tested, adjusted = np.isfinite(p_values) & ((deviation > 0) | (not skip_constant)), np.ones_like(p_values)
    adjusted[tested] = stats.false_discovery_control(p_values[tested])
    return np.sign(mean - control.mean()) * (adjusted <= 0.05)


def all_calls(few: pd.DataFrame, controls: dict[str, list[str]]) -> dict[tuple[str, str], pd.DataFrame]:
    result, calls = estimate_groups(few, by=GUIDES), {}
    for name, guides in controls.items():
        found = result.contrasts({"guide": guides})
        signs = found.assign(sign=np.sign(found.difference) * (found.false_sign <= 0.05))
        calls[name, "ours"] = signs.pivot(index=GUIDES, columns="column", values="sign")
        calls[name, "Welch"] = welch_calls(few, guides)
        calls[name, "Welch, genes that vary"] = welch_calls(few, guides, skip_constant=True)
    return calls


def screen_rows(path: str, draws: int = 4) -> Iterator[list[object]]:
    counts = pd.read_csv(path).set_index(GUIDES)
    depth = counts.sum(axis=1).to_numpy()[:, None]
    cells = np.log1p(counts * np.median(depth) / depth).copy().reset_index()
    guides = sorted(set(cells.guide[cells.target == CONTROL]))
    for n in (5, 20, 40):
        found = defaultdict(list)
        for seed in range(draws):
            few, rest = drawn(Task("", cells, GUIDES, (n, n), draws), seed)
            controls = {"one guide": [guides[seed]], f"{len(guides)} guides": guides}
            guide = np.arange(SHAM_GUIDES).repeat(n)
            sham = rest[rest.target == CONTROL][: len(guide)].assign(
                guide=[f"sham {i}" for i in guide], target=[f"sham {i}" for i in guide // SHAM_GUIDES_A_TARGET]
            )
            real, alone, beside = (
                all_calls(pd.concat(x), controls) for x in ([few], [few[few.target == CONTROL], sham], [few, sham])
            )
            for key, calls in real.items():
                truth = (
                    rest.groupby(GUIDES).mean() - rest[rest.guide.isin(controls[key[0]])].drop(columns=GUIDES).mean()
                )
                wrong = (calls * truth).loc[calls.index] < 0
                shams = (x[key].filter(like="sham", axis=0) for x in (alone, beside))
                found[key].append([np.count_nonzero(x) for x in (calls, wrong, *shams)])
        for key, figures in found.items():
            calls, wrong, *shams = np.mean(figures, 0)
            yield [n, *key, f"{calls:.0f}", f"{wrong / calls:.1%}" if calls else "", *(f"{x:.1f}" for x in shams)]


def ppi_by_group(rows: pd.DataFrame) -> pd.DataFrame:
    import ppi_py

    def one(group: pd.DataFrame) -> pd.Series:
        known, unknown = group.dropna(), group[group.rich.isna()]
        arrays = [x.to_numpy(dtype=float) for x in (known.rich, known.judge, unknown.judge)]
        # With a constant prediction there is no slope to tune.
        slope = None if group.judge.nunique() > 1 else 0
        limits = ppi_py.ppi_mean_ci(*arrays, alpha=0.1, lam=slope)
        mean = ppi_py.ppi_mean_pointestimate(*arrays, lam=slope)
        return pd.Series(np.ravel([mean, *limits]), ["mean", "low", "high"])

    with warnings.catch_warnings(action="ignore"):
        return rows.groupby(PEOPLE).apply(one)


def mixed_model(rows: pd.DataFrame) -> pd.DataFrame:
    known, advice = rows.dropna(), rows.groupby(PEOPLE)[["judge"]].mean()
    within = known[["rich", "judge"]] - known.groupby(PEOPLE).transform("mean")
    offsets = known.judge - rows.groupby(PEOPLE).judge.transform("mean")[known.index]
    corrected = known[PEOPLE].assign(rich=known.rich - within.prod(axis=1).sum() / (within.judge**2).sum() * offsets)
    return pd.DataFrame(simple_rules(corrected, PEOPLE, advice, False)[0]["mixed model"], advice.index, ["mean"])


def ours(rows: pd.DataFrame, **options: object) -> pd.DataFrame:
    return estimate_groups(rows, by=PEOPLE, columns="rich", **options).to_frame().set_index(PEOPLE)


def scored(found: pd.DataFrame, truth: pd.Series, noise: pd.Series) -> list[float]:
    """The squared error, the coverage and the width."""
    found = found.reindex(truth.index, columns=["mean", "low", "high"])
    miss = truth - found["mean"]
    reach = found.high.where(miss > 0, found.low) - found["mean"]
    holds = (miss.abs() <= np.hypot(reach, Z_90 * np.sqrt(noise))).where(reach.notna()).astype(float)
    return [(miss**2 - noise).mean(), holds.mean(), (found.high - found.low).mean()]


def judge_rows(path: str, draws: int = 20) -> Iterator[list[object]]:
    people = pd.read_csv(path)[[*PEOPLE, "rich", "judge"]].groupby(PEOPLE).filter(lambda x: len(x) >= 100)
    told = {"predictions": {"rich": "judge"}}
    for n in (3, 10, 30):
        found = defaultdict(list)
        for seed in range(draws):
            few, rest = drawn(Task("", people, PEOPLE, (n, n), draws), seed)
            rows = pd.concat([few, rest.assign(rich=np.nan)])
            shuffled = np.random.default_rng(seed).permutation(rows.judge)
            plain, others = few.groupby(PEOPLE).rich.mean(), rest.groupby(PEOPLE).rich
            half = Z_90 * np.sqrt(others.var() / n)
            rules = {
                "plain mean": pd.DataFrame({"mean": plain, "low": plain - half, "high": plain + half}),
                "the judge alone": rows.groupby(PEOPLE).judge.mean().to_frame("mean"),
                "PPI++ by group": ppi_by_group(rows),
                "mixed model": mixed_model(rows),
                "ours": ours(rows, **told),
                "ours, without the judge": ours(few),
                "ours, a shuffled judge": ours(rows.assign(judge=shuffled), **told),
                "ours, a reversed judge": ours(rows.assign(judge=1 - rows.judge), **told),
                "ours, as many unlabelled rows as labelled": ours(rows.groupby(PEOPLE).head(2 * n), **told),
            }
            for name, means in rules.items():
                found[name].append(scored(means, others.mean(), others.sem() ** 2))
        plain_error, _, plain_width = np.mean(found.pop("plain mean"), 0)
        for name, figures in found.items():
            error, coverage, width = np.mean(figures, 0)
            limits = ["", ""] if np.isnan(coverage) else [f"{coverage:.2f}", f"{width / plain_width:.2f}"]
            yield [n, name, f"{error / plain_error:.3f}", *limits]


def design_rows(name: str, frame: pd.DataFrame, by: list[str], n: int, draws: int = 10) -> Iterator[list[object]]:
    """A fifth of the groups lose all their rows, and the peer is then the average of the other groups' plain means."""
    found = defaultdict(list)
    for seed in range(draws):
        few, rest = drawn(Task("", frame, by, (n, n), draws), seed)
        plain, others = few.groupby(by).mean(), rest.groupby(by)
        truth, noise, result = others.mean(), others.sem() ** 2, estimate_groups(few, by=by)
        lost = plain.sample(frac=0.2, random_state=seed).index
        without = estimate_groups(few[~few.set_index(by).index.isin(lost)], by=by, groups=lost).to_frame()
        flat = 0 * plain.loc[lost] + plain.drop(lost).mean()
        cases = {"groups without rows": (without.set_index(by), flat, truth.loc[lost], noise.loc[lost])}
        for factor in by:
            with warnings.catch_warnings(action="ignore"):
                margins = result.to_frame(by=factor).set_index(factor)
            blur = noise.groupby(factor).mean() / noise.groupby(factor).count()
            cases[f"margins by {factor}"] = margins, plain.groupby(factor).mean(), truth.groupby(factor).mean(), blur
        for case, (means, peer, *target) in cases.items():
            for column in plain:
                own = [x[column] for x in target]
                error, coverage, _ = scored(means[means.column == column], *own)
                unit = others[column].var().mean()
                found[case].append([error / unit, scored(peer[column].to_frame("mean"), *own)[0] / unit, coverage])
    for case, figures in found.items():
        error, peer, coverage = np.mean(figures, 0)
        yield [f"{name}, {n} rows", case, f"{error / peer:.2f}", f"{coverage:.2f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for table in ("screen", "judged", "maize"):
        parser.add_argument(f"--{table}", metavar="CSV", help="path of that table, described in docs/benchmarks.md")
    arguments = parser.parse_args()
    if arguments.screen:
        header = ["cells a guide", "control", "rule", "calls", "other sign", "sham calls, alone", "beside real guides"]
        print_table("A screen's contrasts", header, screen_rows(arguments.screen))
    if arguments.judged:
        header = ["labels a group", "rule", "error", "coverage", "width"]
        print_table("A judge's predictions", header, judge_rows(arguments.judged))
    if arguments.judged and arguments.maize:
        people = pd.read_csv(arguments.judged)[[*PEOPLE, "rich"]].groupby(PEOPLE).filter(lambda x: len(x) >= 100)
        tables = ("maize", pd.read_csv(arguments.maize), ["variety", "site"], 3), ("census", people, PEOPLE, 10)
        rows = (row for table in tables for row in design_rows(*table))
        print_table("Means over the design", ["table", "case", "error over the plain means'", "coverage"], rows)
