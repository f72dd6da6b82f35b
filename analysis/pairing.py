"""Averages and differences of groups, with the errors that they share through their subjects."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_gaussadv.data.pooling import sum_by

from .comparing import Uncertain, averaged, contrasted, of_groups
from .fitted import FittedGroups


def _widened(found: Uncertain, more: Callable[[float], tuple[Tensor, Tensor]]) -> Uncertain:
    def reach(level: float) -> tuple[Tensor, Tensor]:
        below, above = map(torch.hypot, found.reach(level), more(level))
        return below, above

    return Uncertain(found.value, reach)


def _paired(fitted: FittedGroups, found: Uncertain, groups: Any, control: Any) -> Uncertain:
    """``found`` is the ``groups`` less the pooled ``control``. Within a block, the error of its level cancels."""
    if (subjects := fitted.subjects) is None:
        return found
    weights = subjects.effective[control] + ~subjects.effective[control].any(0)
    variance, blocks = torch.zeros_like(found.value), subjects.block
    for deviation, correlation in ((subjects.level, 1), (subjects.rest, -1)):
        pooled = sum_by(weights / weights.sum(0) * deviation[control], blocks[control], len(blocks))
        own = deviation[groups]
        variance += pooled.square().sum(0) + own.square() - 2 * correlation * own * pooled[blocks[groups]]
    return _widened(found, lambda level: (subjects.reach(level, variance.clamp_min(0)),) * 2)


def difference_of(fitted: FittedGroups, first: int, second: int) -> Uncertain:
    apart = fitted.apart
    return _paired(fitted, of_groups(apart, first).less(of_groups(apart, second)), first, [second])


def contrasts_of(fitted: FittedGroups, control: Any) -> tuple[np.ndarray, Uncertain, str]:
    """As ``contrasted``. The advice shares no error with any group."""
    others, found, name = contrasted(fitted.apart, control)
    if len(others) == len(fitted):
        return contrasted(fitted, control)
    return others, _paired(fitted, found, others, np.setdiff1d(np.arange(len(fitted)), others)), name


def margins_of(fitted: FittedGroups, owner: Tensor) -> Uncertain:
    """The plain average of each ``owner``'s groups."""
    found = averaged(fitted.apart, torch.arange(len(fitted), device="cpu"), owner, torch.ones_like(fitted.own.mean))
    if (subjects := fitted.subjects) is None:
        return found
    pairs, pair = (owner * len(fitted) + subjects.block).unique(return_inverse=True)
    squares = sum_by(subjects.level, pair, len(pairs)).square() + sum_by(subjects.rest, pair, len(pairs)).square()
    variance = sum_by(squares, pairs // len(fitted), len(found.value)) / owner.bincount()[:, None].square()
    return _widened(found, lambda level: subjects.reaches(level, variance, found.value, fitted.scales))
