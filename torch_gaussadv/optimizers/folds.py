"""The cross-validation folds on which covariance candidates are scored."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

ALL_ROWS = slice(-1, None)
EACH_FOLD = slice(-1)


class Folds(NamedTuple):
    """Sample covariances outside each scored fold and then of all rows, and what each fold holds out.

    Attributes:
        sample: (..., folds + 1, d, d), with ``dof`` (..., folds + 1) degrees of freedom.
        held_out: (..., folds, d, d), Wishart and independent of the fold's sample, with ``held_dof`` (..., folds).
        hidden: for wide rows in coordinates of their span, how many more directions there are. No row moves in those,
            nor in the last coordinate.
    """

    sample: Tensor
    dof: Tensor
    held_out: Tensor
    held_dof: Tensor
    hidden: int = 0

    @staticmethod
    def of(scatter: Tensor, dof: Tensor, hidden: int = 0) -> "Folds":
        sample = scatter * ((dof > 0) / dof.clamp_min(1))[..., None, None]
        held_dof = dof[..., -1:] - dof[..., :-1]
        held_out = (scatter[..., -1:, :, :] - scatter[..., :-1, :, :]).mul_(held_dof[..., None, None] > 0)
        return Folds(sample, dof, held_out, held_dof, hidden)


class Scored(NamedTuple):
    """A family of candidates.

    Attributes:
        deviance: (..., candidates), −2 × the cross-validated log-likelihood.
        usable: (..., candidates) or (..., 1), which of them may get weight.
        combine: from their weights (..., candidates) to the weighted sum of their fits, on ``ALL_ROWS`` or on
            ``EACH_FOLD``. That axis is kept.
    """

    deviance: Tensor
    usable: Tensor
    combine: Callable[[Tensor, slice], Tensor]
