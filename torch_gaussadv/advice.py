"""What a predictor hands to the estimators."""

import dataclasses
import functools
import sys
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from torch import Tensor

from .common.checks import broadcasts
from .common.labels import Labels, column_labels
from .common.tensors import as_tensor, read_aligned
from .common.trees import TensorTree
from .effects.model import ErrorModel
from .errors import GaussAdvWarning
from .gaussians.gaussian import Gaussian
from .gaussians.low_rank import LowRank, independent_columns


class _Pair(NamedTuple):
    mean: Tensor
    covariance: Any = None


class Advice(TensorTree, _Pair):
    """A predicted Gaussian: ``mean`` of shape (..., d) and ``covariance`` of shape (..., d, d).

    Advice about the mean alone leaves ``covariance`` out, and wide advice gives it as ``LowRank``. It is a named
    tuple, and a pytree of its tensors.
    """

    __slots__ = ()

    def _parts(self) -> dict[str, Any]:
        return {"mean": self.mean, "covariance": self.covariance}

    @classmethod
    def _from_parts(cls, parts: dict[str, Any]) -> Self:
        return cls(**parts)

    if not TYPE_CHECKING:
        # Torch flattens a class with a callable `_asdict` as any named tuple, whatever is registered for it.
        _asdict = property(lambda self: functools.partial(_Pair._asdict, self))


_NO_MEAN: Any = None


class Trust(NamedTuple):
    """How far advice should be trusted, as a prior over the candidates. Each entry is a number or of shape (...).

    It moves the estimate only: the bounds hold whatever it says.

    Pass it as ``trust=``, or let a predictor return ``TrustedAdvice``. It only affects ``method="blend"``. Misplaced
    trust costs accuracy until enough samples overrule it. With earlier groups at hand, a calibration does better, and a
    ``Trust`` beside one is ignored. To say where the mean is unsure, give ``TrustedAdvice`` an ``uncertainty``;
    beside one, a ``Trust`` acts on the covariance alone.

    Attributes:
        mean: the prior sample size of the advised mean.
        covariance: the same for the advised covariance, whose overall scale the samples may still change.
        evidence: the weight of the samples against this prior. 1 suits Gaussian rows; heavy tails want less.
    """

    mean: Tensor | float
    covariance: Tensor | float
    evidence: Tensor | float = 1.0


class TrustedAdvice(Advice):
    """``Advice`` that says how far to trust it. The ``errors`` that a calibration found take the place of a ``Trust``.

    ``uncertainty`` is the covariance of the advised mean's error, in the data's own units: variances (..., d), which
    may be zero or infinite, or a ``LowRank``. The mean of ``"blend"`` and ``"diagonal"`` believes it until the rows
    refute it, and under a calibration as far as it was true of earlier groups. Bounds hold whatever it says. Other
    methods, the covariance module and the classifier ignore it.

    ``columns`` name its columns, so that labelled samples are matched to it by name.

    It still unpacks as the pair (mean, covariance).

    Lightning rebuilds a tuple from the values that it unpacks as, but sets every field of a dataclass. So this is
    both, and its fields, not the tuple underneath, hold its values.

    ``DataParallel``, DDP with ``device_ids`` on its inputs, and a ``DataLoader`` without batching do rebuild it from
    the pair, and a warning says that the rest was lost. Make the advice inside the parallel module.
    """

    # Plain class attributes hide the tuple's read-only ones.
    mean: Tensor = _NO_MEAN
    covariance: Any = None
    trust: Trust | None = None
    errors: ErrorModel | None = None
    columns: Labels | None = None
    uncertainty: Any = None

    def __new__(
        cls,
        mean: Tensor,
        covariance: Any = None,
        trust: Trust | None = None,
        errors: ErrorModel | None = None,
        columns: Labels | None = None,
        uncertainty: Any = None,
    ) -> Self:
        advice = super().__new__(cls, mean, covariance)
        carried = {"trust": trust, "errors": errors, "columns": columns, "uncertainty": uncertainty}
        vars(advice).update(mean=mean, covariance=covariance, **carried)
        return advice

    def __init__(
        self,
        mean: Tensor,
        covariance: Any = None,
        trust: Trust | None = None,
        errors: ErrorModel | None = None,
        columns: Labels | None = None,
        uncertainty: Any = None,
    ) -> None:
        is_bare = trust is None and errors is None and uncertainty is None
        if is_bare and sys._getframe(1).f_globals.get("__name__", "").startswith("torch."):
            _warn_of_lost_parts()

    def __iter__(self) -> Iterator[Any]:
        return iter((self.mean, self.covariance))

    def __getitem__(self, index: Any) -> Any:
        return (self.mean, self.covariance)[index]

    def _parts(self) -> dict[str, Any]:
        parts = dict(vars(self))
        # Entry by entry, so that plain numbers among them are no leaves.
        trust = parts.pop("trust")
        return parts | {f"trust.{name}": value for name, value in zip(Trust._fields, trust or (), strict=False)}

    @classmethod
    def _from_parts(cls, parts: dict[str, Any]) -> Self:
        entries = [parts.pop(f"trust.{name}") for name in Trust._fields if f"trust.{name}" in parts]
        return cls(**parts, trust=Trust(*entries) if entries else None)

    if not TYPE_CHECKING:

        def _replace(self, **changes: Any) -> Self:
            return dataclasses.replace(self, **changes)

        @classmethod
        def _make(cls, values: Iterable[Any]) -> Self:
            advice = cls(*values)
            if advice.trust is None and advice.uncertainty is None:
                _warn_of_lost_parts()
            return advice


# A call, because type checkers refuse the decorator on a named tuple.
dataclass(TrustedAdvice, init=False, eq=False)


def _warn_of_lost_parts() -> None:
    warnings.warn(
        "a TrustedAdvice was rebuilt from its mean and covariance alone, as DataParallel does to tuples, and lost what "
        "else it carried. Make the advice inside the parallel module, or pass its tree_flatten leaves",
        GaussAdvWarning,
        stacklevel=3,
    )


def advised_columns(advice: Any) -> Labels | None:
    """The names of its columns: those of a labelled part, or those that it carries."""
    parts = advice if isinstance(advice, tuple) else (advice,)
    carried = (advice.columns or column_labels(advice.uncertainty)) if isinstance(advice, TrustedAdvice) else None
    return next(filter(None, map(column_labels, parts)), carried)


def advised_uncertainty(advice: Any, mean: Tensor) -> LowRank | None:
    """That of its ``mean``, with variances as a ``LowRank`` without directions. Only the shape is checked."""
    if (given := getattr(advice, "uncertainty", None)) is None:
        return None
    if not isinstance(given, LowRank):
        shape = as_tensor(given, "advice.uncertainty").shape
        # One mean with d sets of variances is far rarer than a matrix.
        is_matrix = len(shape) > mean.ndim and shape[-2:] == mean.shape[-1:] * 2 and shape[-1] > 1
        if is_matrix or shape[-1:] != mean.shape[-1:] or not broadcasts(shape, mean.shape):
            raise ValueError(
                f"advice.uncertainty has shape {tuple(shape)}, but must be variances (..., d) for the advised mean of "
                f"shape {tuple(mean.shape)}, or a LowRank. For a matrix F Fᵀ, pass LowRank(F, zeros(d)); for the "
                "variances of exactly d problems, give each its own mean"
            )
        given = independent_columns(read_aligned(given, "advice.uncertainty", advised_columns(advice)))
    if given.noise.shape[-1:] != mean.shape[-1:]:
        raise ValueError(f"advice.uncertainty has {given.shape[-1]} columns, but the mean has {tuple(mean.shape)}")
    return given


def advised_matrix(advice: Advice) -> Tensor:
    """The advised covariance as (..., d, d), whatever its form."""
    return Gaussian.of(advice).covariance.dense()
