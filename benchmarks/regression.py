"""The default predictor beside RidgeCV and a random forest: python benchmarks/regression.py --help

Every group is predicted from the three folds that lack its unit. The figures are the squared error of its advised mean
over that of ``RidgeCV`` on the same standardised features, with each column relative to how much the groups differ.
"Ours" is ``cross_fit`` with the default MLP. The covariance's gain is in nats a row, over the pooled covariance. "From
10 groups" trains on those alone. described_tables.py says what the first nine tables hold.
"""

import argparse
import time
from collections.abc import Iterator

import numpy as np
import torch
from common import hardware, print_table
from described_tables import DESCRIBED_TABLES
from real_data import N_FOLDS, RealTable, add_text_argument, intents, real_tables
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import Tensor

from torch_gaussadv import Advice
from torch_gaussadv.common.seeding import seeded
from torch_gaussadv.predictors import MLPPredictor
from torch_gaussadv.training import Groups, cross_fit
from torch_gaussadv.training.fitting.losses import cross_entropy

TABLES = [*DESCRIBED_TABLES, "nyc", "beijing", "returns", "intents"]
PEERS = {
    "ridge": make_pipeline(StandardScaler(), RidgeCV(np.logspace(-3, 5, 33))),
    "forest": RandomForestRegressor(min_samples_leaf=2, max_features=1 / 3, random_state=0),
}
FEW_GROUPS = 10
TIMED_GROUPS = 58


def default_predictor(groups: Groups, calibrated: bool) -> torch.nn.Module:
    shape = groups.features.shape[-1], groups.rows.shape[-1]
    return cross_fit(groups, lambda seed: MLPPredictor(*shape, seed=seed), calibrated=calibrated).predictor


def measure(train: Groups, test: Groups) -> dict[str, Tensor]:
    """Each method's squared errors (G, d), and the nats a row (G,) that the advised covariance gains on the pooled."""
    # A calibration leaves the default predictor's means as they are.
    predictor = default_predictor(train, calibrated=False)
    with torch.no_grad():
        advice = predictor(test.features)
    means = {"ours": advice.mean, "pooled": train.mean.mean(0)}
    spread = train.mean.std(0)
    for name, peer in PEERS.items():
        peer.fit(train.features.numpy(), (train.mean / spread).squeeze(-1).numpy())
        means[name] = spread * torch.from_numpy(peer.predict(test.features.numpy())).view_as(test.mean)
    truth = Advice(test.mean, test.covariance * (test.sizes / (test.sizes - 1))[:, None, None])
    pooled, ours = (
        cross_entropy(truth, Advice(test.mean, x)) for x in (train.pooled_covariance.dense(), advice.covariance)
    )
    return {name: (mean - test.mean).square() for name, mean in means.items()} | {"gain": pooled - ours}


def over_folds(groups: Groups, folds: list[Tensor], most: int | None = None) -> dict[str, Tensor]:
    """Errors are relative to how much the groups differ. Each fold is predicted from the ``most`` of the others."""
    parts = []
    for seed, held in enumerate(folds):
        order = torch.randperm(len(groups), generator=seeded(seed))
        chosen = torch.isin(torch.arange(len(groups)), order[~held[order]][:most])
        parts.append(measure(groups.select(chosen), groups.select(held)))
    joined = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
    return {name: x.mean() if name == "gain" else x.mean(0) / groups.mean.var(0) for name, x in joined.items()}


def tables(arguments: argparse.Namespace) -> Iterator[RealTable]:
    for name, make in DESCRIBED_TABLES.items():
        if name in arguments.tables:
            groups = make()
            yield name, groups, groups.folds(N_FOLDS)
    yield from real_tables(arguments)
    if "intents" in arguments.tables and arguments.intents:
        groups = intents(arguments.intents)
        yield "intents", groups, groups.folds(N_FOLDS)


def row(name: str, groups: Groups, folds: list[Tensor]) -> tuple[object, ...]:
    every, few = over_folds(groups, folds), over_folds(groups, folds, FEW_GROUPS)
    ratios = [every[method].sum() / every["ridge"].sum() for method in ("pooled", "forest", "ours")]
    worst = (every["ours"] / every["ridge"]).max()
    from_few = few["ours"].sum() / few["ridge"].sum()
    figures = [f"{x:.2f}" for x in (*ratios, worst, from_few)]
    gains = [f"{x['gain']:+.2f}" for x in (every, few)]
    shape = f"{len(groups):,}, {groups.features.shape[-1]}, {groups.rows.shape[-1]}"
    return name, shape, *figures, *gains


def report_time(path: str) -> None:
    groups = intents(path)
    start = time.perf_counter()
    default_predictor(groups.select(groups.units < TIMED_GROUPS), calibrated=True)
    seconds = time.perf_counter() - start
    print(f"\ncross_fit on {TIMED_GROUPS} intents: {seconds:.0f} s ({hardware()})")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beijing", metavar="CSV", help="path of the Beijing table, described in docs/benchmarks.md")
    add_text_argument(parser)
    parser.add_argument("--tables", nargs="*", choices=TABLES, default=TABLES, help="which tables to run")
    arguments = parser.parse_args()
    header = ("table", "groups, features, columns", "pooled", "forest", "ours", "worst column", "from 10 groups")
    print_table(
        "The held-out means' squared error over RidgeCV's, and the covariance's gain on the pooled one",
        (*header, "covariance", "from 10 groups"),
        (row(*table) for table in tables(arguments)),
    )
    if arguments.intents:
        report_time(arguments.intents)
