"""Each operation beside its peer in one run: python benchmarks/speed.py [--skip-slow]"""

import argparse
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from common import hardware, print_table, verdict
from entmax import sparsemax
from sklearn.covariance import LedoitWolf
from sklearn.linear_model import LassoLarsCV
from torch import Tensor

from torch_gaussadv import TestAndOptimizeCovariance, TestAndOptimizeMean
from torch_gaussadv.common.seeding import normal, seeded
from torch_gaussadv.functional import project_covariance, project_l1_ball

Row = tuple[object, ...]


def seconds(work: Callable[[], object]) -> float:
    """The mean time of the calls that fill 0.1 s, since one short call mostly measures the scheduler."""
    start = time.perf_counter()
    calls = 0
    while (elapsed := time.perf_counter() - start) < 0.1:
        work()
        calls += 1
    return elapsed / calls


def compare(name: str, ours: Callable[[], object], peer: Callable[[], object], target: float, repeats: int = 21) -> Row:
    """Medians of alternating timings, after one to warm up. ``target`` is the least speed-up."""
    times = [(seconds(ours), seconds(peer)) for _ in range(repeats + 1)][1:]
    mine, theirs = (statistics.median(column) for column in zip(*times, strict=True))
    ratio = theirs / mine
    return (
        name,
        f"{1e3 * mine:,.2f}",
        f"{1e3 * theirs:,.1f}",
        f"{ratio:,.2f}",
        f"{target:.4g}",
        verdict(ratio >= target),
    )


def sparsemax_projection(x: Tensor, radius: float) -> Tensor:
    """The ℓ1 projection of points outside the ball."""
    return x.sign() * radius * sparsemax(x.abs() / radius, dim=-1)


def covariance_problem(binding: bool, dim: int = 60) -> tuple[Tensor, float, float]:
    rows = normal(seeded(), 40 if binding else 600, dim)
    target = rows.T @ rows / len(rows)
    return target, float((target - torch.eye(dim)).abs().sum()) / 2, 0.5 if binding else 0.1


def gradient(solver: str, target: Tensor, radius: float, floor: float) -> Tensor:
    target = target.clone().requires_grad_()
    return torch.autograd.grad(
        project_covariance(target, radius, floor, solver), target, normal(seeded(1), *target.shape)
    )[0]


def gradient_error(solver: str, target: Tensor, radius: float, floor: float) -> float:
    """Against central differences along one random direction, relative to the derivative."""
    direction = normal(seeded(2), *target.shape)
    step = 1e-6
    ahead, behind = (project_covariance(target + s * direction, radius, floor) for s in (step, -step))
    expected = ((ahead - behind) * normal(seeded(1), *target.shape)).sum() / (2 * step)
    return float(((gradient(solver, target, radius, floor) * direction).sum() / expected - 1).abs())


def rows(slow: bool) -> Iterator[Row]:
    generator, mean_module = seeded(), TestAndOptimizeMean()
    samples = torch.randn(256, 300, 500, generator=generator)
    advice = 0.05 * torch.randn(256, 500, generator=generator)
    yield compare(
        "mean (256, 300, 500) / samples.mean(-2)",
        partial(mean_module, samples, advice),
        partial(samples.mean, -2),
        1 / 6,
    )
    for shape in ((1024, 1000), (16, 100_000)):
        x = torch.randn(shape, generator=generator)
        for share in (0.01, 0.5):
            radius = share * float(x.abs().sum(-1).mean())
            assert torch.allclose(project_l1_ball(x, radius), sparsemax_projection(x, radius), atol=1e-3)
            name = f"project_l1_ball {shape}, radius {share:.0%} of the norm / sparsemax"
            yield compare(name, partial(project_l1_ball, x, radius), partial(sparsemax_projection, x, radius), 5)
    batch, factors = torch.randn(256, 200, 24, generator=generator), torch.randn(256, 24, 96, generator=generator)
    ours = partial(TestAndOptimizeCovariance(), batch, factors @ factors.mT / 96)
    yield compare(
        "covariance (256, 200, 24) / LedoitWolf loop", ours, lambda: [LedoitWolf().fit(x) for x in batch.numpy()], 1
    )
    if not slow:
        return
    one = normal(generator, 100, 500) + 0.5 * (torch.arange(500) < 100)
    peer = partial(LassoLarsCV(cv=5).fit, np.tile(np.eye(500), (100, 1)), one.flatten().numpy())
    yield compare("mean, d = 500, n = 100 / LassoLarsCV", partial(mean_module, one, torch.zeros(500)), peer, 1000, 5)
    for name, binding, target in (("slack", False, 100), ("binding", True, 4)):
        native, reference = (partial(gradient, s, *covariance_problem(binding)) for s in ("native", "cvxpylayers"))
        yield compare(
            f"project_covariance and backward, d = 60, floor {name} / cvxpylayers", native, reference, target, 5
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skip-slow", action="store_true", help="leave out the peers that take seconds")
    slow = not parser.parse_args().skip_slow
    print_table(hardware(), ("work / peer", "ours, ms", "peer, ms", "speed-up", "target", ""), rows(slow))
    for solver in ("native", "cvxpylayers")[: 1 + slow]:
        print(
            f"Gradient error of {solver}, floor binding: "
            f"{gradient_error(solver, *covariance_problem(True)):.1e} (target 1e-4)"
        )
