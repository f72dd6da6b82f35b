"""A source of advice that ``compare`` trains anew outside each fold."""

import math
from dataclasses import astuple, dataclass, replace

import torch
from torch import nn

from torch_gaussadv.common.seeding import seeded
from torch_gaussadv.data.groups import Groups
from torch_gaussadv.effects.fitting.run import LEAST_UNITS

from ..fitting.defaults import Training
from ..fitting.estimators import fingerprint


@dataclass(frozen=True)
class Trained:
    """A predictor that learns from a ``share`` of the units that it is given, and from at least three.

    All of them calibrate it, so that only the predictor's quality changes with the share.
    """

    training: Training = Training(progress=False)
    share: float = 1.0

    def __post_init__(self) -> None:
        if not 0 < self.share <= 1:
            raise ValueError(f"the share of the units to train on must be above 0 and at most 1, not {self.share}")

    @property
    def fingerprint(self) -> tuple[object, ...] | None:
        """None for a regressor, whose code may have changed."""
        if not isinstance(self.training.predictor, str):
            return None
        *settings, _ = astuple(replace(self.training, estimator=None))
        return "trained", *map(str, settings), self.share, *fingerprint(self.training.estimator, Groups.kind)

    def __call__(self, groups: Groups) -> nn.Module:
        # Lightning takes seconds to load.
        from ..fitting.cross_fitting import calibrated_predictor, train_on_some

        units = groups.units.unique()
        order = torch.randperm(len(units), generator=seeded(self.training.seed), device="cpu")
        chosen = torch.isin(groups.units, units[order[: max(math.ceil(self.share * len(units)), LEAST_UNITS)]])
        fitted = train_on_some(groups, chosen, self.training)
        return calibrated_predictor(groups, fitted, self.training.seed, self.training.progress)
