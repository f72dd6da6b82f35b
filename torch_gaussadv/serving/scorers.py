"""``Scorer`` for an estimate, and ``ClassScorer`` for fitted classes. See docs/serving.md."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..classifying.classes import Classes
from ..classifying.metric import Metric
from ..common.buffers import buffered_columns, columns_as_buffer, own_buffers, replace_buffers
from ..common.codec import from_named, named_tensors
from ..common.labels import Labels
from ..common.tensors import as_tensor, full_precision, place, precise, without_autocast
from ..data.scales import Scales
from ..estimate import Estimate
from ..gaussians.covariance import Diagonal, Factored
from ..gaussians.gaussian import Gaussian
from ..gaussians.low_rank import LowRank, Updated, floored
from ..gaussians.new_rows import NewRows
from ..gaussians.spectrum import Spectrum
from ..gaussians.uncertainty import Classical, Conformal, p_values

_HELD_TYPES = (Diagonal, Factored, LowRank, Updated, Spectrum, Classical, Conformal, Classes, Metric, Scales)


class _Served(nn.Module):
    """Holds containers as buffers, and builds them again for each call. Their own methods do the work."""

    # A buffer that every module of this class has, and whose dtype its results take.
    _main: ClassVar[str]
    columns: Labels | None = None

    def _hold(self, parts: Mapping[str, Any], columns: Labels | None) -> None:
        tensors = named_tensors(parts) | columns_as_buffer(columns)
        device = tensors[self._main].device
        replace_buffers(self, {name: place(x.detach(), device).contiguous().clone() for name, x in tensors.items()})
        self.columns = columns

    def _held(self) -> dict[str, Any]:
        if not hasattr(self, self._main):
            raise ValueError(f"this {type(self).__name__} is empty: make it from what was fitted, or load a state_dict")
        return from_named(own_buffers(self), _HELD_TYPES)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        """An empty module takes on the buffers that are loaded."""
        stored = {name.removeprefix(prefix): x for name, x in state_dict.items() if name.startswith(prefix)}
        if self._main in stored and not hasattr(self, self._main):
            replace_buffers(self, {name: torch.empty_like(x) for name, x in stored.items()})
        super()._load_from_state_dict(state_dict, prefix, *args)
        self.columns = buffered_columns(self)


class Scorer(_Served):
    """An ``Estimate``'s ``log_prob``, ``p_value``, ``mahalanobis`` and ``fill``, for rows (..., m, d).

    A row with an infinity is refused, as a ``ValueError`` that names the cell. In a graph that is a ``RuntimeError``
    without the place, and on CUDA a device-side assertion, so check rows before they get there. ``torch.jit.trace``
    drops the check, and answers such a row with NaN.

    A graph takes tensors in the order of ``columns``; outside one, frames are matched by name. It scores all its rows
    at once, and a p-value that is not calibrated takes 96 numbers a row for each temporary. Where a calibration has too
    few rows for a small p-value, a graph returns the least one without the warning.

    The ``state_dict`` holds tensors alone, the columns' names among them, and not ``allow_missing``. With that option,
    a wide estimate whose advice was a matrix is held as a matrix for each problem.

    Args:
        estimate: it is copied, without its gradients. ``None`` makes an empty module, for ``load_state_dict``.
        allow_missing: NaN marks a missing cell, and is not refused. A graph then solves a system for every row.
        floor: that of ``mahalanobis``, and of nothing else. With one, even of 0, ``forward`` gives the distance too.
    """

    _main = "mean"

    def __init__(
        self, estimate: Estimate | None = None, *, allow_missing: bool = False, floor: float | None = None
    ) -> None:
        super().__init__()
        self.allow_missing = allow_missing
        if estimate is not None:
            _require_type(estimate, Estimate, "estimate")
            self._hold(self._parts_of(estimate, floor), estimate.columns)

    @full_precision
    def _parts_of(self, estimate: Estimate, floor: float | None) -> dict[str, Any]:
        gaussian = estimate.gaussian.map(precise)
        if self.allow_missing and isinstance(gaussian.covariance, Updated):
            # Conditioning takes this form's matrix, which each call would otherwise build and factor.
            gaussian = gaussian.full()
        parts = {"mean": estimate.mean, "covariance": gaussian.covariance.factored(), "statements": estimate.statements}
        if floor is not None:
            if (raised := floored(gaussian.covariance, floor)) is not gaussian.covariance:
                parts["floored"] = raised.factored()
            parts["floor"] = estimate.mean.new_tensor(floor)
        return parts

    @without_autocast
    def _answer(self, rows: Any, names: Sequence[str]) -> dict[str, Tensor]:
        held = self._held()
        new = NewRows.read(rows, Gaussian(held["mean"], held["covariance"]), self.columns, self.allow_missing)
        metric = held.get("floored", held["covariance"])
        answers = {
            "log_prob": lambda: new.like_input(new.log_prob).to(held["mean"].dtype),
            "p_value": lambda: new.like_input(p_values(held["statements"], new)),
            "filled": new.filled,
            "mahalanobis": lambda: new.like_input(new.mahalanobis(metric)).to(held["mean"].dtype),
        }
        return {name: answers[name]() for name in names}

    def forward(self, rows: Any) -> dict[str, Tensor]:
        """``log_prob`` and ``p_value``, (..., m) each, and the rows ``filled``. With a floor, ``mahalanobis``."""
        distance = ("mahalanobis",) if hasattr(self, "floor") else ()
        return self._answer(rows, ("log_prob", "p_value", "filled", *distance))

    def log_prob(self, rows: Any) -> Tensor:
        """As ``Estimate.log_prob``."""
        return self._answer(rows, ("log_prob",))["log_prob"]

    def p_value(self, rows: Any) -> Tensor:
        """As ``Estimate.p_value``."""
        return self._answer(rows, ("p_value",))["p_value"]

    def mahalanobis(self, rows: Any) -> Tensor:
        """As ``Estimate.mahalanobis``, with this module's floor."""
        return self._answer(rows, ("mahalanobis",))["mahalanobis"]

    def fill(self, rows: Any) -> Tensor:
        """As ``Estimate.fill``."""
        return self._answer(rows, ("filled",))["filled"]


class ClassScorer(_Served):
    """The ``logits`` and ``p_value`` of fitted ``Classes``, for queries (..., m, d) without missing cells.

    It refuses NaN and infinities as ``Scorer`` does.

    Args:
        classes: they are copied, without their gradients. ``None`` makes an empty module, for ``load_state_dict``.
        priors: a positive weight for each class; equal by default.
        scales: the maps that the queries go through first, if the classes were fitted on such.
    """

    _main = "log_priors"

    def __init__(self, classes: Classes | None = None, *, priors: Any = None, scales: Scales | None = None) -> None:
        super().__init__()
        if classes is not None:
            _require_type(classes, Classes, "classes")
            metric = replace(classes.metric, shared=classes.metric.shared.factored())
            parts = {"classes": replace(classes, metric=metric), "log_priors": _log_priors(priors, classes.means)}
            self._hold(parts | {"scales": scales}, classes.columns)

    def forward(self, queries: Any) -> dict[str, Tensor]:
        """``logits`` (..., m, classes), which are the logarithms of probabilities, and ``p_value`` (..., m)."""
        held = self._held()
        classes = replace(held["classes"], columns=self.columns, dtype=held["log_priors"].dtype)
        logits, p_value = classes.logits_and_p_value(queries, held.get("scales"))
        return {"logits": (logits + held["log_priors"]).log_softmax(-1), "p_value": p_value}

    def logits(self, queries: Any) -> Tensor:
        """As ``Classes.logits``."""
        return self(queries)["logits"]

    def p_value(self, queries: Any) -> Tensor:
        """As ``Classes.p_value``."""
        return self(queries)["p_value"]


def _require_type(value: Any, expected: type, name: str) -> None:
    if not isinstance(value, expected):
        raise TypeError(f"{name} must be of type {expected.__name__}, not {type(value).__name__}; see docs/serving.md")


def _log_priors(priors: Any, means: Tensor) -> Tensor:
    count = means.shape[-2]
    weights = means.new_ones(count) if priors is None else as_tensor(priors, "priors", means.device)
    if weights.shape != (count,) or not (weights.isfinite() & (weights > 0)).all():
        raise ValueError(f"priors must be a positive number for each of the {count} classes")
    return precise(weights).log().to(means.dtype)
