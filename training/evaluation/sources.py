"""The kinds of source that ``compare`` takes, in one form."""

import copy
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_gaussadv.advice import Advice, TrustedAdvice
from torch_gaussadv.common.labels import find_order
from torch_gaussadv.errors import GaussAdvWarning
from torch_gaussadv.gaussians.gaussian import Gaussian
from torch_gaussadv.gaussians.low_rank import low_rank_or_matrix
from torch_gaussadv.predictors import Ensemble, predict

from ..fitting.calibration.run import read_group_advice
from ..fitting.model import Model
from ..tasks.groups import Groups


@dataclass(frozen=True, eq=False)
class GroupAdvice:
    """Advice for every group.

    Attributes:
        raw: as it was given, before any calibration.
        usable: (G,), the groups that it has advice for, and was not made from.
        calibrated: the advice under the source's own calibration, if it has one.
        reason: why the other groups are not usable, to follow the source's name.
    """

    raw: Advice
    usable: Tensor
    calibrated: Advice | None = None
    reason: str = "has no advice for"


Trainer = Callable[[Groups], nn.Module]


def _from_advice(groups: Groups, advice: Any) -> GroupAdvice:
    """A group whose advised mean is all NaN has no advice."""
    mean, covariance = advice if isinstance(advice, tuple) else (advice, None)
    usable = torch.ones(len(groups), dtype=torch.bool, device="cpu")
    if isinstance(mean, Tensor) and mean.shape == groups.mean.shape:
        usable = ~mean.isnan().all(-1).cpu()
        mean = mean.cpu().where(usable[:, None], 0)
    mean, form = read_group_advice(groups, Advice(mean, covariance))
    raw = Advice(mean, None if form is None else low_rank_or_matrix(form))
    return GroupAdvice(raw, usable, None if getattr(advice, "errors", None) is None else advice)


@torch.no_grad()
def from_predictor(groups: Groups, predictor: nn.Module, features: Tensor) -> GroupAdvice:
    # A copy, so that dropout is off here and the caller's module stays in its mode.
    predictor = copy.deepcopy(predictor).eval()
    source = _from_advice(groups, predict(predictor, features))
    if not isinstance(predictor, Ensemble) or predictor.calibration is None:
        return source
    predictor.calibration = None
    return GroupAdvice(_from_advice(groups, predict(predictor, features)).raw, source.usable, source.calibrated)


def _reordered(advice: Advice, order: list[int]) -> Advice:
    errors = getattr(advice, "errors", None)
    mean = advice.mean[..., order]
    if advice.covariance is None:
        return Advice(mean)
    covariance = low_rank_or_matrix(Gaussian.of(advice).reordered(order).covariance)
    return (
        Advice(mean, covariance) if errors is None else TrustedAdvice(mean, covariance, None, errors.reordered(order))
    )


def from_model(name: str, groups: Groups, model: Model, features: Tensor) -> GroupAdvice:
    """``features`` are as the model's encoder gives them. Named columns are matched by name."""
    if len(model.columns) != groups.rows.shape[-1]:
        raise ValueError(f"the model has {len(model.columns)} columns, and the groups have {groups.rows.shape[-1]}")
    if (order := find_order(tuple(model.columns), groups.columns, f"the model {name!r}")) is not None:
        source = from_model(
            name, replace(groups, rows=groups.rows[:, np.argsort(order)], columns=None), model, features
        )
        calibrated = None if source.calibrated is None else _reordered(source.calibrated, order)
        return replace(source, raw=_reordered(source.raw, order), calibrated=calibrated)
    source = from_predictor(replace(groups, columns=None), model.predictor, features)
    if model.seen is None:
        warnings.warn(
            f"{name!r} does not record the rows it was trained on; if these groups were among them, its saving is "
            "overstated",
            GaussAdvWarning,
            stacklevel=2,
        )
        return source
    matches = torch.from_numpy(model.seen.matches(groups.rows.numpy())).long()
    matched = torch.zeros_like(groups.sizes).index_add_(0, torch.repeat_interleave(groups.sizes), matches)
    seen = torch.from_numpy(model.seen.is_reuse(matched.numpy(), groups.sizes.numpy()))
    if torch.isin(groups.units[~seen], groups.units[seen]).any():
        warnings.warn(
            f"{name!r} was trained on other groups of the units that it is tested on, so its saving may be overstated",
            GaussAdvWarning,
            stacklevel=2,
        )
    return GroupAdvice(source.raw, ~seen, source.calibrated, "was trained on")


def read_source(name: str, groups: Groups, source: Any) -> GroupAdvice | Trainer:
    try:
        if isinstance(source, str | os.PathLike):
            source = Model.load(source)
        if isinstance(source, Model):
            return from_model(name, groups, source, groups.features)
        if isinstance(source, nn.Module):
            return from_predictor(groups, source, groups.features)
        if isinstance(source, GroupAdvice) or callable(source):
            return source
        return _from_advice(groups, source)
    except ValueError as error:
        raise ValueError(f"the source {name!r}: {error}") from error
