"""Averages of groups' means, and their differences from a control or from the advice."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from torch_gaussadv.data.pooling import sum_by
from torch_gaussadv.effects.shrinkage import fit_column_weights
from torch_gaussadv.gaussians.uncertainty import Limits
from torch_gaussadv.tables.labels import LabelIndex, as_label
from torch_gaussadv.tables.table import abbreviate, match_name

from .fitted import FittedGroups
from .report import LEVEL

ADVICE = "advice"
# A posterior's tail at zero is interpolated between the intervals of these levels.
_LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99, 1 - 2e-4, 1 - 2e-9)
# A prior's variance counts as at most this many times the posterior's, which keeps an exact mean from seeming zero.
_MOST_NARROWING = 1e8
# In a group's share of zeros, that of all groups counts as this many columns.
_PRIOR_COLUMNS = 2


class Uncertain(NamedTuple):
    """A ``value``, and from a level to how far its interval reaches below it and above it."""

    value: Tensor
    reach: Callable[[float], tuple[Tensor, Tensor]]

    def limits(self, level: float) -> Limits:
        below, above = self.reach(level)
        return Limits(self.value - below, self.value + above)

    def less(self, other: "Uncertain") -> "Uncertain":
        """Each limit joins the two own ones by the root of their squares (Zou and Donner's MOVER)."""

        def reach(level: float) -> tuple[Tensor, Tensor]:
            mine, theirs = self.reach(level), other.reach(level)
            return mine[0].hypot(theirs[1]), mine[1].hypot(theirs[0])

        return Uncertain(self.value - other.value, reach)

    def _score(self) -> Tensor:
        """The normal score of the interval that just reaches zero."""
        score, last_score, last = torch.zeros_like(self.value), 0.0, torch.zeros_like(self.value)
        for level in _LEVELS:
            below, above = self.reach(level)
            reach, next_score = below.where(self.value > 0, above), _normal_score(level)
            passed = ((self.value.abs() - last) / (reach - last).clamp_min(0)).nan_to_num(0).clamp(0, 1)
            score, last_score, last = score + passed * (next_score - last_score), next_score, reach
        return score

    def false_sign(self) -> Tensor:
        """For values (groups, d), the chance that each is zero or has the other sign.

        The posterior has no mass at zero, so that is added, with a prior share that each group learns from its columns.
        Its Bayes factor is the posterior's density at zero over the prior's (Savage and Dickey).
        """
        score, (below, above) = self._score(), self.reach(LEVEL)
        variance = (below.where(self.value > 0, above) / _normal_score(LEVEL)).square()
        squares = self.value.square() + variance
        narrowing = (squares.nanmean(0) / variance).nan_to_num(torch.inf).clamp(1, _MOST_NARROWING)
        for_zero = ((narrowing.log() - score.square()) / 2).masked_fill(squares.isnan(), 0)
        evidence = torch.stack([for_zero, torch.zeros_like(for_zero)], -1)
        shares = fit_column_weights(evidence, evidence.new_full((2,), 0.5), _PRIOR_COLUMNS)
        is_zero = (evidence + shares.log()[:, None]).softmax(-1)[..., 0]
        return (is_zero + (1 - is_zero) * torch.special.ndtr(-score)).masked_fill(squares.isnan(), torch.nan)


def _normal_score(level: float) -> float:
    return float(special.ndtri((1 + level) / 2))


def of_groups(fitted: FittedGroups, groups: Any) -> Uncertain:
    """The means of the ``groups`` at that index."""
    mean = fitted.own.mean[groups]

    def reach(level: float) -> tuple[Tensor, Tensor]:
        low, high = fitted.limits(level)
        return mean - low[groups], high[groups] - mean

    return Uncertain(mean, reach)


def averaged(fitted: FittedGroups, members: Tensor, owner: Tensor, weights: Tensor) -> Uncertain:
    """For each ``owner``, the average of its ``members``' means by their ``weights`` (m, d).

    The errors add as if their common parts were one. Under the mixed model, that is at most the plain average's error.
    """

    def summed(values: Tensor) -> Tensor:
        return sum_by(values.where(weights > 0, 0), owner, int(owner.max()) + 1)

    shares, each = weights / summed(weights)[owner], of_groups(fitted, members)
    common, plain = shares.new_tensor(float(fitted.source is not None)), shares.new_tensor(torch.inf)
    if fitted.means is not None:
        _, deviation, cells, _, common = (x[members] for x in fitted.means)
        plain = summed((shares * deviation).square() / cells).sqrt().where(summed(shares.sign()) > 1, torch.inf)

    def joined(reach: Tensor, level: float) -> Tensor:
        apart, together = summed((shares * reach).square() * (1 - common)), summed(shares * reach * common.sqrt())
        return (apart + together.square().minimum((_normal_score(level) * plain).square())).sqrt()

    def reach(level: float) -> tuple[Tensor, Tensor]:
        below, above = each.reach(level)
        return joined(below, level), joined(above, level)

    return Uncertain(summed(shares * each.value), reach)


def _control_groups(fitted: FittedGroups, control: Any) -> list[int]:
    if isinstance(control, Mapping):
        chosen = np.ones(len(fitted), dtype=bool)
        for name, values in control.items():
            k = match_name(str(name), fitted.by, "the set of columns that name the groups")
            codes, levels = pd.factorize(np.array([group.key[k] for group in fitted.labels], dtype=object))
            index = LabelIndex((level,) for level in levels)
            labels = list(map(as_label, values if pd.api.types.is_list_like(values) else [values]))
            if -1 in (found := [index.get((label,)) for label in labels]):
                raise ValueError(f"no group with an estimate has {name} = {labels[found.index(-1)]!r}")
            chosen &= np.isin(codes, found)
        return np.flatnonzero(chosen).tolist()
    if isinstance(control, pd.DataFrame):
        control = control.to_dict("records")
    elif pd.api.types.is_list_like(control) and not isinstance(control, tuple):
        control = list(control)
    is_several = isinstance(control, list) and (
        len(fitted.by) == 1 or all(isinstance(x, tuple | list | dict) for x in control)
    )
    return sorted(set(map(fitted.find, control if is_several else [control])))


def contrasted(fitted: FittedGroups, control: Any) -> tuple[np.ndarray, Uncertain, str]:
    """The positions of the groups outside the ``control``, their differences from it, and its name."""
    if control is None or (isinstance(control, str) and control == ADVICE and (ADVICE,) not in fitted.positions):
        if (advised := fitted.advised_mean) is None:
            raise ValueError("this estimate holds no advised means to compare with; name a control")
        everyone = of_groups(fitted, slice(None))
        return np.arange(len(fitted)), everyone._replace(value=everyone.value - advised), "the advice"
    if not fitted.by:
        raise ValueError("a control is a group, and this estimate was made without by=")
    members = _control_groups(fitted, control)
    others = np.setdiff1d(np.arange(len(fitted)), members)
    if not members or not len(others):
        raise ValueError(f"the control must be some of the groups, but {control!r} is {'all' if members else 'none'}")
    cells = fitted.own.cells[members]
    pooled = averaged(fitted, torch.tensor(members), torch.zeros(len(members), dtype=torch.long), cells + ~cells.any(0))
    name = fitted.labels[members[0]].name if len(members) == 1 else f"{len(members):,} pooled control groups"
    return others, of_groups(fitted, others).less(pooled), name


def unbalanced(fitted: FittedGroups, names: list[str], owner: np.ndarray) -> list[str]:
    """A note for each other factor whose levels the ``owner``s share, but not all of them with all."""
    notes = []
    for k, name in enumerate(fitted.by):
        pairs = set(zip(owner.tolist(), (group.key[k] for group in fitted.labels), strict=True))
        levels = len({level for _, level in pairs})
        if name not in names and levels < len(pairs) < levels * (owner.max() + 1):
            notes.append(
                f"not every {abbreviate(names)} has every {name!r}, so they are averaged over different ones; give "
                "all their combinations as the groups (--groups) to compare like with like"
            )
    return notes
