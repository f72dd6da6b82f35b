"""Cross-fitting over units: fit outside each fold, apply the fit within it, and put the groups back in order."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from .groups import Groups


class Fold(NamedTuple):
    """Of the ``groups``, those that the mask ``held`` (G,) holds out. A fit may learn from no group of their units."""

    groups: Groups
    held: Tensor

    @property
    def positions(self) -> Tensor:
        """Of the held-out groups."""
        return self.held.nonzero()[:, 0]

    @property
    def outside(self) -> Tensor:
        """A mask (G,) of the groups to fit on."""
        return self.is_outside(self.groups.units)

    def is_outside(self, units: Tensor) -> Tensor:
        return ~torch.isin(units, self.groups.units[self.held])

    def train(self) -> Groups:
        return self.groups.select(self.outside)

    def test(self) -> Groups:
        return self.groups.select(self.held)


def unit_folds(groups: Groups, n_folds: int, seed: int = 0, among: Tensor | None = None) -> list[Fold]:
    """Folds that hold out each group once, or each of those that the mask ``among`` marks."""
    if among is None:
        return [Fold(groups, held) for held in groups.folds(n_folds, seed)]
    return [Fold(groups, among.masked_scatter(among, held)) for held in groups.select(among).folds(n_folds, seed)]


def group_order(folds: Iterable[Fold]) -> Tensor:
    """The index that puts results, joined fold after fold, in the order of their groups."""
    return torch.cat([fold.positions for fold in folds]).argsort()
