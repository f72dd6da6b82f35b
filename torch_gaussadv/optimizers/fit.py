"""What every optimizer returns."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..gaussians.covariance import Covariance
from ..gaussians.gaussian import Gaussian


class HeldOut(NamedTuple):
    """For each row (..., n), the squared distance of its observed cells from the true mean.

    Attributes:
        distances: under a covariance that was fitted without the row.
        in_sample: under the one that was fitted to all rows.
        weights: of the rows that it stands for; 0 where it was not left out.
    """

    distances: Tensor
    in_sample: Tensor
    weights: Tensor


@dataclass(frozen=True, eq=False)
class Fit:
    """An estimate in the working precision, before it is certified.

    Attributes:
        mean_shift: (...), the squared distance of its mean from the empirical one, in standard errors.
        held_out: computes how far each row is from a fit without it.
    """

    gaussian: Gaussian[Covariance]
    mean_shift: Tensor
    held_out: Callable[[], HeldOut] | None = None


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
