"""Groups of unequal size as padded batches."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..common.tensors import chunk_size


@dataclass(frozen=True, eq=False)
class Members:
    """The rows of each group: group g has ``order[starts[g]:][:sizes[g]]``, in the table's order."""

    order: np.ndarray
    starts: np.ndarray
    sizes: np.ndarray

    @staticmethod
    def of(owner: np.ndarray, n_groups: int) -> "Members":
        sizes = np.bincount(owner, minlength=n_groups)
        return Members(np.argsort(owner, kind="stable"), sizes.cumsum() - sizes, sizes)

    def only(self, groups: np.ndarray) -> "Members":
        """With no rows in the other groups."""
        return replace(self, sizes=self.sizes * np.isin(np.arange(len(self.sizes)), groups))

    def rows_of(self, group: int) -> np.ndarray:
        return self.order[self.starts[group] :][: self.sizes[group]]

    def padded(self, groups: np.ndarray) -> tuple[Tensor, Tensor]:
        """The rows' positions, (len(groups), n), and which are real. A short group repeats its last row."""
        steps = np.arange(self.sizes[groups].max())
        sizes = self.sizes[groups, None]
        positions = self.order[self.starts[groups, None] + np.minimum(steps, sizes - 1)]
        return torch.from_numpy(positions), torch.from_numpy(steps < sizes)

    def batches(self, cost: Callable[[int], int], kind: Callable[[int], object] = bool) -> Iterator[np.ndarray]:
        """Groups of one ``kind`` whose sizes are within a factor of 2, so that a large one does not pad all others.

        ``cost`` is the count of numbers that a group of that size takes.
        """
        classes = dict[object, list[int]]()
        for size in np.unique(self.sizes[self.sizes > 0]).tolist():
            classes.setdefault(((size - 1).bit_length(), kind(size)), []).append(size)
        for sizes in classes.values():
            groups = np.flatnonzero(np.isin(self.sizes, sizes))
            step = chunk_size(torch.device("cpu"), cost(sizes[-1]))
            yield from np.split(groups, range(step, len(groups), step))
