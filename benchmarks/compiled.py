"""The estimator as a layer: python benchmarks/compiled.py [--device cuda] [--only REGEX]

A training step is a predictor's call, ``optimize``, a loss against the truth, and the backward pass. It is timed in
eager mode and under ``torch.compile(fullgraph=True)``, in alternation. The rows are Gaussian, so eager mode skips the
steps for ties and copies, which the graph runs. Compiling takes minutes; to time it, set TORCHINDUCTOR_CACHE_DIR to an
empty folder.

Operators are those of one eager ``optimize`` that are no views, and reads are those among them that fetch a value.
"""

import argparse
import re
import time
from collections.abc import Iterator
from typing import Any

import torch
from common import hardware, print_table
from speed import earlier_and_later, medians
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from torch_gaussadv import Advice, TestAndOptimize, TestAndOptimizeMean
from torch_gaussadv.training import calibrate

N_FEATURES = 8
CASES = [
    ("mean", (6, 30, 12)),
    ("mean", (256, 30, 64)),
    ("diagonal", (256, 30, 64)),
    ("joint", (6, 30, 12)),
    ("joint", (256, 30, 12)),
    ("calibrated", (6, 30, 12)),
]


class Operators(TorchDispatchMode):
    count = reads = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not func.is_view
        self.reads += func.name() in ("aten::_local_scalar_dense", "aten::nonzero")
        return func(*args, **(kwargs or {}))


class Step(nn.Module):
    def __init__(self, name: str, dim: int) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(N_FEATURES, 32), nn.ReLU(), nn.Linear(32, 2 * dim))
        self.name = name
        method = "diagonal" if name == "diagonal" else "blend"
        self.estimator = (TestAndOptimizeMean if name == "mean" else TestAndOptimize)(method=method, validate=False)
        if name == "calibrated":
            earlier, _ = earlier_and_later((1, 1, dim), 64)
            self.calibration = calibrate(earlier, Advice(torch.zeros(dim), torch.eye(dim)), effort=0.2, progress=False)

    def advise(self, features: Tensor) -> Advice:
        mean, logs = self.network(features).chunk(2, -1)
        advice = Advice(mean, logs.exp() if self.name == "diagonal" else logs.exp().diag_embed())
        return self.calibration(advice) if self.name == "calibrated" else advice

    def forward(self, features: Tensor, rows: Tensor) -> Tensor:
        """The truth is N(0, I)."""
        mean, covariance = self.estimator.optimize(rows, self.advise(features))
        if covariance is None:
            return mean.square().mean()
        error = covariance.variance - 1 if self.name == "diagonal" else covariance - torch.eye(mean.shape[-1]).to(mean)
        return mean.square().mean() + error.square().mean()


def measure(name: str, shape: tuple[int, ...], device: torch.device) -> tuple[object, ...]:
    torch.manual_seed(0)
    torch.compiler.reset()
    step = Step(name, shape[-1]).to(device)
    features, rows = torch.randn(shape[0], N_FEATURES).to(device), torch.randn(shape).to(device)
    with torch.no_grad():
        advice = step.advise(features)
        with Operators() as operators:
            step.estimator.optimize(rows, advice)

    def gradient(module: nn.Module) -> Tensor:
        return torch.cat([x.flatten() for x in torch.autograd.grad(module(features, rows), list(step.parameters()))])

    graph, start = torch.compile(step, fullgraph=True), time.perf_counter()
    difference = float((gradient(graph) - gradient(step)).norm() / gradient(step).norm())
    compiling = time.perf_counter() - start
    eager, compiled = medians([lambda: gradient(step), lambda: gradient(graph)], 15, device)
    return (
        name,
        shape,
        operators.count,
        operators.reads,
        1e3 * eager,
        1e3 * compiled,
        eager / compiled,
        round(compiling),
        f"{difference:.0e}",
    )


def rows_of(only: str, device: torch.device) -> Iterator[tuple[object, ...]]:
    return (measure(name, shape, device) for name, shape in CASES if re.search(only, f"{name} {shape}"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--only", default="", metavar="REGEX", help="run the rows whose name and shape have a match")
    flags = parser.parse_args()
    header = (
        "estimator",
        "rows",
        "operators",
        "reads",
        "eager, ms",
        "compiled, ms",
        "speed-up",
        "compiling, s",
        "gradients differ by",
    )
    print_table(f"{hardware()}, on {flags.device}", header, rows_of(flags.only, flags.device))
