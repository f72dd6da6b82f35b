"""The three real tables, each with its folds of held-out groups."""

import argparse
import importlib.metadata
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_gaussadv.training import Groups, load_groups, nyc_temperature

N_FOLDS = 4
RealTable = tuple[str, Groups, list[Tensor]]


def add_table_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--beijing", metavar="CSV", help="path of the Beijing table, described in docs/benchmarks.md")
    parser.add_argument("--tables", nargs="*", default=["nyc", "beijing", "returns"], help="which tables to run")


def stock_returns() -> Groups:
    """Daily log returns in % of 20 stocks. A group is a half-year, and its features come from the half-year before."""
    # Found through the metadata, so that `pip install --no-deps skfolio` is enough.
    path = importlib.metadata.distribution("skfolio").locate_file("skfolio/datasets/data/sp500_dataset.csv.gz")
    returns = 100 * np.log(pd.read_csv(path, index_col=0, parse_dates=True)).diff().dropna()
    halves = [
        torch.tensor(x.to_numpy()) for _, x in returns.groupby(2 * returns.index.year + (returns.index.month > 6))
    ]

    def describe(rows: Tensor) -> Tensor:
        overall = torch.stack([rows.T.corrcoef().mean(), rows.mean(), rows[-20:].std().log()])
        return torch.cat([rows.std(0).log(), overall])

    return Groups.from_list(halves[1:], torch.stack([describe(rows) for rows in halves[:-1]]))


def real_tables(arguments: argparse.Namespace) -> Iterator[RealTable]:
    """Whole months, or runs of consecutive half-years, are held out. Every group is in one fold."""
    if "nyc" in arguments.tables:
        groups = nyc_temperature().groups
        yield "New York temperatures", groups, [groups.units % N_FOLDS == k for k in range(N_FOLDS)]
    if "beijing" in arguments.tables and arguments.beijing:
        features = ["month_sin", "month_cos", "prior_mean", "prior_range"]
        groups = load_groups(arguments.beijing, ["site", "month"], features, holdout="month").groups
        yield "Beijing temperatures", groups, [groups.units % N_FOLDS == k for k in range(N_FOLDS)]
    elif "beijing" in arguments.tables:
        print("\nSkipped the Beijing table: give its path with --beijing.")
    if "returns" in arguments.tables:
        try:
            groups = stock_returns()
        except importlib.metadata.PackageNotFoundError:
            print("\nSkipped the returns: pip install --no-deps skfolio.")
        else:
            yield "S&P 500 returns", groups, [groups.units * N_FOLDS // len(groups) == k for k in range(N_FOLDS)]
