"""Time and memory at ten times each usual size, and at the largest sizes: python benchmarks/scale.py

It needs Linux. The forward call is in float32, best of three, each size in a fresh process, with advice for each
problem. For the joint estimator, ten times d needs 1,000 times the arithmetic. "Low rank" includes ``log_prob``.

The wide table calibrates on groups of 30 rows and 2,000 columns, and then estimates 20 new groups from 5 rows with 1%
of the cells missing. The next has groups of 10 rows and 24 columns. Both have one run each.

The screen is an AnnData of simulated float32 counts, a quarter of them above zero, with four guides to a target. It has
one run, up to ``to_frame``, and its memory includes the AnnData. Printing the result then fits the model again for the
report.

The uneven tables have three columns and one run each, timed by the processor.
"""

import argparse
import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import anndata
import numpy as np
import pandas as pd
import torch
from common import hardware, print_table
from scipy import sparse
from torch import Tensor

from torch_gaussadv import Advice, LowRank, Moments, TestAndOptimize
from torch_gaussadv.common.seeding import seeded
from torch_gaussadv.modules import estimator_for
from torch_gaussadv.training import Model, calibrate, estimate_groups

WIDE = 2000
CELLS, GUIDES = 100_000, 500
GROUP_SIZES = {
    "1,001 of 103": [103] * 1001,
    "100,000, and 1,000 of 3": [100_000] + [3] * 1000,
    "10⁶, 2,000 of 1 and 20 of 3": [10**6] + [1] * 2000 + [3] * 20,
    "20,000 of 3": [3] * 20_000,
}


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


def isolated(function: Callable[..., Any], *case: object) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, case)


def growth_rows() -> Iterator[tuple[object, ...]]:
    for kind, usual in (("mean", (256, 300, 500)), ("joint", (256, 200, 24))):
        base = isolated(measure, kind, *usual, "forward")
        yield kind, usual, f"{base[0]:.3f}", f"{base[1]:.0f}", "", "", ""
        for axis in range(3):
            shape = tuple(size * (10 if i == axis else 1) for i, size in enumerate(usual))
            seconds, memory, _ = isolated(measure, kind, *shape, "forward")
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
        seconds, memory, peak = isolated(measure, *case)
        yield case[0], case[1:4], case[4], f"{seconds:.2f}", f"{memory:.0f}", f"{peak:.0f}"


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def related_groups(count: int, n: int, dim: int) -> tuple[Tensor, Advice]:
    """Rows (count, n, d) with eight common factors, and advice that has their covariance and errs along them."""
    draw = partial(torch.randn, generator=seeded())
    factors, said = draw(8, dim) / 3, draw(count, dim)
    rows = said[:, None] + (draw(count, 1, 8) + draw(count, n, 8)) @ factors + draw(count, n, dim)
    return rows, Advice(said, factors.mT @ factors + torch.eye(dim))


def as_frame(rows: Tensor) -> pd.DataFrame:
    count, n, _ = rows.shape
    return (
        pd.DataFrame(rows.flatten(0, 1).numpy()).add_prefix("x").assign(group=[f"g{i // n}" for i in range(count * n)])
    )


def measure_wide(advised: str, count: int) -> tuple[float, float, float]:
    """The time to calibrate on ``count`` groups, that to estimate 20 others from 5 rows with gaps, and the peak MB."""
    rows, (means, matrix) = related_groups(count + 20, 30, WIDE)
    later = rows[count:, :5].masked_fill(torch.rand(20, 5, WIDE, generator=seeded(1)) < 0.01, torch.nan)
    if advised == "Model.fit":
        model, learning = timed(partial(Model.fit, as_frame(rows[:count]), by="group", progress=False))
        _, using = timed(lambda: estimate_groups(as_frame(later), by="group", advice=model).to_frame())
        return learning, using, resident_mb("VmHWM")
    covariance = {"means": None, "one matrix": matrix, "a matrix each": matrix.expand(count, -1, -1)}[advised]
    calibration, learning = timed(partial(calibrate, rows[:count], Advice(means[:count], covariance), progress=False))
    advice = Advice(means[count:], None if covariance is None else matrix)
    _, using = timed(lambda: TestAndOptimize(allow_missing=True)(later, calibration(advice)).interval())
    return learning, using, resident_mb("VmHWM")


def wide_rows() -> Iterator[tuple[object, ...]]:
    for case in (("means", 60), ("one matrix", 60), ("a matrix each", 16), ("Model.fit", 60)):
        learning, using, peak = isolated(measure_wide, *case)
        yield *case, learning, using, f"{peak:.0f}"


def group_rows() -> Iterator[tuple[object, ...]]:
    # The first call loads parts of torch.
    calibrate(related_groups(8, 4, 3)[0], progress=False)
    for name, prepare in (
        ("calibrate", lambda rows: partial(calibrate, rows)),
        ("estimate_groups", lambda rows: partial(estimate_groups, as_frame(rows), by="group")),
    ):
        before = None
        for count in (60, 600, 6000, 60_000):
            _, seconds = timed(partial(prepare(related_groups(count, 10, 24)[0]), progress=False))
            yield name, count, seconds, "" if before is None else seconds / before
            before = seconds


def simulated_screen() -> anndata.AnnData:
    """A fifth of the targets move eight programmes of genes. Cells differ in depth, and along five directions."""
    random = np.random.default_rng(0)
    guide = random.integers(GUIDES, size=CELLS)
    moved = random.normal(size=(GUIDES // 4, 8)) * (random.random((GUIDES // 4, 1)) < 0.2)
    levels = random.normal(-1.6, 1.2, WIDE) + moved @ random.normal(0, 0.15, (8, WIDE))
    directions = np.vstack([random.normal(0, 0.12, (5, WIDE)), np.full(WIDE, 0.3)])
    rates = (np.exp(levels[x // 4] + random.normal(size=(len(x), 6)) @ directions) for x in np.split(guide, 100))
    counts = sparse.vstack([sparse.csr_matrix(random.poisson(x), dtype=np.float32) for x in rates])
    return anndata.AnnData(counts, pd.DataFrame({"target": guide // 4, "guide": guide}).rename(index=str))


def measure_screen(form: str) -> tuple[float, float, float]:
    """The seconds to the frame and to print, and the peak MB of both."""
    cells = simulated_screen()
    if form == "dense":
        cells.X = cells.X.toarray()
    result, seconds = timed(lambda: estimate_groups(cells, by=["target", "guide"]))
    return seconds + timed(result.to_frame)[1], timed(lambda: repr(result))[1], resident_mb("VmHWM")


def screen_rows() -> Iterator[tuple[object, ...]]:
    for form in ("sparse", "dense"):
        seconds, printing, peak = isolated(measure_screen, form)
        yield form, seconds, printing, f"{peak:.0f}"


def measure_uneven(sizes: list[int]) -> tuple[float, ...]:
    """The seconds to the frame, to print and to save; the peak MB; and the MB of the file and of the table as CSV."""
    random, group = np.random.default_rng(0), np.arange(len(sizes)).repeat(sizes)
    values = random.normal(size=(len(sizes), 3))[group] + random.normal(size=(len(group), 3))
    rows, clock = pd.DataFrame(values).add_prefix("x").assign(group=group), [time.process_time()]
    result = estimate_groups(rows, by="group", progress=False)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "estimate.json")
        for step in (result.to_frame, partial(repr, result), partial(result.save, path)):
            step()
            clock.append(time.process_time())
        return *np.diff(clock), resident_mb("VmHWM"), path.stat().st_size / 1e6, len(rows.to_csv(index=False)) / 1e6


def uneven_rows() -> Iterator[tuple[object, ...]]:
    found = [isolated(measure_uneven, sizes) for sizes in GROUP_SIZES.values()]
    ratio = (np.cumsum(found[1][:3]) / np.cumsum(found[0][:3])).max()
    for i, (name, (*seconds, peak, file, table)) in enumerate(zip(GROUP_SIZES, found, strict=True)):
        compared = f"{ratio:.2f}" if i == 1 else ""
        yield name, *seconds, compared, f"{peak:.0f}", file, table


TABLES = {
    "growth": (
        "Ten times each size",
        ("kind", "batch, n, d", "seconds", "MB beyond the input", "time ×", "memory ×", "the job needs ×"),
        growth_rows,
    ),
    "largest": (
        "Largest sizes",
        ("kind", "batch, n, d", "work", "seconds", "MB beyond the input", "peak MB"),
        largest_rows,
    ),
    "wide": (
        f"Calibrating on groups of 30 rows and {WIDE:,} columns",
        ("advice", "groups", "seconds", "seconds to estimate 20 more", "peak MB"),
        wide_rows,
    ),
    "groups": (
        "Ten times the groups, of 10 rows and 24 columns",
        ("work", "groups", "seconds", "time ×"),
        group_rows,
    ),
    "uneven": (
        "Groups of uneven size",
        ("rows", "seconds", "more to print", "more to save", "over even ones", "peak MB", "file's MB", "table's MB"),
        uneven_rows,
    ),
    "screen": (
        f"A screen of {CELLS:,} cells and {WIDE:,} genes in {GUIDES} groups",
        ("X", "seconds", "more to print", "peak MB"),
        screen_rows,
    ),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=TABLES, help="print just these tables")
    chosen = parser.parse_args().only
    print(hardware())
    for title, header, rows in map(TABLES.get, chosen):
        print_table(title, header, rows())
