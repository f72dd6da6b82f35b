"""The cross-validation folds on which covariance candidates are scored."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


class Folds(NamedTuple):
    """Sample covariances outside each scored fold and then of all rows, and what each fold holds out.

    Attributes:
        sample: (..., folds + 1, d, d), with ``dof`` (..., folds + 1) degrees of freedom.
        held_out: (..., folds, d, d), Wishart and independent of the fold's sample, with ``held_dof`` (..., folds).
    """

    sample: Tensor
    dof: Tensor
    held_out: Tensor
    held_dof: Tensor

    @staticmethod
    def of(scatter: Tensor, dof: Tensor) -> "Folds":
        sample = scatter * ((dof > 0) / dof.clamp_min(1))[..., None, None]
        held_dof = dof[..., -1:] - dof[..., :-1]
        held_out = (scatter[..., -1:, :, :] - scatter[..., :-1, :, :]).mul_(held_dof[..., None, None] > 0)
        return Folds(sample, dof, held_out, held_dof)


class Scored(NamedTuple):
    """A family of candidates.

    Attributes:
        deviance: (..., candidates), −2 × the cross-validated log-likelihood.
        usable: (..., candidates) or (..., 1), which of them may get weight.
        combine: from their weights (..., candidates) to the weighted sum of their fits on all rows.
    """

    deviance: Tensor
    usable: Tensor
    combine: Callable[[Tensor], Tensor]
