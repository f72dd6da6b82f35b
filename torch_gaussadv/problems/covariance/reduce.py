"""Reduce: from moments to the sums that the other steps read."""

import functools
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...common.linalg import outer
from ...common.tensors import constant, exact
from ...gaussians.covariance import Full
from ...gaussians.gaussian import Gaussian
from ...moments import HALVES, N_FOLDS, Moments, require_scatter

_ALL = (1,) * N_FOLDS
_LEAVE_ONE_OUT = tuple(tuple(int(i != k) for i in range(N_FOLDS)) for k in range(N_FOLDS))

# Each fold that is scored costs an eigendecomposition, and this many held-out rows already settle the weights.
_ENOUGH_HELD_OUT = 100


@dataclass(frozen=True, eq=False)
class Sums:
    """``n`` rows, their ``mean``, and their ``scatter`` about it with ``dof`` degrees of freedom.

    A stack of them has one more axis after the batch axes.
    """

    n: Tensor
    dof: Tensor
    mean: Tensor
    scatter: Tensor

    def part(self, index: int) -> "Sums":
        """One of a stack."""
        return Sums(self.n[..., index], self.dof[..., index], self.mean[..., index, :], self.scatter[..., index, :, :])

    def exact(self) -> "Sums":
        return Sums(exact(self.n), exact(self.dof), exact(self.mean), exact(self.scatter))

    def covariance(self, size: Tensor) -> Tensor:
        return self.scatter / size.clamp_min(1)[..., None, None]

    @functools.cached_property
    def unscaled(self) -> Gaussian[Full]:
        """The mean with the scatter as its covariance, factored once for all the bounds that read it."""
        return Gaussian(self.mean, Full(self.scatter))


def _stack(moments: Moments, groups: Any, centred: bool) -> Sums:
    count, mean, scatter = moments.combine(groups)
    scatter = require_scatter(scatter)
    if centred:
        return Sums(count, count, torch.zeros_like(mean), scatter + count[..., None, None] * outer(mean))
    return Sums(count, (count - 1).clamp_min(0), mean, scatter)


def total_sums(moments: Moments, centred: bool) -> Sums:
    """Of all rows. ``centred``: their mean is known to be zero."""
    return _stack(moments, [_ALL], centred).part(0)


def half_sums(moments: Moments, centred: bool) -> tuple[Sums, Sums]:
    """Of two halves that share no row."""
    halves = _stack(moments, HALVES, centred)
    return halves.part(0), halves.part(1)


def cross_validation_sums(moments: Moments, centred: bool) -> Sums:
    """The stack of sums outside each scored fold, then of all rows. A problem that needs fewer folds repeats all."""
    counts = moments.fold_count
    scored = counts.cumsum(-1) - counts < _ENOUGH_HELD_OUT
    n_scored = int(scored.sum(-1).max()) if scored.numel() else 1
    groups = constant((*_LEAVE_ONE_OUT[:n_scored], _ALL), counts)
    holds_out = torch.nn.functional.pad(scored[..., :n_scored], (0, 1))
    return _stack(moments, groups.where(holds_out[..., None], 1), centred)
