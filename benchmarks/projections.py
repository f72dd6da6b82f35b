"""What one projection costs beside the blend: python benchmarks/projections.py --beijing PATH

The mean is judged by its squared error over the empirical mean's, on 1,000 draws. The errors of the advice are in
standard errors. "Best radius" knows the truth, and takes the best of 41 radii for each draw: no rule can do better with
one LASSO.

The covariance is judged by KL(truth ‖ estimate) over 50 trials, at d = 24 with advice I. The time is the native SDP's
over the blend's, for that batch. On the tables, ``compare`` tests every month in turn, with the default network and
with pooled advice. Both are calibrated, but only the blend uses the calibration's model of errors.
"""

import argparse
import time
from collections.abc import Iterator

import numpy as np
import torch
from common import covariance_truths, print_table
from real_data import beijing
from sklearn.covariance import ledoit_wolf
from torch import Tensor

from torch_gaussadv import TestAndOptimize, TestAndOptimizeCovariance, TestAndOptimizeMean
from torch_gaussadv.common.seeding import normal, seeded
from torch_gaussadv.functional import kl_divergence, project_l1_ball
from torch_gaussadv.training import Groups, Trained, compare, nyc_temperature
from torch_gaussadv.training.evaluation.conclusions import format_needed

DRAWS = 1000
TRIALS = 50
DIM = 24


def mean_rows() -> Iterator[tuple[object, ...]]:
    for dim in (24, 500):
        index = torch.arange(dim)
        errors = {
            "exact": 0 * index,
            "one coordinate off by 10": 10 * (index == 0),
            "a fifth off by 3": 3 * (index < dim / 5),
            "a fifth off by 30": 30 * (index < dim / 5),
            "all off by N(0, 1)": normal(seeded(1), DRAWS, dim),
            "all off by N(0, 100)": 10 * normal(seeded(1), DRAWS, dim),
        }
        for name, truth in errors.items():
            noise = normal(seeded(), DRAWS, dim)
            z = truth + noise
            fits = [TestAndOptimizeMean(method=x).optimize(z[:, None], 0 * z[0]).mean for x in ("blend", "lasso")]
            losses = [(fit - truth).square().sum(-1) for fit in fits]
            radii = (z.abs() - torch.linspace(0, 5, 41)[:, None, None]).clamp_min(0).sum(-1)
            best = (project_l1_ball(z.expand(len(radii), -1, -1), radii) - truth).square().sum(-1).amin(0)
            yield dim, name, *(f"{loss.sum() / noise.square().sum():.3f}" for loss in (*losses, best))


def covariance_row(truth: Tensor, n: int) -> tuple[object, ...]:
    zero, identity = torch.zeros(DIM).double(), torch.eye(DIM).double()
    rows = normal(seeded(n), TRIALS, n, DIM) @ torch.linalg.cholesky(truth).T
    fits, seconds = [identity, np.stack([ledoit_wolf(x)[0] for x in rows.numpy()])], []
    for method in ("blend", "sdp"):
        start = time.perf_counter()
        fits.append(TestAndOptimizeCovariance(method=method).optimize(rows, identity).covariance)
        seconds.append(time.perf_counter() - start)
    errors = (f"{kl_divergence((zero, truth), (zero, fit)).mean():.3f}" for fit in fits)
    return *errors, f"{seconds[1] / seconds[0]:.0f}"


def covariance_rows() -> Iterator[tuple[object, ...]]:
    truths = covariance_truths(DIM)
    for name, truth in (truths | {"3 I": 3 * truths["I"], "I / 3": truths["I"] / 3}).items():
        yield from ((name, n, *covariance_row(truth, n)) for n in (12, 50, 1000))


def table_rows(tables: dict[str, Groups]) -> Iterator[tuple[object, ...]]:
    for name, groups in tables.items():
        for label, method in (("blend", "blend"), ("SDP and LASSO", "sdp")):
            found = compare(groups, {"network": Trained()}, estimator=TestAndOptimize(method=method), reference=10)
            for source in found.to_json()["sources"]:
                yield name, source["name"], label, *map(format_needed, source["scores"].values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beijing", metavar="CSV", help="path of the Beijing table, described in docs/benchmarks.md")
    path = parser.parse_args().beijing
    header = ("d", "advice", "blend", "LASSO", "LASSO, best radius")
    print_table("Mean: squared error over the empirical mean's", header, mean_rows())
    header = ("truth", "n", "advice alone", "Ledoit–Wolf", "blend", "SDP", "time")
    print_table("Covariance: KL(truth ‖ estimate), d = 24, advice I", header, covariance_rows())
    tables = {"New York": nyc_temperature().groups} | ({"Beijing": beijing(path)} if path else {})
    header = ("table", "advice", "method", "to predict new rows", "to estimate the mean")
    print_table("Real tables: rows that match 10 without advice", header, table_rows(tables))
