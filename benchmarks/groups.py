"""``estimate_groups`` on ordinary tables, and its speed: python benchmarks/groups.py --countries CSV --voices CSV

The time includes the covariances. For the errors, each group gives three rows to one
call, and tables are drawn again until there have been 800 estimates. Errors are as in no_harm.py; "pooled" adds the
squares up in the table's units, so the largest groups decide it. Coverage is that of 90% intervals, on average and in
the least covered column. Width is the median over the t interval's. The last two figures are the averages of
``result.report``, which is for two rows.
"""

import argparse
import math
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from common import hardware, print_table
from no_harm import holds, relative_squares
from real_data import add_table_arguments, ordinary_tables
from scipy import stats
from sklearn.covariance import LedoitWolf
from torch import Tensor

from torch_gaussadv import estimate_groups
from torch_gaussadv.common.seeding import normal, seeded
from torch_gaussadv.training import Groups

ROWS = 3
# Each table is drawn again until there have been this many estimates.
LEAST_ESTIMATES = 800
TIMED_SHAPE = (1000, 5, 24)


def as_frame(rows: Tensor) -> pd.DataFrame:
    n_groups, n, _ = rows.shape
    return pd.DataFrame(rows.flatten(0, 1).numpy()).assign(group=np.arange(n_groups).repeat(n))


def measure(whole: Groups, seed: int) -> dict[str, Tensor]:
    """Each as (groups, d). The truth is the mean of the whole group, from which the few rows are drawn."""
    index = torch.arange(len(whole))
    rows = whole.draw(index, ROWS, seeded(seed))
    result = estimate_groups(as_frame(rows), by="group", columns=range(rows.shape[-1]), progress=False)
    mean, low, high = (
        torch.tensor(result.to_frame()[name].to_numpy()).view_as(whole.mean) for name in ("mean", "low", "high")
    )
    t_width = 2 * stats.t.ppf(0.95, ROWS - 1) * rows.std(1) / math.sqrt(ROWS)
    neighbour = index.roll(1)
    pairs = np.stack(
        [result.difference(a, b)[["low", "high"]] for a, b in zip(index.tolist(), neighbour.tolist(), strict=True)]
    )
    return {
        "error": relative_squares(mean, whole, index),
        "plain": relative_squares(rows.mean(1), whole, index),
        "pooled error": (mean - whole.mean).square(),
        "pooled plain": (rows.mean(1) - whole.mean).square(),
        "covers": holds(low, high, whole.mean),
        "differences": holds(*torch.from_numpy(pairs).unbind(-1), whole.mean - whole.mean[neighbour]),
        "width": (high - low) / t_width,
        "reported error": torch.tensor(result.report.error.to_numpy())[None],
        "reported coverage": torch.tensor(result.report.coverage.to_numpy())[None],
    }


def table_row(name: str, whole: Groups) -> list[str]:
    parts = [measure(whole, seed) for seed in range(math.ceil(LEAST_ESTIMATES / len(whole)))]
    scores = {key: torch.cat([part[key] for part in parts]) for key in parts[0]}
    means = {key: x.nanmean(0) for key, x in scores.items()}
    error, pooled = ((means[f"{x}error"] / means[f"{x}plain"]).sqrt() for x in ("", "pooled "))
    width = scores["width"].nanmedian()
    figures = [error.mean(), error.max(), pooled.max(), means["covers"].mean(), means["covers"].min()]
    figures += [means["differences"].min(), width, means["reported error"].nanmean(), means["reported coverage"].mean()]
    return [name, *(f"{x:.2f}" for x in figures)]


def timings() -> Iterator[list[str]]:
    generator = seeded(0)
    n_groups, _, dim = TIMED_SHAPE
    gaussian = normal(generator, n_groups, 1, dim) + normal(generator, *TIMED_SHAPE)
    for name, rows in (("Gaussian", gaussian), ("lognormal", gaussian.exp())):
        start = time.perf_counter()
        estimate_groups(as_frame(rows), by="group", progress=False).covariances()
        middle = time.perf_counter()
        for group in rows.numpy():
            LedoitWolf().fit(group)
        ours, peer = middle - start, time.perf_counter() - middle
        yield [name, f"{ours:.1f}", f"{ours / peer:.1f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_table_arguments(parser)
    header = ("rows", "seconds", "over a Ledoit–Wolf loop")
    print_table(f"(groups, rows, columns) = {TIMED_SHAPE}; {hardware()}", header, timings())
    errors = ("error", "worst column's", "the same, pooled")
    header = ("table", *errors, "coverage", "least", "least of differences", "width", "reported error", "its coverage")
    rows = (table_row(name, groups) for name, groups in ordinary_tables(parser.parse_args()))
    print_table(f"{ROWS} rows a group", header, rows)
