"""The covariance candidate that rescales each column of the advice."""

import torch
from torch import Tensor

from ..sums import EACH_FOLD
from .fit import Scored
from .frames import Frame
from .sparse import shrink_deviations

_PRIOR = 0.075


def score_columns(frame: Frame) -> Scored:
    """Its ``combine`` gives the factors on the advised variances."""
    sums = frame.sums
    _, scales = shrink_deviations(frame.variances, sums.dof)
    fitted = scales[EACH_FOLD]
    deviance = (2 * sums.held_dof * fitted.log().sum(-1) + frame.rescaled_distances(fitted)).sum(0)

    def combine(weight: Tensor, which: slice) -> Tensor:
        return weight * scales[which].square()

    return Scored(deviance[..., None], torch.isfinite(deviance), (_PRIOR,), combine)
