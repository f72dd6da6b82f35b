"""Walk n and d across every switch of the estimator, and print the largest step in KL: python benchmarks/cliffs.py

The steps are of 1 or 8%, and the advice is N(0, I). The truths are a chain at 0.8, pairs at 0.8, three spikes, and the
advice itself. A cell gives the largest step in the average KL beyond the trend of the two steps beside it, ± its
bootstrap standard error. With exact advice a few trials make most of a small KL, so those walks are noisy. Among
few columns, the pairs step at the unpaired column that an odd d has.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from common import print_table
from torch import Tensor

from torch_gaussadv import Advice, LowRank, TestAndOptimize
from torch_gaussadv.common.seeding import normal, seeded
from torch_gaussadv.functional import kl_divergence

TRUTHS = ("chain", "pairs", "spikes", "exact")
# The trials of a walk share about this many numbers of their covariances.
NUMBERS = 200_000
RESAMPLES = 200
Shape = tuple[int, int]


def steps(first: int, last: int, growth: float = 1.08) -> list[int]:
    count = math.ceil(math.log(last / first, growth)) + 1
    return sorted({round(x) for x in np.geomspace(first, last, count)})


# Between them they cross: 2 to 4 columns; n = d; the first clear entry; the fade of the entrywise candidates;
# and the span's first dimension and its last row.
WALKS: dict[str, list[Shape]] = {
    "n = 4 to 60 at d = 12": [(n, 12) for n in steps(4, 60)],
    "n = 4 to 450 at d = 50": [(n, 50) for n in steps(4, 450)],
    "n = 6 to 45 at d = 128": [(n, 128) for n in steps(6, 45)],
    "n = 18 to 75 at d = 256": [(n, 256) for n in steps(18, 75)],
    "d = 2 to 12 at n = 40": [(40, dim) for dim in range(2, 13)],
    "d = 58 to 70 at n = 6": [(6, dim) for dim in range(58, 71)],
    "d = 50 to 220 at n = 15": [(15, dim) for dim in steps(50, 220)],
    "d = 120 to 360 at n = 32": [(32, dim) for dim in steps(120, 360)],
}


def truth_of(name: str, dim: int) -> Tensor:
    """Each is the leading part of the next larger one. The advice is always N(0, I)."""
    index = torch.arange(dim)
    identity = torch.eye(dim, dtype=torch.float64)
    if name == "chain":
        return 0.8 ** (index[:, None] - index).abs().double()
    if name == "pairs":
        return identity + 0.8 * (index[:, None] == index ^ 1)
    loadings = normal(seeded(1), 1024, 3)[:dim] * (name == "spikes")
    return identity + loadings @ loadings.T


def errors_of(name: str, noise: Tensor, low_rank: bool = False) -> np.ndarray:
    dim = noise.shape[-1]
    truth = Advice(torch.zeros(dim).double(), truth_of(name, dim))
    covariance = LowRank(torch.zeros(dim, 0), torch.ones(dim)) if low_rank else torch.eye(dim)
    rows = noise @ torch.linalg.cholesky(truth.covariance).T
    fit = TestAndOptimize().optimize(rows, Advice(truth.mean, covariance))
    return kl_divergence(truth, fit).numpy()


def draw(shapes: Sequence[Shape], name: str) -> Tensor:
    """All shapes of a walk share their draws. Exact advice needs more, as a few bad trials make most of its KL."""
    n, dim = np.max(shapes, 0)
    trials = min(max(NUMBERS // dim**2, 10), 500) * (4 if name == "exact" else 1)
    return normal(seeded(), trials, n, dim)


def steps_beyond_trend(shapes: Sequence[Shape], errors: np.ndarray) -> np.ndarray:
    """How far each inner step in ln KL (..., shapes) departs from the average slope of the steps beside it."""
    lengths, rises = np.diff(np.log(np.prod(shapes, 1))), np.diff(np.log(errors))
    slopes = rises / lengths
    return rises[..., 1:-1] - lengths[1:-1] * (slopes[..., :-2] + slopes[..., 2:]) / 2


def walk_rows() -> Iterator[tuple[object, ...]]:
    """The largest step ± its bootstrap standard error."""
    for walk, shapes in WALKS.items():
        cells = []
        for name in TRUTHS:
            noise = draw(shapes, name)
            errors = np.stack([errors_of(name, noise[:, :n, :dim]) for n, dim in shapes], -1)
            sizes = np.abs(steps_beyond_trend(shapes, errors.mean(0)))
            resampled = np.random.default_rng(0).choice(errors, (RESAMPLES, len(errors))).mean(1)
            unsure = steps_beyond_trend(shapes, resampled).std(0)
            largest = sizes.argmax()
            cells.append(f"{math.expm1(sizes[largest]):.0%} ± {math.exp(sizes[largest]) * unsure[largest]:.0%}")
        yield walk, *cells


def form_rows() -> Iterator[tuple[object, ...]]:
    for shape in ((8, 128), (32, 128), (32, 400)):
        noises = {name: draw([shape], name) for name in TRUTHS}
        ratios = [errors_of(name, x, low_rank=True).mean() / errors_of(name, x).mean() for name, x in noises.items()]
        yield shape, *ratios


if __name__ == "__main__":
    print_table("The largest step in KL beyond the trend", ("walk", *TRUTHS), walk_rows())
    print_table("KL with LowRank advice over that with the same matrix", ("(n, d)", *TRUTHS), form_rows())
