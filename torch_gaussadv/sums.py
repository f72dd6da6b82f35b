"""The sums of unions of folds, which the covariance's candidates and bounds read."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .common.linalg import outer
from .common.tensors import constant, exact
from .gaussians.covariance import Full
from .gaussians.gaussian import Gaussian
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

    A stack of them has one more axis, before the batch axes. In the coordinates of a span, ``hidden`` is the number of
    further directions. No row moves in those, nor in the last coordinate. ``whole`` is the scatter of all rows as each
    fold's fit sees them, where that differs from fold to fold.
    """

    n: Tensor
    dof: Tensor
    mean: Tensor
    scatter: Tensor
    hidden: int = 0
    whole: Tensor | None = None

    def __getitem__(self, index: int) -> "Sums":
        """One of a stack."""
        return Sums(self.n[index], self.dof[index], self.mean[index], self.scatter[index], self.hidden)

    def exact(self) -> "Sums":
        return Sums(exact(self.n), exact(self.dof), exact(self.mean), exact(self.scatter))

    def moved(self, mean: Tensor, change: Callable[[Tensor], Tensor]) -> "Sums":
        """The same rows in other coordinates, which may widen the batch. ``change`` maps a scatter there."""
        scatter = change(self.scatter)
        whole = None if self.whole is None else change(self.whole)
        return replace(self, dof=self.dof.expand(scatter.shape[:-2]), mean=mean, scatter=scatter, whole=whole)

    def plus(self, scatter: Tensor) -> "Sums":
        """With that much more scatter in each part of a stack."""
        total = self.scatter + scatter
        whole = None if self.whole is None else self.whole + scatter[ALL_ROWS]
        return replace(self, dof=self.dof.expand(total.shape[:-2]), scatter=total, whole=whole)

    @functools.cached_property
    def sample(self) -> Tensor:
        """The sample covariance; zero without a degree of freedom."""
        return self.scatter * ((self.dof > 0) / self.dof.clamp_min(1))[..., None, None]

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
        whole = self.scatter[ALL_ROWS] if self.whole is None else self.whole
        return (whole - self.scatter[EACH_FOLD]).mul_(self.held_dof[..., None, None] > 0)


def _stack(moments: Moments, groups: Any, centred: bool) -> Sums:
    count, mean, scatter = moments.combine(groups)
    count, mean, scatter = count.movedim(-1, 0), mean.movedim(-2, 0), require_scatter(scatter).movedim(-3, 0)
    if centred:
        return Sums(count, count, torch.zeros_like(mean), scatter + count[..., None, None] * outer(mean))
    return Sums(count, (count - 1).clamp_min(0), mean, scatter)


def total_sums(moments: Moments, centred: bool) -> Sums:
    """Of all rows. ``centred``: their mean is known to be zero."""
    return _stack(moments, [_ALL], centred)[0]


def scored_folds(counts: Tensor) -> Tensor:
    """Which of the folds with these ``counts`` (..., folds) are held out in turn."""
    return (counts.cumsum(-1) - counts).round() < _ENOUGH_HELD_OUT


def most_scored_folds(n: int) -> int:
    """For ``n`` rows without weights, found without waiting for the device."""
    return min(math.ceil(_ENOUGH_HELD_OUT / max(n // N_FOLDS, 1)), N_FOLDS)


def cross_validation_sums(views: Moments, centred: bool, n_scored: int | None = None) -> Sums:
    """The stack of sums outside each scored fold, then of all rows. A problem that needs fewer folds repeats all.

    ``views`` have a first axis, as ``Rows.views`` gives it.
    """
    scored = scored_folds(views.fold_count[-1])
    if n_scored is None:
        n_scored = int(scored.sum(-1).max()) if scored.numel() else 1
    holds_out = torch.nn.functional.pad(scored[..., :n_scored], (0, 1))
    groups = constant((*_LEAVE_ONE_OUT[:n_scored], _ALL), views.fold_count).where(holds_out[..., None], 1)
    if len(views.fold_count) == 1:
        return _stack(views[0], groups, centred)
    views = views.map(lambda x: torch.cat([x[:n_scored], x[ALL_ROWS]]))
    own = _stack(views, groups.movedim(-2, 0)[..., None, :], centred)[0]
    return replace(own, whole=total_sums(views, centred).scatter[EACH_FOLD])
