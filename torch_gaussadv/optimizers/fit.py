"""What every optimizer returns."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ..gaussians.covariance import Covariance
from ..gaussians.gaussian import Gaussian


@dataclass(frozen=True, eq=False)
class Fit:
    """An estimate in the working precision, before it is certified.

    Attributes:
        mean_shift: (...), the squared distance of its mean from the empirical one, in standard errors.
        held_out: from residuals (..., m, d) to their squared distances (..., k, m) under the covariances that were
            fitted without each of the first k folds.
    """

    gaussian: Gaussian[Covariance]
    mean_shift: Tensor
    held_out: Callable[[Tensor], Tensor] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Belief(Fit):
    """A calibrated fit, with the variance (..., d) of the error in each column's mean: after the rows, and before."""

    mean_variance: Tensor
    prior_variance: Tensor
