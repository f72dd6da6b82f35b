"""Episodes on groups that a structure has not seen. Settings are chosen on them, and scores are taken from them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...advice import TrustedAdvice
from ...common.devices import CPU, on_device
from ...common.tensors import constant
from ...data.episodes import take
from ...data.groups import Groups
from ...data.outcomes import Prediction, Splits
from ...data.rows import Rows, deal
from ...gaussians.gaussian import Gaussian
from ...problems.ties import with_tie_variance
from ..components import ComponentPriors
from ..mean import MeanModel
from ..model import Hierarchy, Weights
from ..posterior import CalibratedRows


class FittedFold(NamedTuple):
    """Held-out ``groups`` and their ``advice``, with the ``structure`` that the other groups showed.

    ``positions`` (G,) are their places among all groups, and ``sizes`` the numbers of rows to try.
    """

    structure: Hierarchy
    groups: Groups
    advice: TrustedAdvice
    positions: Tensor
    sizes: list[int]

    def corrected(self) -> "FittedFold":
        found = self.structure.correct(Gaussian.of(self.advice))
        return self._replace(advice=self.advice._replace(mean=found.mean, covariance=found.covariance))

    def to(self, device: torch.device) -> "FittedFold":
        """The groups stay on the CPU, where their episodes are drawn."""
        return self._replace(structure=on_device(self.structure, device), advice=on_device(self.advice, device))


class Trial:
    """One episode for each entry of ``index``, with ``n`` rows. The fold's advice must have been corrected."""

    def __init__(self, fold: FittedFold, index: Tensor, n: Tensor, generator: torch.Generator) -> None:
        episodes = fold.groups.row_episodes(index, n, generator)
        # The rows are complete and unweighted, so every power of their weights adds up to the group's size.
        self.splits = Splits(episodes, fold.positions[index], fold.groups.sizes[index, None, None])
        advice = take(fold.advice, index)
        self.episodes = episodes = episodes.to(advice.mean.device)
        rows = Rows(episodes.support, torch.float64, deal(episodes.support_weights))
        rows = with_tie_variance(rows, advice.covariance)
        most_rows = constant(fold.sizes[-1], rows.values)
        means = MeanModel(advice.covariance, fold.structure, advice.uncertainty)
        self.fit = CalibratedRows(rows, advice.mean, means, most_rows).fit_both

    def predict(self, components: ComponentPriors, weights: Weights) -> Prediction:
        fit, _ = self.fit(components, weights)
        return Prediction(
            fit.gaussian.mean, fit.gaussian.covariance, *on_device((fit.row_variance, fit.mean_variance), CPU)
        )


def cycle_through_groups(fold: FittedFold, count: int, generator: torch.Generator, more_than: int = 1) -> Tensor:
    """The indices of ``count`` episodes that take the groups of ``more_than`` that many rows in turn."""
    (usable,) = (fold.groups.sizes > more_than).nonzero(as_tuple=True)
    if len(usable) == 0:
        return usable
    order = usable[torch.randperm(len(usable), generator=generator, device="cpu")]
    return order[torch.arange(count, device="cpu") % len(order)]
