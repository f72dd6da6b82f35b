"""How much of a change to the advice held-out units confirm."""

from collections.abc import Callable

import torch
from scipy import special
from torch import Tensor

from torch_gaussadv.data.groups import Groups
from torch_gaussadv.data.pooling import sum_by
from torch_gaussadv.gaussians.covariance import Covariance

_SHARES = (0.25, 0.5, 0.75, 1.0)
# A gain counts as far as its one-sided interval of this level lies above zero.
_LEVEL = 0.95


def confirmed_share(loss: Callable[[float], Tensor], units: Tensor) -> float:
    """The share whose gain has the largest lower confidence bound; 0 if none is positive.

    ``loss`` gives each group's held-out loss, (G,), when that share of the change is made.
    """
    names, unit = units.unique(return_inverse=True)
    critical_value = float(special.stdtrit(len(names) - 1, _LEVEL))
    unchanged = loss(0.0)

    def lower_bound(share: float) -> float:
        gains = unchanged - loss(share)
        standard_error = sum_by(gains - gains.mean(), unit, len(names)).std() * len(names) ** 0.5
        return float((gains.sum() - critical_value * standard_error).nan_to_num(-torch.inf))

    gains = {0.0: 0.0} | {share: lower_bound(share) for share in _SHARES}
    return max(gains, key=gains.__getitem__)


def mean_loss(groups: Groups, mean: Tensor) -> Tensor:
    """The squared error of each group's advised ``mean``, in units of how much the groups differ."""
    spread = groups.mean.std(0)
    return ((groups.mean - mean) / spread.where(spread > 0, torch.inf)).square().sum(-1)


def spread_rows(groups: Groups) -> Tensor:
    """Rows (G, m, d) whose scatter estimates each group's covariance."""
    return groups.scatter_rows / (groups.sizes - 1).clamp_min(1).sqrt()[:, None, None]


def covariance_loss(rows: Tensor, covariance: Covariance) -> Tensor:
    """From ``spread_rows``: twice the negative log-likelihood of a row about its group's mean, up to a constant."""
    return covariance.mahalanobis(rows).sum(-1) + covariance.log_determinant
