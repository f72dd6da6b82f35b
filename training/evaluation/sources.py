"""The sources of advice that ``compare`` takes, in one form."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_gaussadv.advice import Advice, TrustedAdvice
from torch_gaussadv.common.devices import CPU
from torch_gaussadv.common.files import holds_tensors
from torch_gaussadv.common.labels import column_labels, find_order
from torch_gaussadv.data.episodes import take_columns
from torch_gaussadv.data.groups import Groups
from torch_gaussadv.effects.fitting.run import read_group_advice
from torch_gaussadv.errors import GaussAdvWarning
from torch_gaussadv.predictors import predict
from torch_gaussadv.predictors.calling import in_eval_mode
from torch_gaussadv.tables import GroupedTable, ReadOptions, read_table
from torch_gaussadv.tables.files import is_path
from torch_gaussadv.tables.matching import predicted_means
from torch_gaussadv.tables.samples import SampleTable

from ..fitting.defaults import Training
from ..fitting.model import Model
from ..fitting.regressors import is_estimator
from .trained import Trained


@dataclass(frozen=True, eq=False)
class GroupAdvice:
    """Advice for every group.

    Attributes:
        raw: as it was given, before any calibration.
        usable: (G,), the groups that it has advice for, and was not made from.
        calibrated: the advice as it is to be tested, if it needs no more calibrating.
        reason: why the other groups are not usable, to follow the source's name.
    """

    raw: Advice
    usable: Tensor
    calibrated: Advice | None = None
    reason: str = "has no advice for"


TRAINED_ON = "was trained on"
Fitter = Callable[[Groups], nn.Module]


def _from_advice(groups: Groups, advice: Any) -> GroupAdvice:
    """A group whose advised mean is all NaN has no advice."""
    mean, covariance = advice if isinstance(advice, tuple) else (advice, None)
    usable = torch.ones(len(groups), dtype=torch.bool, device="cpu")
    if isinstance(mean, Tensor) and mean.shape == groups.mean.shape:
        usable = ~mean.isnan().all(-1).cpu()
        mean = mean.cpu().where(usable[:, None], 0)
    carried = {name: getattr(advice, name, None) for name in ("columns", "uncertainty")}
    raw = read_group_advice(groups, TrustedAdvice(mean, covariance, **carried))
    if getattr(advice, "errors", None) is None:
        return GroupAdvice(raw, usable)
    order = find_order(carried["columns"], groups.columns, "the advice")
    return GroupAdvice(raw, usable, advice if order is None else take_columns(advice, order))


@torch.no_grad()
def from_predictor(groups: Groups, predictor: nn.Module, features: Tensor) -> GroupAdvice:
    # A copy, so that dropout is off here and the caller's module stays in its mode.
    predictor = copy.deepcopy(predictor).eval()
    source = _from_advice(groups, predict(predictor, features))
    if source.calibrated is None or getattr(predictor, "calibration", None) is None:
        return source
    predictor.calibration = None  # type: ignore[assignment]
    return GroupAdvice(_from_advice(groups, predict(predictor, features)).raw, source.usable, source.calibrated)


def from_model(name: str, groups: Groups, model: Model, features: Tensor) -> GroupAdvice:
    """``features`` are as the model's encoder gives them. Named columns are matched by name.

    A model is tested as it would be used, so one that advises a covariance is not calibrated any further.
    """
    if len(model.columns) != groups.dim:
        raise ValueError(f"the model has {len(model.columns)} columns, and the groups have {groups.dim}")
    if (order := find_order(tuple(model.columns), groups.columns, f"the model {name!r}")) is not None:
        in_its_order = replace(groups, rows=groups.rows[:, np.argsort(order)], columns=None)
        source = from_model(name, in_its_order, model, features)
        calibrated = None if source.calibrated is None else take_columns(source.calibrated, order)
        return replace(source, raw=take_columns(source.raw, order), calibrated=calibrated)
    source = from_predictor(replace(groups, columns=None), model.predictor, features)
    if source.calibrated is None and source.raw.covariance is not None:
        with torch.no_grad(), in_eval_mode(model.predictor):
            source = replace(source, calibrated=predict(model.predictor, features))
    if model.seen is None:
        warnings.warn(
            f"{name!r} does not record the rows it was trained on; if these groups were among them, its saving is "
            "overstated",
            GaussAdvWarning,
            stacklevel=2,
        )
        return source
    matches = torch.from_numpy(model.seen.matches(groups.rows.numpy())).long()
    matched = groups.by_group(matches)
    seen = torch.from_numpy(model.seen.is_reuse(matched.numpy(), groups.sizes.numpy()))
    return GroupAdvice(source.raw, ~seen, source.calibrated, TRAINED_ON)


def _model_features(table: Groups | GroupedTable, model: Model) -> Tensor:
    """Only a table has the features by name, which the model's own encoder needs."""
    if isinstance(table, GroupedTable):
        return model.encoder.encode(table.features)
    width = sum(1 if seen is None else len(seen) for seen in model.encoder.categories.values())
    if 0 < width != table.features.shape[-1]:
        raise ValueError(
            f"the model encodes its features as {width} numbers, and the groups have {table.features.shape[-1]}; "
            "pass what load_groups returned, in place of its groups"
        )
    return table.features


def from_predictions(predictions: Any, samples: SampleTable) -> GroupAdvice:
    """A table or its path, with each group's predicted mean. Groups and columns are matched by name."""
    table = read_table(predictions, ReadOptions(keep_missing=True), name="the table of predictions")
    mean = predicted_means(table, samples)
    usable = ~mean.isnan().any(-1)
    return GroupAdvice(Advice(mean.where(usable[:, None], 0)), usable, reason="lacks advice for")


def _names_groups(source: Any, samples: SampleTable) -> bool:
    """Whether it is a file of predictions, or a frame with a group column. Other frames are in the groups' order."""
    if is_path(source):
        return not holds_tensors(source)
    labels = [*(column_labels(source) or ()), *getattr(getattr(source, "index", None), "names", ())]
    return any(str(label).casefold() == name.casefold() for label in labels for name in samples.groups[0].typed)


def read_source(
    name: str, table: Groups | GroupedTable, source: Any, seed: int, device: torch.device = CPU
) -> GroupAdvice | Fitter:
    groups = table.groups if isinstance(table, GroupedTable) else table
    samples = table.samples if isinstance(table, GroupedTable) else None
    means = source.mean if isinstance(source, Advice) and source.covariance is None else source
    try:
        if samples is not None and _names_groups(means, samples):
            return from_predictions(means, samples)
        if is_path(source):
            source = Model.load(source)
        if isinstance(source, Model):
            return from_model(name, groups, source, _model_features(table, source))
        if isinstance(source, nn.Module):
            return from_predictor(groups, source, groups.features)
        if is_estimator(source):
            return Trained(Training(source, seed=seed, device=device, progress=False))
        if isinstance(source, GroupAdvice) or callable(source):
            return source
        return _from_advice(groups, source)
    except ValueError as error:
        raise ValueError(f"the source {name!r}: {error}") from error
