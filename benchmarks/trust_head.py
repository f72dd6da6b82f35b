"""Does it pay to predict each task's trust, by training through the estimator? python benchmarks/trust_head.py

A feature says whether a task can be predicted. The figures are the samples for an average total variation of 0.1, over
five seeds.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import torch
from common import print_table
from torch import Tensor

from torch_gaussadv import Moments, TestAndOptimizeMean, Trust, TrustedAdvice
from torch_gaussadv.common.seeding import normal, seeded
from torch_gaussadv.gaussians.distances import tv_of_shift

N_FEATURES = 6
SEEDS = 5
STEPS = 150
BATCH = 128
EPSILON = 0.1
# The ℓ2 size of what the features cannot predict, in the two halves of the tasks. ε is an ℓ2 error of 0.25.
PREDICTABLE, UNPREDICTABLE = 0.1, 2.0
# The numbers of samples that are tried, as multiples of d.
SIZES = np.geomspace(1, 32, 11)
Advise = Callable[[Tensor], Tensor | TrustedAdvice]


class Family:
    """The means are linear in the features, plus noise. The sign of the first feature says how much noise."""

    def __init__(self, dim: int, seed: int) -> None:
        self.dim = dim
        self.generator = seeded(seed)
        self.weights = normal(self.generator, N_FEATURES, dim) / dim**0.5

    def sample(self, count: int) -> tuple[Tensor, Tensor]:
        features = normal(self.generator, count, N_FEATURES)
        noise = torch.where(features[:, :1] > 0, PREDICTABLE, UNPREDICTABLE) / self.dim**0.5
        return features, features @ self.weights + noise * normal(self.generator, count, self.dim)


def estimate(advice: Tensor | TrustedAdvice, truth: Tensor, n: int, generator: torch.Generator) -> Tensor:
    return TestAndOptimizeMean().optimize(Moments.simulate(n, truth, generator=generator), advice).mean


def minimise(loss: Callable[[], Tensor], parameters: Iterable[Tensor], rate: float, steps: int) -> None:
    optimizer = torch.optim.Adam(parameters, lr=rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        schedule.step()


def train_mean(family: Family) -> Tensor:
    """By the ℓ1 loss."""
    weights = torch.zeros_like(family.weights, requires_grad=True)

    def loss() -> Tensor:
        features, truth = family.sample(BATCH)
        return (features @ weights - truth).abs().mean()

    minimise(loss, [weights], 0.03, 4 * STEPS)
    return weights.detach()


def train_trust(family: Family, weights: Tensor) -> Advise:
    """Through the estimator. The head switches smoothly between two worths, along a direction of the features."""
    direction = torch.zeros(N_FEATURES, dtype=torch.float64, requires_grad=True)
    logarithms = torch.tensor([np.log(family.dim), 1.0], requires_grad=True)

    def advise(features: Tensor) -> TrustedAdvice:
        worth = (logarithms[0] + logarithms[1] * (features @ direction).tanh()).exp()
        return TrustedAdvice(features @ weights, None, Trust(worth, 1.0))

    def loss() -> Tensor:
        features, truth = family.sample(BATCH)
        n = round(family.dim * SIZES[torch.randint(len(SIZES), (), generator=family.generator)])
        return (estimate(advise(features), truth, n, family.generator) - truth).norm(dim=-1).mean() * n**0.5

    minimise(loss, [direction, logarithms], 0.2, STEPS)
    return advise


@torch.no_grad()
def samples_needed(advise: Advise, features: Tensor, truth: Tensor) -> float:
    """Where the tasks' average total variation reaches ε."""
    sizes = (SIZES * truth.shape[-1]).round()
    means = (estimate(advise(features), truth, int(n), seeded(int(n))) for n in sizes)
    errors = [float(tv_of_shift((mean - truth).norm(dim=-1)).mean()) for mean in means]
    return float(np.exp(np.interp(-np.log(EPSILON), -np.log(errors), np.log(sizes))))


def compare(dim: int, seed: int) -> tuple[float, float]:
    family = Family(dim, seed)
    weights = train_mean(family)
    test = family.sample(1000)
    return samples_needed(lambda x: x @ weights, *test), samples_needed(train_trust(family, weights), *test)


def rows() -> Iterator[tuple[object, ...]]:
    for dim in (5, 24, 100):
        plain, trusted = np.array([compare(dim, seed) for seed in range(SEEDS)]).T
        saved = 1 - trusted / plain
        yield dim, plain.mean(), trusted.mean(), f"{saved.mean():.1%} ± {saved.std(ddof=1) / SEEDS**0.5:.1%}"


if __name__ == "__main__":
    print_table(f"Samples for total variation {EPSILON}", ("d", "ℓ1 loss", "with a trust head", "saved"), rows())
