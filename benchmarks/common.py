"""What the benchmarks share: the standard truths, and printing a table."""

import platform
from collections.abc import Iterable, Sequence
from pathlib import Path

import torch
from torch import Tensor

from torch_gaussadv.common.seeding import normal, seeded


def covariance_truths(dim: int = 50) -> dict[str, Tensor]:
    """Five covariances, from equal to the advice I to far from it."""
    generator = seeded(1)
    identity = torch.eye(dim, dtype=torch.float64)
    index = torch.arange(dim)
    pairs = identity.clone()
    pairs[index[:20], index[:20] ^ 1] = 0.5
    direction = torch.nn.functional.normalize(normal(generator, dim), dim=0)
    rotation = torch.linalg.qr(normal(generator, dim, dim)).Q
    return {
        "I": identity,
        "ten pairs at 0.5": pairs,
        "I + 10 uuᵀ": identity + 10 * direction.outer(direction),
        "0.9^abs(i − j)": 0.9 ** (index[:, None] - index).abs().double(),
        "condition 10⁴": (rotation * torch.logspace(-2, 2, dim, dtype=torch.float64)) @ rotation.T,
    }


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, a row as soon as it is measured."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{float(cell):.3g}" if isinstance(cell, float | Tensor) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text(encoding="utf-8").splitlines() if info.exists() else []
    name = next((line.partition(":")[2].strip() for line in lines if "model name" in line), platform.processor())
    return f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}"
