"""The worst column of a calibrated estimate on ordinary tables. real_tables.py runs it.

That is ``--parts columns``. Each half of the groups is tested under a calibration, without advice, on the other half. n
goes up to half of a typical group. An error is the root mean square distance from the whole group's mean, in that
group's own standard deviations, over the plain mean's. A standard deviation counts as at least a tenth of its column's
median one, and as at least 1 for whole numbers. Coverage is that of 90% intervals, and the log-likelihood is per
held-out row.
"""

import math
from collections.abc import Iterable, Iterator

import torch
from common import print_table
from scipy import stats
from torch import Tensor

from torch_gaussadv import TestAndOptimize
from torch_gaussadv.common.seeding import seeded
from torch_gaussadv.data.outcomes import floored_variances
from torch_gaussadv.predictors import Calibration
from torch_gaussadv.training import Groups, calibrate

SIZES = (1, 2, 3, 5, 10, 20)
EPISODES = 1200
QUERY_ROWS = 24


def relative_squares(mean: Tensor, groups: Groups, index: Tensor) -> Tensor:
    """From the whole group's mean, over its own floored variance. Where even that is zero, the group is left out."""
    whole = (groups.rows == groups.rows.round()).all(0)
    variance = floored_variances(groups.squares / groups.sizes[:, None], whole)[index]
    moves = variance > (1e-12 * groups.mean[index]).square()
    return (mean - groups.mean[index]).square() / variance.where(moves, math.inf)


def holds(low: Tensor, high: Tensor, truth: Tensor) -> Tensor:
    slack = 1e-12 * truth.abs()
    return ((low - slack <= truth) & (truth <= high + slack)).double()


def measure(calibration: Calibration, groups: Groups, sizes: list[int]) -> dict[str, Tensor]:
    """Each as (episodes, sizes, ...). Every size takes the first rows of one draw, and is judged on the same others."""
    most = sizes[-1]
    index = (groups.sizes >= 2 * most).nonzero()[:, 0]
    index = index.repeat(math.ceil(EPISODES / len(index)))
    drawn, truth = groups.draw(index, most + QUERY_ROWS, seeded(3)), groups.mean[index]
    real = most + torch.arange(QUERY_ROWS) < groups.sizes[index, None]
    lines = []
    for n in sizes:
        rows = drawn[:, :n]
        estimate = TestAndOptimize(validate=False)(rows, calibration())
        low, high = estimate.interval(0.9)
        half = stats.t.ppf(0.95, n - 1) * rows.std(1) / math.sqrt(n) if n > 1 else torch.full_like(truth, math.inf)
        lines.append(
            {
                "error": relative_squares(estimate.mean, groups, index),
                "plain": relative_squares(rows.mean(1), groups, index),
                "covers": holds(low, high, truth),
                "t covers": holds(rows.mean(1) - half, rows.mean(1) + half, truth),
                "width": (high - low) / (2 * half),
                "likelihood": (estimate.log_prob(drawn[:, most:]) * real).sum(-1) / real.sum(-1),
            }
        )
    return {name: torch.stack([line[name] for line in lines], 1) for name in lines[0]}


def table_rows(name: str, groups: Groups) -> Iterator[list[str]]:
    """Each half of the groups is tested under a calibration on the other."""
    sizes = [n for n in SIZES if 2 * n <= groups.sizes.median() + 1]
    halves = [measure(calibrate(groups.select(~held)), groups.select(held), sizes) for held in groups.folds(2, 5)]
    scores = {key: torch.cat([half[key] for half in halves]) for key in halves[0]}
    errors = (scores["error"].mean(0) / scores["plain"].mean(0)).sqrt()
    coverage = scores["covers"].mean(0)
    lines = {
        "worst column's error": errors.amax(-1),
        "average error": errors.mean(-1),
        "least coverage": coverage.amin(-1),
        "least coverage of t": scores["t covers"].mean(0).amin(-1),
        "median width over t's": scores["width"].transpose(0, 1).flatten(1).nanmedian(-1).values,
        "log-likelihood": scores["likelihood"].mean(0),
    }
    title = f"{name}: {len(groups)} groups, d = {groups.rows.shape[-1]}"
    for figure, values in lines.items():
        yield [title, figure, *(f"{x:.2f}" for x in values), *[""] * (len(SIZES) - len(sizes))]
        title = ""


def report_columns(tables: Iterable[tuple[str, Groups]]) -> None:
    rows = (row for name, groups in tables for row in table_rows(name, groups))
    print_table("Column by column, against the plain mean and the t interval", ("table", "n", *map(str, SIZES)), rows)
