"""How often the checks of the bounds' assumptions fire: python benchmarks/assumptions.py [--trials N]

A cell is the share of problems that are flagged, with exact advice, at that n × d.
"""

import argparse
import math
from collections.abc import Callable

import torch
from common import print_table
from scipy import signal
from torch import Tensor

from torch_gaussadv import Advice, Violation
from torch_gaussadv.common.seeding import normal, seeded
from torch_gaussadv.modules import estimator_for

Rows = Callable[[Tensor, torch.Generator], Tensor]
CASES = (
    ("mean", 300, 500),
    ("mean", 4000, 200),
    ("mean", 500, 10),
    ("joint", 200, 5),
    ("joint", 2000, 10),
    ("joint", 8000, 24),
)
CHUNK_NUMBERS = 2**23


def serial(correlation: float, lag: int = 1) -> Rows:
    def make(z: Tensor, _: torch.Generator) -> Tensor:
        feedback = [1, *[0] * (lag - 1), -correlation]
        return torch.from_numpy(signal.lfilter([math.sqrt(1 - correlation**2)], feedback, z.numpy(), axis=-2))

    return make


def student(dof: int) -> Rows:
    """Multivariate t of unit variance."""
    return lambda z, g: z * ((dof - 2) / normal(g, *z.shape[:-1], dof).square().sum(-1, keepdim=True)).sqrt()


def minor(inner: Rows) -> Rows:
    """Columns correlated at 0.99, of which only the difference of the first two is spoiled."""

    def make(z: Tensor, generator: torch.Generator) -> Tensor:
        direction = torch.zeros_like(z[0, 0])
        direction[:2] = torch.tensor([1, -1]) / math.sqrt(2)
        along = z @ direction[:, None]
        own = z + (inner(along, generator) - along) * direction
        return 0.1 * own + math.sqrt(0.99) * normal(generator, *z.shape[:-1], 1)

    return make


def drift(size: float) -> Rows:
    return lambda z, _: z + size * torch.linspace(-0.5, 0.5, z.shape[-2])[:, None]


def clusters(z: Tensor, generator: torch.Generator) -> Tensor:
    effects = normal(generator, len(z), z.shape[-2] // 20, z.shape[-1]).repeat_interleave(20, -2)
    return math.sqrt(0.95) * z + math.sqrt(0.05) * effects


def resampled(z: Tensor, generator: torch.Generator) -> Tensor:
    return z[:, torch.randint(z.shape[-2], z.shape[-2:-1], generator=generator)]


def windows(z: Tensor, generator: torch.Generator) -> Tensor:
    return normal(generator, len(z), sum(z.shape[-2:]) - 1).unfold(-1, z.shape[-1], 1)


def outliers(z: Tensor, generator: torch.Generator) -> Tensor:
    chosen = torch.randperm(z.shape[-2], generator=generator) < z.shape[-2] // 100
    return z * (1 + 4 * chosen[:, None])


FAULTS: dict[str, Rows] = {
    "none": lambda z, _: z,
    "lag-one correlation 0.05": serial(0.05),
    "lag-one correlation 0.2": serial(0.2),
    "lag-one correlation −0.2": serial(-0.2),
    "correlation 0.2 at lag 24": serial(0.2, 24),
    "drift by half a deviation": drift(0.5),
    "clusters of 20 rows, correlation 0.05": clusters,
    "drawn with replacement": resampled,
    "sliding windows of one series": windows,
    "t₅ rows": student(5),
    "t₂₀ rows": student(20),
    "1% of the rows × 5": outliers,
    "uniform columns": lambda z, _: math.sqrt(12) * (torch.special.ndtr(z) - 0.5),
    "variance 0.95": lambda z, _: math.sqrt(0.95) * z,
    "t₅ along a minor direction": minor(student(5)),
    "drift by a deviation along a minor direction": minor(drift(1)),
}


def flagged(name: str, kind: str, n: int, dim: int, trials: int) -> str:
    if (kind == "joint" and "variance" in name) or (kind == "mean" and "minor" in name):
        return ""
    generator = seeded(n)
    module = estimator_for(kind, validate=False)
    advice = Advice(torch.zeros(dim), torch.eye(dim))
    # False alarms are rare, so they get more trials.
    parts = torch.arange(trials * (20 if name == "none" else 1)).split(max(CHUNK_NUMBERS // (n * dim), 1))
    found = [module(FAULTS[name](normal(generator, len(x), n, dim), generator), advice).violation for x in parts]
    codes = torch.cat(found)
    count = int((codes != Violation.NONE).sum())
    return f"{count} of {len(codes):,}" if name == "none" else f"{count / len(codes):.0%}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    count = parser.parse_args().trials
    header = ("fault", *(f"{kind} {n:,} × {dim}" for kind, n, dim in CASES))
    rows = ((name, *(flagged(name, *case, count) for case in CASES)) for name in FAULTS)
    print_table(f"Problems flagged, of {count} ({20 * count:,} without a fault)", header, rows)
