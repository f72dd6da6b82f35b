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

from torch_gaussadv import Advice, TestAndOptimize, TestAndOptimizeCovariance, TestAndOptimizeMean
from torch_gaussadv.common.seeding import normal, seeded
from torch_gaussadv.functional import project_covariance, project_l1_ball
from torch_gaussadv.training import calibrate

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
    """Medians of alternating timings, after one to warm up. ``target`` is the largest share of the peer's time."""
    times = [(seconds(ours), seconds(peer)) for _ in range(repeats + 1)][1:]
    mine, theirs = (statistics.median(column) for column in zip(*times, strict=True))
    ratio = mine / theirs
    return (
        name,
        f"{1e3 * mine:,.2f}",
        f"{1e3 * theirs:,.1f}",
        f"{ratio:.2g}",
        f"{target:.4g}",
        verdict(ratio <= target),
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


def random_covariance(generator: torch.Generator, *shape: int) -> Tensor:
    factors = torch.randn(*shape, 4 * shape[-1], generator=generator)
    return factors @ factors.mT / (4 * shape[-1])


def against_ledoit_wolf(shape: tuple[int, int, int], shared: bool, most: float, repeats: int) -> Row:
    """The joint module with shared advice, or the covariance module with advice for each problem."""
    generator = seeded()
    batch = torch.randn(shape, generator=generator)
    if shared:
        advice = Advice(torch.zeros(shape[-1]), random_covariance(generator, shape[-1]))
        ours = partial(TestAndOptimize(), batch, advice)
    else:
        ours = partial(TestAndOptimizeCovariance(), batch, random_covariance(generator, shape[0], shape[-1]))
    name = f"joint {shape}, shared advice" if shared else f"covariance {shape}, advice for each"
    # Without the precision, whose pseudo-inverse would be most of the peer's time on wide rows.
    peer = LedoitWolf(store_precision=shape[-1] < shape[-2])
    return compare(f"{name} / LedoitWolf loop", ours, lambda: [peer.fit(x) for x in batch.numpy()], most, repeats)


def calibrated(shape: tuple[int, int, int], most: float, repeats: int) -> Row:
    """The joint module, calibrated on 64 groups of 30 rows."""
    generator = seeded()
    count, n, dim = shape
    groups = torch.randn(count + 64, 30, dim, generator=generator) + torch.randn(
        count + 64, 1, dim, generator=generator
    )
    advice, batch = calibrate(groups[count:], effort=0.2)(), groups[:count, :n].contiguous()
    ours, peer = partial(TestAndOptimize(), batch, advice), LedoitWolf(store_precision=dim < n)
    name = f"joint {shape}, calibrated / LedoitWolf loop"
    return compare(name, ours, lambda: [peer.fit(x) for x in batch.numpy()], most, repeats)


def rows(slow: bool) -> Iterator[Row]:
    yield against_ledoit_wolf((300, 6, 200), True, 0.5, 7)
    yield against_ledoit_wolf((100, 12, 900), True, 1, 5)
    yield against_ledoit_wolf((256, 200, 24), True, 0.5, 15)
    yield against_ledoit_wolf((256, 200, 24), False, 0.7, 15)
    yield calibrated((1000, 5, 24), 1.5, 7)
    generator = seeded()
    mean_module = TestAndOptimizeMean()
    samples = torch.randn(256, 300, 500, generator=generator)
    advice = 0.05 * torch.randn(256, 500, generator=generator)
    yield compare(
        "mean (256, 300, 500) / samples.mean(-2)", partial(mean_module, samples, advice), partial(samples.mean, -2), 3
    )
    for shape in ((1024, 1000), (16, 100_000)):
        x = torch.randn(shape, generator=generator)
        for share in (0.01, 0.5):
            radius = share * float(x.abs().sum(-1).mean())
            assert torch.allclose(project_l1_ball(x, radius), sparsemax_projection(x, radius), atol=1e-3)
            name = f"project_l1_ball {shape}, radius {share:.0%} of the norm / sparsemax"
            yield compare(name, partial(project_l1_ball, x, radius), partial(sparsemax_projection, x, radius), 0.2)
    if not slow:
        return
    one = normal(generator, 100, 500) + 0.5 * (torch.arange(500) < 100)
    peer = partial(LassoLarsCV(cv=5).fit, np.tile(np.eye(500), (100, 1)), one.flatten().numpy())
    yield compare("mean, d = 500, n = 100 / LassoLarsCV", partial(mean_module, one, torch.zeros(500)), peer, 0.001, 5)
    for name, binding, target in (("slack", False, 0.01), ("binding", True, 0.25)):
        native, reference = (partial(gradient, s, *covariance_problem(binding)) for s in ("native", "cvxpylayers"))
        yield compare(
            f"project_covariance and backward, d = 60, floor {name} / cvxpylayers", native, reference, target, 5
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skip-slow", action="store_true", help="leave out the peers that take seconds")
    slow = not parser.parse_args().skip_slow
    print_table(hardware(), ("work / peer", "ours, ms", "peer, ms", "ours / peer", "target", ""), rows(slow))
    for solver in ("native", "cvxpylayers")[: 1 + slow]:
        print(
            f"Gradient error of {solver}, floor binding: "
            f"{gradient_error(solver, *covariance_problem(True)):.1e} (target 1e-4)"
        )
