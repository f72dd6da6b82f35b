"""A table that ``score`` or ``fill`` applies a stored estimate to, and writes back."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_gaussadv.estimate import Estimate
from torch_gaussadv.gaussians.low_rank import LowRank

from ..estimate_file import EstimateFile
from ..tables import ReadOptions, Table, read_table
from ..tables.batches import BATCH_NUMBERS, Members
from ..tables.matching import match_columns
from ..tables.samples import find_groups
from ..tables.table import abbreviate
from .common import read_options
from .output import emit_csv, require_outputs

_KEPT_DELIMITERS = (",", ";", "\t", "|")
# About this many temporaries of each size are alive at once.
_COPIES = 2


@dataclass(frozen=True, eq=False)
class Applied:
    """A ``table`` beside a ``stored`` estimate.

    Attributes:
        columns, places: the table's data columns, and where each stands among the estimate's.
        rows: in the estimate's columns, with NaN for what is missing or left out.
        owner: each row's position among the stored estimates; −1 where there is none for its group.
    """

    table: Table
    stored: EstimateFile
    columns: list[str]
    places: list[int]
    rows: Tensor
    owner: np.ndarray

    def batches(self, wanted: np.ndarray) -> Iterator[tuple[Estimate, Tensor]]:
        """Some groups' estimates, and the positions (groups, m) of ``wanted`` rows of theirs. A row may repeat."""
        chosen = torch.from_numpy(np.flatnonzero(wanted & (self.owner >= 0)))
        if not len(chosen):
            return
        estimates = self.stored.estimates
        dim = self.rows.shape[-1]
        form = estimates.gaussian.covariance
        width = form.factor.shape[-1] if isinstance(form, LowRank) else dim
        # Conditioning a row takes a copy of the factor, or a matrix over its missing cells.
        gaps = int(self.rows[chosen].isnan().sum(-1).max())
        row_cost = _COPIES * dim + (dim * width if gaps and isinstance(form, LowRank) else _COPIES * gaps**2)
        members = Members.of(self.owner[chosen.numpy()], len(estimates.mean))
        for groups in members.batches(lambda size: size * row_cost + dim * width):
            estimate = estimates[torch.from_numpy(groups)]
            positions = chosen[members.padded(groups)[0]]
            for part in positions.split(max(BATCH_NUMBERS // (row_cost * len(groups)), 1), -1):
                yield estimate, part

    def spell(self, value: float) -> str:
        """With the table's own decimal mark."""
        return repr(value).replace(".", self.table.decimal if self.table.delimiter else ".")

    def write(self, path: str | None, header: Sequence[Sequence[str]], cells: np.ndarray) -> None:
        delimiter = self.table.delimiter
        emit_csv(path, [*header, *cells.tolist()], delimiter if delimiter in _KEPT_DELIMITERS else ",")


def _owners(table: Table, stored: EstimateFile) -> np.ndarray:
    groups, owner = find_groups(table, stored.by)
    found = np.array([stored.keys.get(group.key, -1) for group in groups])
    if unknown := [group.name for group, position in zip(groups, found, strict=True) if position < 0]:
        message = f"{stored.path} has no estimate for {abbreviate(unknown)}"
        if len(unknown) == len(groups):
            raise ValueError(message)
        table.notes.append(f"{message}, so those rows are written as they were")
    return found[owner]


def read_applied(arguments: Namespace) -> Applied:
    require_outputs([arguments.out], [arguments.samples, arguments.estimate])
    stored = EstimateFile.load(arguments.estimate)
    options = ReadOptions(**read_options(arguments))
    table = read_table(arguments.samples, replace(options, keep_missing=not options.drop_missing))
    if lacking := [name for name in stored.by if not table.has(name)]:
        raise ValueError(
            f"{stored.path} has an estimate for each {abbreviate(lacking)}, and {table.path} no such column"
        )
    if not table.named:
        # A column of nothing but gaps still has its position.
        table = replace(table, numeric=table.numeric | table.missing.all(0))
    columns, places = match_columns(table, arguments, stored.columns, arguments.estimate, stored.by)
    table = table.complete(columns, drop=options.drop_missing)
    rows = torch.full((len(table.lines), len(stored.columns)), torch.nan, dtype=torch.float64)
    rows[:, places] = torch.from_numpy(table.numbers(columns))
    owner = _owners(table, stored)
    arguments.notes += table.notes
    if options.long or options.transpose:
        arguments.notes.append("the table is written with one sample a row")
    return Applied(table, stored, columns, places, rows, owner)
