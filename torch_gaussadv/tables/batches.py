"""Groups of unequal size as padded batches."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ..common.tensors import chunk_size


class Members:
    """Only pickles of release 0.2.0 name this: a ``SampleTable`` kept its ``order`` and ``sizes`` in one."""


def pad(order: np.ndarray, sizes: np.ndarray, groups: np.ndarray) -> tuple[Tensor, Tensor]:
    """The positions (len(groups), n) of those groups' rows, and which are real. A short group repeats its last row.

    ``order`` lists the positions of all rows group by group, and ``sizes`` has the number in each group.
    """
    starts, sizes = (sizes.cumsum() - sizes)[groups, None], sizes[groups, None]
    steps = np.arange(sizes.max())
    return torch.from_numpy(order[starts + np.minimum(steps, sizes - 1)]), torch.from_numpy(steps < sizes)


def batches(sizes: np.ndarray, cost: Callable[[int], int], key: Callable[[int], object] = bool) -> Iterator[np.ndarray]:
    """Groups whose ``sizes`` are within a factor of 2 and have one ``key``, so that no large one pads all others.

    ``cost`` is the count of numbers that a group of that size takes. Empty groups are left out.
    """
    classes = dict[object, list[int]]()
    for size in np.unique(sizes[sizes > 0]).tolist():
        classes.setdefault(((size - 1).bit_length(), key(size)), []).append(size)
    for alike in classes.values():
        groups = np.flatnonzero(np.isin(sizes, alike))
        step = chunk_size(torch.device("cpu"), cost(alike[-1]))
        yield from np.split(groups, range(step, len(groups), step))
