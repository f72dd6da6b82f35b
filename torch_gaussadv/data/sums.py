"""The sums of rows, which the covariance's bounds read, and those of unions of folds, on which the SDP is tuned."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..common.linalg import outer, safe_divide
from ..common.tensors import constant, exact
from ..gaussians.covariance import Covariance, Full
from ..gaussians.gaussian import Gaussian
from .moments import N_FOLDS, Moments, require_scatter

# The parts of a stack for cross-validation.
ALL_ROWS = slice(-1, None)
EACH_FOLD = slice(-1)

_ALL = (1,) * N_FOLDS
_LEAVE_ONE_OUT = tuple(tuple(int(i != k) for i in range(N_FOLDS)) for k in range(N_FOLDS))
# Each fold that is scored costs an eigendecomposition, and this many held-out rows already settle the weights.
_ENOUGH_HELD_OUT = 100


@dataclass(frozen=True, eq=False)
class Sums:
    """``n`` rows, their ``mean``, and their ``scatter`` about it with ``dof`` degrees of freedom.

    A stack of them has one more axis, before the batch axes.
    """

    n: Tensor
    dof: Tensor
    mean: Tensor
    scatter: Tensor

    def __getitem__(self, index: int) -> "Sums":
        """One of a stack."""
        return Sums(self.n[index], self.dof[index], self.mean[index], self.scatter[index])

    def exact(self) -> "Sums":
        return Sums(exact(self.n), exact(self.dof), exact(self.mean), exact(self.scatter))

    def whitened(self, advice: Gaussian[Covariance]) -> "Sums":
        """The same rows less the advised mean, as the advice whitens them. That may widen the batch."""
        scatter = advice.covariance.whiten_scatter(self.scatter)
        mean = advice.covariance.whiten_vector(self.mean - advice.mean)
        return replace(self, dof=self.dof.expand(scatter.shape[:-2]), mean=mean, scatter=scatter)

    @functools.cached_property
    def sample(self) -> Tensor:
        """The sample covariance; zero without a degree of freedom."""
        return safe_divide(self.scatter, self.dof[..., None, None])

    @functools.cached_property
    def empirical(self) -> Gaussian[Full]:
        """The maximum-likelihood Gaussian, factored once for all the bounds that read it."""
        return Gaussian(self.mean, Full(self.scatter / self.n.clamp_min(1)[..., None, None]))

    @functools.cached_property
    def held_dof(self) -> Tensor:
        """Of ``held_out``."""
        return self.dof[ALL_ROWS] - self.dof[EACH_FOLD]

    @functools.cached_property
    def held_out(self) -> Tensor:
        """In a stack for cross-validation, the scatter that each fold adds. It is independent of the other folds'."""
        return (self.scatter[ALL_ROWS] - self.scatter[EACH_FOLD]).mul_(self.held_dof[..., None, None] > 0)


def _stack(moments: Moments, groups: Any, centred: bool) -> Sums:
    count, mean, scatter = moments.combine(groups)
    count, mean, scatter = count.movedim(-1, 0), mean.movedim(-2, 0), require_scatter(scatter).movedim(-3, 0)
    if centred:
        return Sums(count, count, torch.zeros_like(mean), scatter + count[..., None, None] * outer(mean))
    return Sums(count, (count - 1).clamp_min(0), mean, scatter)


def total_sums(moments: Moments, centred: bool) -> Sums:
    """Of all rows. ``centred``: their mean is known to be zero."""
    return _stack(moments, [_ALL], centred)[0]


def with_added_variance(sums: Sums, added: Tensor | None, advised: Covariance) -> Sums:
    """With that ``added`` variance in each column. When a tied column moves, the others move along as advised."""
    if added is None:
        return sums
    matrix = advised.dense()
    extra = (matrix * (added / advised.variance.square())[..., None, :]) @ matrix
    return replace(sums, scatter=sums.scatter + sums.dof[..., None, None] * extra)


def cross_validation_sums(moments: Moments, centred: bool) -> Sums:
    """The stack of sums outside each scored fold, then of all rows. A problem that needs fewer folds repeats all."""
    counts = moments.fold_count
    scored = (counts.cumsum(-1) - counts).round() < _ENOUGH_HELD_OUT
    n_scored = int(scored.sum(-1).max()) if scored.numel() else 1
    holds_out = torch.nn.functional.pad(scored[..., :n_scored], (0, 1))
    groups = constant((*_LEAVE_ONE_OUT[:n_scored], _ALL), counts).where(holds_out[..., None], 1)
    return _stack(moments, groups, centred)
