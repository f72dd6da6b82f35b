"""Time and memory at ten times each usual size, and at the largest sizes: python benchmarks/scale.py"""

import multiprocessing
import re
import time
from collections.abc import Iterator
from pathlib import Path

import torch
from common import hardware, print_table, verdict

from torch_gaussadv import Advice, LowRank, Moments
from torch_gaussadv.common.seeding import seeded
from torch_gaussadv.modules import estimator_for


def resident_mb(field: str) -> float:
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text(encoding="utf-8"))[1]) / 1024


def measure(kind: str, batch: int, n: int, dim: int, mode: str) -> tuple[float, float, float]:
    """In a fresh process, on Linux: the best of three times, the peak memory beyond the input, and the whole peak."""
    generator = seeded()
    module = estimator_for(kind)
    module(torch.randn(9, 3, generator=generator), Advice(torch.zeros(3), torch.eye(3)))
    if mode == "low rank":
        advice = Advice(torch.zeros(dim), LowRank(torch.randn(batch, dim, 8, generator=generator), torch.ones(dim)))
    else:
        advice = Advice(torch.zeros(batch, dim), None if kind == "mean" else torch.eye(dim).repeat(batch, 1, 1))
    samples = (
        None if mode == "stream" else torch.randn(batch, n, dim, generator=generator).requires_grad_(mode == "backward")
    )
    before = resident_mb("VmRSS")
    times = []
    for _ in range(3):
        start = time.perf_counter()
        if mode == "stream":
            module(
                Moments.from_chunks(torch.randn(batch, 50_000, dim, generator=generator) for _ in range(n // 50_000)),
                advice,
            )
        elif mode == "backward":
            module(
                samples, Advice(advice.mean, advice.covariance.requires_grad_())
            ).covariance.square().sum().backward()
        elif mode == "low rank":
            module(samples, advice).log_prob(samples)
        else:
            module(samples, advice)
        times.append(time.perf_counter() - start)
    return min(times), resident_mb("VmHWM") - before, resident_mb("VmHWM")


def isolated(*case: object) -> tuple[float, float, float]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(measure, case)


def growth_rows() -> Iterator[tuple[object, ...]]:
    for kind, usual in (("mean", (256, 300, 500)), ("joint", (256, 200, 24))):
        base = isolated(kind, *usual, "forward")
        yield kind, usual, f"{base[0]:.3f}", f"{base[1]:.0f}", "", "", ""
        for axis in range(3):
            shape = tuple(size * (10 if i == axis else 1) for i, size in enumerate(usual))
            seconds, memory, _ = isolated(kind, *shape, "forward")
            needs = "1,000 and 100" if (kind, axis) == ("joint", 2) else "10"
            yield (
                kind,
                shape,
                f"{seconds:.3f}",
                f"{memory:.0f}",
                f"{seconds / base[0]:.1f}",
                f"{memory / base[1]:.1f}",
                needs,
            )


def largest_rows() -> Iterator[tuple[object, ...]]:
    for case in (
        ("mean", 1, 100, 10**6, "forward"),
        ("joint", 4, 10, 30_000, "low rank"),
        ("covariance", 1, 1000, 500, "backward"),
        ("joint", 1, 10**6, 24, "stream"),
        ("joint", 1, 10**7, 24, "stream"),
    ):
        seconds, memory, peak = isolated(*case)
        yield case[0], case[1:4], case[4], f"{seconds:.2f}", f"{memory:.0f}", f"{peak:.0f}", verdict(peak < 2048)


if __name__ == "__main__":
    header = ("kind", "batch, n, d", "seconds", "MB beyond the input", "time ×", "memory ×", "the job needs ×")
    print_table(hardware(), header, growth_rows())
    print_table(
        "Largest sizes",
        ("kind", "batch, n, d", "work", "seconds", "MB beyond the input", "peak MB", "2 GB"),
        largest_rows(),
    )
