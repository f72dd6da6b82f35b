"""Each operation beside its peer in one run: python benchmarks/speed.py [--device cuda] [--only REGEX] [--skip-slow]

The times are medians of alternating timings in one process. On shared cores a ratio varies by up to twofold between
runs. The wrong advice is off in every mean and every covariance. Where n is near d, the unit is a batched
float64 ``eigh`` of (batch, d, d). The peers are timed on one problem there, GraphicalLassoCV up to d = 128.

Where the time goes:

- Joint, n near d: three eigendecompositions, for the two targets and the mean, and about as much again in products and
  Cholesky factors. A chain also calls for the entrywise candidates, which take a fourth and many passes.
- Joint, (256, 200, 24): half in the fit, a third in the certificate, and the rest in the search for copies. Torch runs
  eigendecompositions one at a time on the CPU.
- One problem: about 1,900 small operations, none of which stands out.
- The mean: a third in the one pass that gives the sums and the squares. The rest is small algebra on each problem's
  block sums, and two fits in float64, one of them for the certificate.
- ``calibrate``: about 50 fits of held-out groups.
"""

import argparse
import itertools
import re
import statistics
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from common import hardware, print_table
from entmax import sparsemax
from sklearn.covariance import GraphicalLassoCV, LedoitWolf
from sklearn.linear_model import LassoLarsCV
from torch import Tensor

from torch_gaussadv import Advice, Scorer, TestAndOptimize, TestAndOptimizeCovariance, TestAndOptimizeMean
from torch_gaussadv.common.seeding import normal, seeded
from torch_gaussadv.common.tensors import place
from torch_gaussadv.functional import project_covariance, project_l1_ball
from torch_gaussadv.training import calibrate

Work = Callable[[], object]
Pair = tuple[Work, Work]
Shape = tuple[int, ...]

MISSING_SHARE = 0.1
# The last has the rows for a certificate.
NEAR_SQUARE = ((256, 50, 64), (64, 100, 128), (32, 200, 160), (16, 256, 256), (1, 300, 1024), (4, 2000, 256))


class Case(NamedTuple):
    """``prepare`` gives our work and the peer's on a device."""

    name: str
    prepare: Callable[[torch.device], Pair]
    repeats: int


def seconds(work: Work, device: torch.device) -> float:
    """The mean time of the calls that fill 0.1 s, since one short call mostly measures the scheduler."""
    start = time.perf_counter()
    calls = 0
    while (elapsed := time.perf_counter() - start) < 0.1:
        work()
        # An accelerator returns before its work is done.
        torch.get_device_module(device).synchronize()
        calls += 1
    return elapsed / calls


def medians(works: Sequence[Work], repeats: int, device: torch.device) -> list[float]:
    """Of alternating timings, after one to warm up."""
    times = [[seconds(work, device) for work in works] for _ in range(repeats + 1)][1:]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def compare(case: Case, device: torch.device) -> tuple[str, ...]:
    mine, theirs = medians(case.prepare(device), case.repeats, device)
    return case.name, f"{1e3 * mine:,.2f}", f"{1e3 * theirs:,.1f}", f"{mine / theirs:.3g}"


def sparsemax_projection(x: Tensor, radius: float) -> Tensor:
    """The ℓ1 projection of points outside the ball."""
    return x.sign() * radius * sparsemax(x.abs() / radius, dim=-1)


def covariance_problem(binding: bool, dim: int = 60) -> tuple[Tensor, float, float]:
    rows = normal(seeded(), 40 if binding else 600, dim)
    target = rows.T @ rows / len(rows)
    return target, float((target - torch.eye(dim)).abs().sum()) / 2, 0.5 if binding else 0.1


def gradient(solver: str, target: Tensor, radius: float, floor: float) -> Tensor:
    target = target.clone().requires_grad_()
    weights = normal(seeded(1), *target.shape).to(target)
    return torch.autograd.grad(project_covariance(target, radius, floor, solver), target, weights)[0]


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


def ledoit_wolf_loop(batch: Tensor) -> Work:
    """Always on the CPU."""
    n, dim = batch.shape[-2:]
    # Without the precision, whose pseudo-inverse would be most of the peer's time on wide rows.
    peer, problems = LedoitWolf(store_precision=dim < n), batch.reshape(-1, n, dim).numpy()
    return lambda: [peer.fit(x) for x in problems]


def joint(shape: Shape, is_right: bool, device: torch.device) -> Pair:
    """All problems share the advice. The wrong one is off in every column's mean and in every covariance."""
    generator, dim = seeded(), shape[-1]
    batch = torch.randn(shape, generator=generator)
    wrong = torch.randn(dim, generator=generator), random_covariance(generator, dim)
    advice = Advice(*(x.to(device) for x in ((torch.zeros(dim), torch.eye(dim)) if is_right else wrong)))
    return partial(TestAndOptimize(), batch.to(device), advice), ledoit_wolf_loop(batch)


def covariance(shape: Shape, device: torch.device) -> Pair:
    generator = seeded()
    batch = torch.randn(shape, generator=generator)
    advice = random_covariance(generator, shape[0], shape[-1])
    return partial(TestAndOptimizeCovariance(), batch.to(device), advice.to(device)), ledoit_wolf_loop(batch)


def earlier_and_later(shape: Shape, n_earlier: int) -> tuple[Tensor, Tensor]:
    """Groups of 30 rows to calibrate on, and a batch of that ``shape`` from the same source."""
    generator = seeded()
    count, n, dim = shape
    rows = torch.randn(count + n_earlier, 30, dim, generator=generator)
    groups = rows + torch.randn(count + n_earlier, 1, dim, generator=generator)
    return groups[count:], groups[:count, :n].contiguous()


def calibrated(shape: Shape, has_gaps: bool, device: torch.device) -> Pair:
    """The peer gets the complete rows."""
    earlier, batch = earlier_and_later(shape, 64)
    advice = calibrate(earlier, effort=0.2, progress=False)()
    advice = advice._replace(mean=place(advice.mean, device), covariance=place(advice.covariance, device))
    missing = torch.rand(shape, generator=seeded(1)) < MISSING_SHARE * has_gaps
    samples = batch.masked_fill(missing, torch.nan).to(device)
    return partial(TestAndOptimize(allow_missing=has_gaps), samples, advice), ledoit_wolf_loop(batch)


def calibrating(shape: Shape, device: torch.device) -> Pair:
    """``calibrate`` works on the CPU, whatever the ``device``."""
    earlier, batch = earlier_and_later(shape, 60)
    return partial(calibrate, earlier, progress=False), ledoit_wolf_loop(batch)


def mean(shape: Shape, call: str, device: torch.device) -> Pair:
    generator = seeded()
    samples = torch.randn(shape, generator=generator).to(device)
    advice = 0.05 * torch.randn(shape[0], shape[-1], generator=generator).to(device)
    return partial(getattr(TestAndOptimizeMean(), call), samples, advice), partial(samples.mean, -2)


def l1_projection(shape: Shape, share: float, device: torch.device) -> Pair:
    x = torch.randn(shape, generator=seeded()).to(device)
    radius = share * float(x.abs().sum(-1).mean())
    assert torch.allclose(project_l1_ball(x, radius), sparsemax_projection(x, radius), atol=1e-3)
    return partial(project_l1_ball, x, radius), partial(sparsemax_projection, x, radius)


def lasso(device: torch.device) -> Pair:
    rows = normal(seeded(), 100, 500) + 0.5 * (torch.arange(500) < 100)
    peer = partial(LassoLarsCV(cv=5).fit, np.tile(np.eye(500), (100, 1)), rows.flatten().numpy())
    return partial(TestAndOptimizeMean(), place(rows, device), torch.zeros(500, device=device)), peer


def sdp(binding: bool, device: torch.device) -> Pair:
    target, radius, floor = covariance_problem(binding)
    ours = partial(gradient, "native", place(target, device), radius, floor)
    return ours, partial(gradient, "cvxpylayers", target, radius, floor)


def near_square(shape: Shape, chained: bool, device: torch.device) -> Pair:
    """Independent columns under wrong advice, or a chain at 0.8 under the advice I."""
    generator, (count, _, dim) = seeded(), shape
    batch, index = torch.randn(shape, generator=generator), torch.arange(dim)
    advice = Advice(torch.randn(dim, generator=generator), random_covariance(generator, dim))
    if chained:
        batch = batch @ torch.linalg.cholesky(0.8 ** (index[:, None] - index).abs()).T
        advice = advice._replace(covariance=torch.eye(dim))
    matrices = place(random_covariance(generator, count, dim).double(), device)
    return partial(TestAndOptimize(), batch.to(device), advice.to(device)), partial(torch.linalg.eigh, matrices)


def near_square_rows(device: torch.device, slow: bool) -> Iterator[tuple[object, ...]]:
    for shape, chained in itertools.product(NEAR_SQUARE, (False, True)):
        pair = near_square(shape, chained, device)
        ours, unit = medians(pair, 5, device)
        first = pair[0].args[0][0].cpu().double().numpy()
        with warnings.catch_warnings(action="ignore"):
            wolf = shape[0] * seconds(partial(LedoitWolf().fit, first), device)
            timed = slow and shape[-1] <= 128
            lasso = f"{ours / shape[0] / seconds(partial(GraphicalLassoCV().fit, first), device):.2g}" if timed else ""
        name, ratio = "chain" if chained else "independent", ours / unit
        yield shape, name, f"{1e3 * ours:,.0f}", ours / wolf, lasso, ratio


def growth_rows(device: torch.device) -> Iterator[tuple[object, ...]]:
    for n in (4, 8, 9, 12, 16, 24, 36, 50, 51, 75, 100, 101, 150):
        work, _ = near_square((196, n, 100), False, device)
        size = sum(x.nbytes for x in Scorer(work()).state_dict().values())
        yield n, f"{1e3 * medians([work], 5, device)[0]:,.0f}", size / 1e6


def cases_against_ledoit_wolf() -> Iterator[Case]:
    narrow, wide = (1000, 5, 24), (100, 5, 256)
    for shape, repeats in (((300, 6, 200), 7), ((100, 12, 900), 5), (narrow, 7), ((5, 24), 15)):
        yield Case(f"joint {shape}, wrong advice", partial(joint, shape, False), repeats)
    many = (256, 200, 24)
    yield Case(f"joint {many}, right advice", partial(joint, many, True), 15)
    yield Case(f"joint {many}, wrong advice", partial(joint, many, False), 15)
    yield Case(f"covariance {many}, advice for each", partial(covariance, many), 15)
    for shape in (narrow, wide):
        yield Case(f"calibrated {shape}", partial(calibrated, shape, False), 7)
    for shape in (narrow, wide):
        yield Case(f"calibrated {shape}, {MISSING_SHARE:.0%} missing", partial(calibrated, shape, True), 5)
    for shape in (narrow, wide):
        yield Case(f"calibrate on (60, 30, {shape[-1]}), beside {shape}", partial(calibrating, shape), 3)


def cases(slow: bool) -> Iterator[Case]:
    for case in cases_against_ledoit_wolf():
        yield case._replace(name=f"{case.name} / LedoitWolf loop")
    for call in ("forward", "optimize"):
        yield Case(f"mean (256, 300, 500), {call} / samples.mean(-2)", partial(mean, (256, 300, 500), call), 21)
    for shape in ((1024, 1000), (16, 100_000)):
        for share in (0.01, 0.5):
            name = f"project_l1_ball {shape}, radius {share:.0%} of the norm / sparsemax"
            yield Case(name, partial(l1_projection, shape, share), 21)
    if not slow:
        return
    yield Case("mean, d = 500, n = 100 / LassoLarsCV", lasso, 5)
    for floor, binding in (("slack", False), ("binding", True)):
        name = f"project_covariance and backward, d = 60, floor {floor} / cvxpylayers"
        yield Case(name, partial(sdp, binding), 5)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu", help="for our side, and for peers in torch")
    parser.add_argument("--only", default="", metavar="REGEX", help="run the rows whose name has a match")
    parser.add_argument("--skip-slow", action="store_true", help="leave out the peers that take seconds")
    flags = parser.parse_args()
    chosen = [case for case in cases(not flags.skip_slow) if re.search(flags.only, case.name)]
    if not chosen:
        parser.error(f"no row's name matches {flags.only!r}")
    if flags.device.index is not None:
        torch.accelerator.set_device_index(flags.device)
    header = ("work / peer", "ours, ms", "peer, ms", "ours / peer")
    print_table(f"{hardware()}, on {flags.device}", header, (compare(case, flags.device) for case in chosen))
    if not flags.only:
        header = ("joint", "columns", "ours, ms", "/ LedoitWolf", "/ GraphicalLassoCV", "/ eigh")
        print_table("Where n is near d", header, near_square_rows(flags.device, not flags.skip_slow))
        print_table("Joint (196, n, 100), wrong advice", ("n", "ours, ms", "Scorer, MB"), growth_rows(flags.device))
    for solver in () if flags.only else ("native", "cvxpylayers")[: 2 - flags.skip_slow]:
        print(f"\nGradient error of {solver}, floor binding: {gradient_error(solver, *covariance_problem(True)):.1e}")
