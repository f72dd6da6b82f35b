"""What every optimizer returns, and what every family of covariance candidates does."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..gaussians.covariance import Covariance
from ..gaussians.gaussian import Gaussian


class HeldOut(NamedTuple):
    """Fits along a first axis of ``folds``. Nothing is computed until it is asked for.

    Attributes:
        covariance: gives their covariances.
        distances: from residuals (..., m, d), or others for each fold, to squared distances (k, ..., m).
    """

    folds: int
    covariance: Callable[[], Covariance]
    distances: Callable[[Tensor], Tensor]

    def observed_distances(self, residuals: Tensor, mask: Tensor | None) -> Tensor:
        """Of the cells in ``mask`` alone."""
        return self.distances(residuals if mask is None else self.covariance().complete(residuals * mask, mask).rows)


@dataclass(frozen=True, eq=False)
class Fit:
    """An estimate in the working precision, before it is certified.

    Attributes:
        mean_shift: (...), the squared distance of its mean from the empirical one, in standard errors.
        held_out: the covariances that were fitted without each of the first k folds.
    """

    gaussian: Gaussian[Covariance]
    mean_shift: Tensor
    held_out: HeldOut | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Belief(Fit):
    """A calibrated fit.

    Attributes:
        find_mean_variance: gives ``mean_variance``, which only intervals need.
        row_variance: (..., d), of each column's single cells.
        far: (...), the probability that the group is unlike all that the calibration has seen.
    """

    find_mean_variance: Callable[[], Tensor]
    row_variance: Tensor
    far: Tensor

    @functools.cached_property
    def mean_variance(self) -> Tensor:
        """(..., d), of the error in each column's mean."""
        return self.find_mean_variance()


class Scored(NamedTuple):
    """A family of covariance candidates.

    Attributes:
        deviance: (..., candidates), −2 × the cross-validated log-likelihood.
        usable: (...), where they may get weight.
        prior: the weight of each before the rows are seen.
        combine: from their weights (..., candidates) to the weighted sum of their fits, on ``ALL_ROWS`` or on
            ``EACH_FOLD``. That first axis is kept.
    """

    deviance: Tensor
    usable: Tensor
    prior: tuple[float, ...]
    combine: Callable[[Tensor, slice], Tensor]
