"""What a wrong advised covariance costs, beside Ledoit–Wolf without advice: python benchmarks/bad_advice.py

A cell gives our KL(truth ‖ estimate) over Ledoit–Wolf's, then the same for the Frobenius error in the columns' own
units. d is 128, and each figure is a mean over 48 trials.

The spiked truth is A Aᵀ for A = randn(d, d) / (1, …, d), plus 1% of its mean variance on the diagonal. The chain has
correlation 0.8. The search tries 45 kinds of advice on 6 to 48 trials, and measures the worst four by each error again
on fresh draws. Ledoit–Wolf takes the columns to have one unit, which is true of the chain. We do not, so that units
never matter, and must learn d variances where the advised ones are wrong.
"""

from collections.abc import Iterator

import numpy as np
import torch
from common import print_table
from sklearn.covariance import ledoit_wolf
from torch import Tensor

from torch_gaussadv import TestAndOptimizeCovariance
from torch_gaussadv.common.seeding import normal, seeded
from torch_gaussadv.functional import kl_divergence

DIM = 128
SIZES = (6, 12, 50, 400)
TRIALS = 48
# The errors from few rows vary the most, and those trials cost the least.
SEARCH_TRIALS = {6: 48, 12: 48, 50: 12, 400: 6}
MEASURED_AGAIN = 4


def truths() -> dict[str, Tensor]:
    index = torch.arange(DIM)
    loadings = normal(seeded(1), DIM, DIM) / (index + 1)
    spiked = loadings @ loadings.T
    return {
        "spiked": spiked + 0.01 * spiked.diag().mean() * torch.eye(DIM),
        "chain": 0.8 ** (index[:, None] - index).abs().double(),
    }


def wrong_advice(truth: Tensor) -> dict[str, Tensor]:
    generator, identity = seeded(2), torch.eye(DIM, dtype=torch.float64)
    rotation, order = torch.linalg.qr(normal(generator, DIM, DIM)).Q, torch.randperm(DIM, generator=generator)
    values, vectors = torch.linalg.eigh(truth)
    advice = {
        "rotated": rotation @ truth @ rotation.T,
        "inverted": truth.inverse(),
        "columns shuffled": truth[order][:, order],
        "I": identity,
        "squared": truth @ truth,
    }
    for count in (1, 3, 30):
        for factor in (0, 1e-3, 0.1, 2, 3, 10, 30, 1e3):
            units = torch.where(torch.arange(DIM) < count, factor, 1.0).double()
            advice[f"{count} of the columns × {factor:g}"] = truth * units.outer(units)
    for spread in (0.3, 1, 3):
        units = (spread * normal(generator, DIM)).exp()
        advice[f"all columns × e^({spread} z)"] = truth * units.outer(units)
    for name, direction in (("leading", vectors[:, -1]), ("least", vectors[:, 0]), ("a random", rotation[0])):
        for size in (1, 3, 30, 1000):
            advice[f"{name} direction + {size} λ₁"] = truth + size * values[-1] * direction.outer(direction)
    return advice | {"× 1,000": 1000 * truth}


class Trials:
    def __init__(self, truth: Tensor, n: int, count: int, seed: int) -> None:
        self.truth, self.rows = truth, normal(seeded(seed), count, n, DIM) @ torch.linalg.cholesky(truth).T
        self.peer = self.errors(torch.from_numpy(np.stack([ledoit_wolf(x)[0] for x in self.rows.numpy()])))

    def errors(self, fits: Tensor) -> Tensor:
        zero = self.truth.new_zeros(DIM)
        kl = kl_divergence((zero, self.truth), (zero, fits))
        return torch.stack([kl.mean(), torch.linalg.matrix_norm(fits - self.truth).mean()])

    def ratios(self, advice: Tensor) -> Tensor:
        return self.errors(TestAndOptimizeCovariance(validate=False).optimize(self.rows, advice).covariance) / self.peer


def named_rows(truth: Tensor) -> Iterator[tuple[object, ...]]:
    advice, trials = wrong_advice(truth), [Trials(truth, n, TRIALS, seed=n) for n in SIZES]
    for name in ("3 of the columns × 1000", "3 of the columns × 0.001", "3 of the columns × 0", "rotated", "inverted"):
        ratios = torch.stack([x.ratios(advice[name]) for x in trials])
        yield name, *(f"{kl:.2f}; {frobenius:.2f}" for kl, frobenius in ratios)


def worst_rows() -> Iterator[tuple[object, ...]]:
    for truth_name, truth in truths().items():
        advice = wrong_advice(truth)
        for n in SIZES:
            search, fresh = Trials(truth, n, SEARCH_TRIALS[n], seed=3), Trials(truth, n, TRIALS, seed=4)
            found = torch.stack([search.ratios(x) for x in advice.values()])
            again = found.topk(MEASURED_AGAIN, 0).indices.unique().tolist()
            worst, places = torch.stack([fresh.ratios(list(advice.values())[i]) for i in again]).max(0)
            names = [list(advice)[again[i]] for i in places]
            yield truth_name, n, worst[0], names[0], worst[1], names[1], *found.median(0).values


if __name__ == "__main__":
    header = ("advice", *(f"n = {n}" for n in SIZES))
    print_table("Spiked truth: KL; Frobenius error, over Ledoit–Wolf's", header, named_rows(truths()["spiked"]))
    header = ("truth", "n", "KL", "under", "Frobenius", "under", "median kind's KL", "median kind's Frobenius")
    print_table("The worst advice found, over Ledoit–Wolf", header, worst_rows())
