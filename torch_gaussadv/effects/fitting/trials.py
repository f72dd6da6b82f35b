"""Episodes on groups that a structure has not seen. Settings are chosen on them, and scores are taken from them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...common.devices import CPU, on_device
from ...common.tensors import constant
from ...data.groups import Groups
from ...data.outcomes import Prediction, Splits
from ...data.rows import Rows, deal
from ...gaussians.covariance import Covariance, Full
from ...gaussians.gaussian import Gaussian
from ...gaussians.whitening import Whitening
from ...problems.ties import with_tie_variance
from ..components import ComponentPriors
from ..mean import MeanModel
from ..model import Hierarchy, Weights
from ..posterior import CalibratedRows


class FittedFold(NamedTuple):
    """Held-out ``groups`` and their ``advice``, with the ``structure`` that the other groups showed.

    ``positions`` (G,) are their places among all groups, and ``sizes`` the numbers of rows to try. ``stated`` (G, d)
    are the variances that the advice gives for its errors, if it does.
    """

    structure: Hierarchy
    groups: Groups
    advice: Gaussian[Covariance]
    positions: Tensor
    sizes: list[int]
    stated: Tensor | None

    def corrected_on(self, device: torch.device) -> "FittedFold":
        """With its advice corrected, and all on that ``device`` but the groups."""
        advice = self.structure.correct(self.advice)
        structure, mean, stated = on_device((self.structure, advice.mean, self.stated), device)
        advice = Gaussian(mean, covariance_on(advice.covariance, device))
        return self._replace(structure=structure, advice=advice, stated=stated)


def covariance_on(covariance: Covariance, device: torch.device) -> Covariance:
    """``to`` alone would forget a whitening that has been found."""
    return covariance if covariance.device == device else covariance.to(device)


def select_covariance(covariance: Covariance, index: Tensor) -> Covariance:
    """That of some groups. A matrix keeps its whitening, and a shared one stays shared."""
    if covariance.ndim == 2:
        return covariance
    if isinstance(covariance, Full):
        return Full.whitened_by(Whitening(*(x[index] for x in vars(covariance.whitening).values())))
    return covariance.expand(covariance.shape[:-2]).map(lambda x: x[index])


def select(advice: Gaussian[Covariance], index: Tensor) -> Gaussian[Covariance]:
    return Gaussian(
        advice.mean[index] if advice.mean.ndim > 1 else advice.mean, select_covariance(advice.covariance, index)
    )


def select_stated(stated: Tensor | None, index: Tensor) -> Tensor | None:
    return None if stated is None else stated[index]


class Trial:
    """One episode for each entry of ``index``, with ``n`` rows. The fold's advice must have been corrected."""

    def __init__(self, fold: FittedFold, index: Tensor, n: Tensor, generator: torch.Generator) -> None:
        episodes = fold.groups.row_episodes(index, n, generator)
        # The rows are complete and unweighted, so every power of their weights adds up to the group's size.
        self.splits = Splits(episodes, fold.positions[index], fold.groups.sizes[index, None, None])
        advice = select(fold.advice, index)
        self.episodes = episodes = episodes.to(advice.mean.device)
        rows = Rows(episodes.support, torch.float64, deal(episodes.support_weights))
        rows = with_tie_variance(rows, advice.covariance)
        most_rows = constant(fold.sizes[-1], rows.values)
        means = MeanModel(advice.covariance, fold.structure, select_stated(fold.stated, index))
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
