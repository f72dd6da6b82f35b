"""Rows in groups, together with their advice. Every source of advice gives this."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_gaussadv.advice import Advice
from torch_gaussadv.common.devices import CPU, on_device, read_device, with_float64
from torch_gaussadv.data.scales import Scales
from torch_gaussadv.effects.fitting.run import PATIENCE
from torch_gaussadv.tables.samples import Group, SampleTable
from torch_gaussadv.tables.seen_rows import SeenRows
from torch_gaussadv.training.fitting.defaults import Training

T = TypeVar("T")


class Running(NamedTuple):
    """The ``device`` of the mixed model and the covariances, the draws' ``seed``, and whether to show ``progress``."""

    device: torch.device = CPU
    seed: int = 0
    progress: bool = False

    @staticmethod
    def of(training: Training) -> "Running":
        """A table's columns need float64 to keep their digits, so a device without it only trains the predictor."""
        return Running(with_float64(read_device(training.device)), training.seed, training.progress)

    def placed(self, tree: T) -> T:
        return on_device(tree, self.device)

    def shown(self, steps: Iterable[T], label: str) -> Iterable[T]:
        """With a bar on a terminal, once they have taken some seconds."""
        return tqdm(steps, label, leave=False, delay=PATIENCE, disable=None if self.progress else True)


class Advisor(NamedTuple):
    """Advice on the scales for the ``groups`` at those positions, which can share a batch.

    Attributes:
        advise: from some of those positions to their advice. The rows stand in for what it lacks, or for all of it.
        independent: whether nothing in it was chosen on these rows, so that a bound may go through it.
    """

    groups: np.ndarray
    advise: Callable[[np.ndarray], Advice] | None
    independent: bool = False


@dataclass(frozen=True, eq=False)
class Empty:
    """Groups without rows: their ``labels``, the same as a ``frame`` in the user's own types, and their ``units``."""

    labels: list[Group] = field(default_factory=list)
    frame: pd.DataFrame = field(default_factory=pd.DataFrame)
    units: list[str] = field(default_factory=list)

    def __add__(self, other: "Empty") -> "Empty":
        if not self.labels:
            return other
        frame = pd.concat([self.frame, other.frame], ignore_index=True)
        return Empty(self.labels + other.labels, frame, self.units + other.units)


class PredictedRows(NamedTuple):
    """Predictions of the k ``columns`` at those positions.

    Attributes:
        own: (N, d), those of the samples, with NaN for none.
        values, weights, owner, subjects: those of all M rows (M, k), with or without the truth; and each row's weight,
            group and subject.
    """

    columns: list[int]
    own: Tensor
    values: Tensor
    weights: Tensor | None
    owner: Tensor
    subjects: Tensor | None


@dataclass(frozen=True, eq=False)
class Advised:
    """The samples and their advice, in the same column order.

    Attributes:
        advisors: gives the advice for each group's Gaussian, from the means (G, d) that the table's model expects of
            it, if there are any.
        source: where the advice came from, in words; ``None`` if there is none.
        seen: the rows that it was made from.
        reused: the positions of the groups whose rows are among those.
        borrows: whether the means come from the table's model. It takes the ``predicted`` means (G, d) as advice, in
            the table's units and with NaN where there are none. ``is_outside``: they were not learned from the table.
        predict: gives such means for further groups, from a table that describes them.
        empty: groups without rows. They come last among the G ``groups``.
        rows: predictions of single rows.
        obstacle: why the groups cannot learn from each other, as they otherwise would.
    """

    samples: SampleTable
    scales: Scales
    advisors: Callable[[Tensor | None], list[Advisor]]
    source: str | None
    seen: list[SeenRows] = field(default_factory=list)
    reused: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    borrows: bool = False
    predicted: Tensor | None = None
    is_outside: bool = True
    predict: Callable[[SampleTable], Tensor] | None = None
    empty: Empty = field(default_factory=Empty)
    rows: PredictedRows | None = None
    obstacle: str | None = None

    @property
    def groups(self) -> list[Group]:
        return [*self.samples.groups, *self.empty.labels]
