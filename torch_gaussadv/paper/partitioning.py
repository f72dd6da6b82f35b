"""Partitioning schemes: blocks of coordinates whose principal subtensors cover every cell."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..common.checks import require_choice

_MAX_CELLS = 2 * 10**8


@dataclass(frozen=True, eq=False)
class Partitioning:
    """``blocks`` (w, k) lists coordinates below ``dim``; −1 pads a short block. ``order`` is q: 1 or 2."""

    blocks: Tensor
    dim: int
    order: int

    def parameters(self) -> tuple[int, int, int, int, int]:
        """The measured (q, d, k, a, b): the largest block, and the fewest and most blocks that any cell is in."""
        require_choice(str(self.order), ("1", "2"), "order")
        ordered = self.blocks.sort(-1).values
        if ordered.min() < -1 or ordered.max() >= self.dim or ((ordered.diff() == 0) & (ordered[:, 1:] >= 0)).any():
            raise ValueError(f"each block must list distinct coordinates below {self.dim}")
        cells = self.blocks
        present = self.blocks >= 0
        if self.order == 2:
            cells = _pairs(cells, self.dim)
            present = present[:, :, None] & present[:, None, :]
        cover = torch.bincount(cells[present], minlength=self.dim**self.order)
        return self.order, self.dim, int((self.blocks >= 0).sum(-1).max()), int(cover.min()), int(cover.max())

    def satisfies(self, q: int, d: int, k: int, a: int, b: float) -> bool:
        """Whether this is a (q, d, k, a, b)-partitioning."""
        order, dim, size, least, most = self.parameters()
        return (order, dim) == (q, d) and size <= k and least >= a and most <= b


def _pairs(blocks: Tensor, dim: int) -> Tensor:
    return blocks[:, :, None] * dim + blocks[:, None, :]


def _require_size(dim: int, block_size: int, least: int) -> None:
    if not least <= block_size <= dim:
        raise ValueError(f"block_size must lie between {least} and d = {dim}, not {block_size}")


def contiguous_partitioning(dim: int, block_size: int) -> Partitioning:
    """The (1, d, k, 1, 1)-partitioning into runs of k coordinates."""
    _require_size(dim, block_size, 1)
    index = torch.arange(-(-dim // block_size) * block_size, device="cpu")
    return Partitioning(index.where(index < dim, -1).view(-1, block_size), dim, 1)


def random_partitioning(dim: int, block_size: int, generator: torch.Generator | None = None) -> Partitioning:
    """The paper's 10 d(d − 1) ln d / (k(k − 1)) random blocks, less those that cover no new cell of a matrix.

    The draw is repeated until every cell is covered. It uses a fixed seed unless a CPU ``generator`` is given.
    """
    _require_size(dim, block_size, min(2, dim))
    if block_size == dim:
        return Partitioning(torch.arange(dim, device="cpu")[None], dim, 2)
    generator = generator or torch.Generator().manual_seed(0)
    count = math.ceil(10 * dim * (dim - 1) * math.log(dim) / (block_size * (block_size - 1)))
    if count * max(dim, block_size**2) > _MAX_CELLS:
        raise ValueError(
            f"{count:,} random blocks of size {block_size} in dimension {dim} are too many; raise eta or block_size"
        )
    while True:
        blocks = torch.rand(count, dim, generator=generator, dtype=torch.float32, device="cpu").topk(block_size).indices
        owner = torch.arange(count, device="cpu").repeat_interleave(block_size**2)
        first = owner.new_full((dim**2,), count).scatter_reduce(0, _pairs(blocks, dim).flatten(), owner, "amin")
        if first.max() < count:
            return Partitioning(blocks[first.unique()].sort(-1).values, dim, 2)
