"""The ridge regression of the groups' means on their features, at which a predictor starts."""

import torch
from torch import Tensor

from ..tasks.groups import Groups

_FOLDS = 10
# For each group, on standardised features. The last leaves the pooled answer.
_PENALTIES = (*(10 ** (k / 2) for k in range(-8, 4)), torch.inf)


def _solutions(features: Tensor, means: Tensor) -> tuple[Tensor, Tensor]:
    """The means along the features' singular vectors, and for each penalty the map from those to the slopes."""
    left, singular, right = torch.linalg.svd(features - features.mean(0), full_matrices=False)
    gains = singular / (singular.square() + len(features) * features.new_tensor(_PENALTIES)[:, None])
    return left.mT @ (means - means.mean(0)), right.mT * gains[:, None]


def ridge_slopes(groups: Groups, features: Tensor) -> Tensor:
    """(p, d), on the groups' standardised ``features``. The penalty is cross-validated by unit.

    All columns share it, so that the prediction varies only in the directions in which the groups do.
    """
    if len(groups.units.unique()) < 2:
        return features.new_zeros(features.shape[-1], groups.mean.shape[-1])
    spread = groups.mean.std(0)
    means = groups.mean / spread.where(spread > 0, 1)
    errors = torch.zeros(len(_PENALTIES), dtype=means.dtype, device="cpu")
    for held in groups.folds(_FOLDS):
        projected, maps = _solutions(features[~held], means[~held])
        predicted = (features[held] - features[~held].mean(0)) @ maps @ projected + means[~held].mean(0)
        errors += (predicted - means[held]).square().sum((-2, -1))
    projected, maps = _solutions(features, groups.mean)
    # Of equal errors, the largest penalty.
    return maps[len(errors) - 1 - errors.flip(0).argmin()] @ projected
