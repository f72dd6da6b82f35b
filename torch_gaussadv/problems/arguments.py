"""Read and check what the caller passed."""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, LowRankMultivariateNormal, MultivariateNormal, Normal

from ..advice import Advice, Trust, TrustedAdvice, advised_columns, advised_uncertainty
from ..common.checks import broadcasts, require, require_finite
from ..common.labels import Labels, find_order, reorder
from ..common.linalg import diagonal
from ..common.private import pytree
from ..common.tensors import as_tensor, compact, own_copy, place, precise, read_aligned
from ..data.moments import Moments
from ..data.rows import Rows
from ..effects.model import ErrorModel
from ..gaussians.covariance import Covariance, Diagonal, Full
from ..gaussians.low_rank import LowRank, independent_columns
from ..gaussians.whitening import is_symmetric, require_symmetric, stand_in_variances, warn_of_zero_variance
from ..optimizers.trust import CheckedTrust

# What each type of problem reads of the advice, and how many axes of size d each part has.
ADVISED_PARTS = {"mean": ("mean",), "covariance": ("covariance",), "joint": ("mean", "covariance")}
EVENT_AXES = {"mean": 1, "covariance": 2, "uncertainty": 2}


@dataclass(frozen=True, eq=False)
class GivenAdvice:
    """The ``parts`` of the advice that one type of problem reads, by name, and the trust that goes with them.

    With ``errors`` from a calibration, every type reads both parts. An ``uncertainty`` is a further part, as a
    ``LowRank``, where the mean is learned.
    """

    parts: dict[str, Any]
    trust: Trust | None = None
    columns: Labels | None = None
    errors: ErrorModel | None = None

    @property
    def dim(self) -> int:
        part = next(iter(self.parts.values()))
        if part.ndim == 0:
            raise ValueError("the advice must have shape (..., d) or (..., d, d), but is a single number")
        return part.shape[-1]

    def aligned(self, columns: Labels | None) -> "GivenAdvice":
        """With the columns in that order, if both have names."""
        order = find_order(self.columns, columns, "the advice")
        if order is None:
            return replace(self, columns=columns or self.columns)
        parts = {
            name: part.select(order) if isinstance(part, Covariance) else reorder(part, order, EVENT_AXES[name])
            for name, part in self.parts.items()
        }
        return GivenAdvice(parts, self.trust, columns, None if self.errors is None else self.errors.reordered(order))

    def without_correlations(self, batch: torch.Size, validate: bool) -> "GivenAdvice":
        """For samples of that ``batch`` shape."""
        given = self.parts["covariance"]
        variances = given.variance if isinstance(given, Covariance) else diagonal(given)
        if isinstance(given, Tensor) and given.shape[:-1] == batch[1 - given.ndim :]:
            # With as many problems as columns, their variances have a matrix's shape, but not its values.
            is_matrix = is_symmetric(given).all() & (given != variances[..., None, :]).any()
            variances = variances.where(is_matrix, given)
        elif isinstance(given, Tensor) and validate:
            require_symmetric(given, "the advised covariance")
        return replace(self, parts=self.parts | {"covariance": independent_columns(variances)})

    def copy(self) -> "GivenAdvice":
        """One that later changes to the caller's tensors do not reach."""
        trust = None if self.trust is None else Trust(*map(own_copy, self.trust))
        errors = None if self.errors is None else self.errors.map(own_copy)
        return GivenAdvice(pytree.tree_map(own_copy, self.parts), trust, self.columns, errors)


def _from_distribution(given: Distribution) -> Advice:
    if isinstance(given, Independent) and given.reinterpreted_batch_ndims == 1:
        given = given.base_dist
    if isinstance(given, Normal) and given.batch_shape:
        return Advice(given.loc, independent_columns(given.variance))
    if isinstance(given, LowRankMultivariateNormal):
        return Advice(given.loc, LowRank(compact(given.cov_factor, 2), compact(given.cov_diag, 1)))
    if isinstance(given, MultivariateNormal):
        return Advice(given.loc, compact(given.covariance_matrix, 2))
    raise TypeError(
        f"a distribution that serves as advice must be a Gaussian over the columns, not {type(given).__name__} of "
        f"shape {tuple(given.batch_shape + given.event_shape)}"
    )


def _read_part(name: str, part: Any, columns: Labels | None, is_paired: bool) -> Tensor | Covariance:
    """A covariance that cannot be a matrix holds variances. Alone, a batch of those would be swapped samples."""
    if isinstance(part, Covariance):
        return part
    if name == "covariance":
        shape = as_tensor(part, "advice").shape
        if len(shape) == 1 or (is_paired and len(shape) > 1 and shape[-2] != shape[-1]):
            return independent_columns(read_aligned(part, "advice", columns))
    return read_aligned(part, "advice", columns, EVENT_AXES[name])


def read_advice(kind: str, advice: Any, trust: Trust | None = None) -> GivenAdvice:
    if isinstance(advice, GivenAdvice):
        return advice
    if isinstance(advice, Distribution):
        advice = _from_distribution(advice)
    errors = getattr(advice, "errors", None)
    if trust is None and errors is None:
        trust = getattr(advice, "trust", None)
    if kind == "joint" or errors is not None:
        is_pair = isinstance(advice, tuple) and len(advice) == 2
        if not is_pair or any(part is None for part in advice):
            shape = f" of shape {tuple(advice.shape)}" if hasattr(advice, "shape") else ""
            found = "lacks one" if is_pair else f"is {type(advice).__name__}{shape}"
            raise ValueError(
                f"TestAndOptimize takes (samples, Advice(mean, covariance)) with both parts, but the advice {found}. "
                "A calibration gives an advised mean its covariance"
            )
        parts = dict(zip(ADVISED_PARTS["joint"], advice, strict=True))
    else:
        parts = {kind: getattr(advice, kind) if isinstance(advice, Advice) else advice}
    for name, part in parts.items():
        if part is None:
            raise ValueError(f"the advice has no {name}")
        if isinstance(part, Moments):
            raise ValueError(f"advice is {part.describe()}; the samples come first and the advice second")
    columns = advised_columns(advice if isinstance(advice, TrustedAdvice) else tuple(parts.values()))
    is_paired = isinstance(advice, Advice) or len(parts) > 1
    tensors: dict[str, Any] = {name: _read_part(name, part, columns, is_paired) for name, part in parts.items()}
    if errors is not None and tensors["mean"].shape[-1:] != (errors.dim,):
        raise ValueError(
            f"the calibration is for {errors.dim} columns, not for a mean of {tuple(tensors['mean'].shape)}"
        )
    if kind != "covariance" and (uncertainty := advised_uncertainty(advice, tensors["mean"])) is not None:
        tensors["uncertainty"] = uncertainty
    return GivenAdvice(tensors, trust, columns, errors)


class _Shape(NamedTuple):
    full: torch.Size
    event_axes: int

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(self.full[: len(self.full) - self.event_axes])


class Arguments:
    """Places arguments on the samples' device, and remembers their shapes to check the samples against them."""

    def __init__(self, device: torch.device, validate: bool) -> None:
        self.device = device
        self._validate = validate
        self._shapes: dict[str, _Shape] = {}

    def tensor(self, value: Any, name: str, event_axes: int) -> Tensor:
        """An argument with that many axes of size d. It keeps its dtype, if the device has it."""
        tensor = as_tensor(value, name, self.device)
        self._shapes[name] = _Shape(tensor.shape, event_axes)
        # A matrix is checked when it is whitened.
        if event_axes == 1 and self._validate:
            require_finite(tensor, name)
        return tensor

    def covariance(self, value: Any, name: str) -> Covariance:
        """A matrix or a compact form, checked and in the working precision."""
        if isinstance(value, Full) and "whitening" in vars(value):
            self._shapes[name] = _Shape(value.shape, 2)
            return value
        if isinstance(value, LowRank | Diagonal):
            return self._compact(value.map(lambda x: precise(place(x, self.device))), name)
        matrix = self.tensor(value.dense() if isinstance(value, Covariance) else value, name, 2)
        if matrix.ndim < 2 or not matrix.shape[-1] == matrix.shape[-2] > 0:
            raise ValueError(f"{name} must have shape (..., d, d), not {tuple(matrix.shape)}")
        return Full.checked(matrix, name, validate=self._validate)

    def advised_covariance(self, value: Any, name: str) -> tuple[Covariance, Tensor]:
        """And where it was repaired. A compact form with a variance of zero is repaired as a matrix is."""
        if not isinstance(value, LowRank):
            covariance = self.covariance(value, name)
            return covariance, covariance.repaired
        variances = precise(place(value.variance, self.device))
        if self._validate and (variances == 0).any():
            warn_of_zero_variance(name, variances == 0)
        repaired = LowRank(value.factor, place(value.noise, self.device) + stand_in_variances(variances))
        return self.covariance(repaired, name), (variances == 0).any(-1)

    def _compact(self, covariance: LowRank | Diagonal, name: str) -> Covariance:
        self._shapes[name] = _Shape(covariance.shape, 2)
        if self._validate:
            require_finite(covariance.variance, f"the variances of {name}")
            own = covariance.noise if isinstance(covariance, LowRank) else covariance.entries
            require((own > 0).all(-1), f"the diagonal of {name} must be positive{{}}")
        return covariance

    def uncertainty(self, given: LowRank | None) -> LowRank | None:
        """Unlike a covariance, it may hold variances of zero and of infinity."""
        if given is None:
            return None
        uncertainty = given.map(lambda x: precise(place(x, self.device)))
        self._shapes["advice.uncertainty"] = _Shape(uncertainty.shape[:-1], 1)
        if self._validate:
            require_finite(uncertainty.factor, "the factor of advice.uncertainty")
            require((uncertainty.noise >= 0).all(-1), "advice.uncertainty must be at least 0, but is negative or NaN{}")
        return uncertainty

    def number(self, value: Any, name: str) -> Tensor:
        """One number, or one for each problem, in the working precision."""
        return precise(self.tensor(value, name, 0))

    def option(self, value: Any, name: str) -> Tensor | None:
        return None if value is None else self.number(value, name)

    def trust(self, trust: Trust | None) -> CheckedTrust | None:
        if trust is None:
            return None
        numbers = {name: self.number(x, f"trust.{name}") for name, x in zip(Trust._fields, trust, strict=True)}
        if self._validate:
            for name, number in numbers.items():
                require(number >= 0, f"trust.{name} must be at least 0, but is negative or NaN{{}}")
            require(numbers["evidence"].isfinite(), "trust.evidence must be finite{}")
        return CheckedTrust(**numbers)

    @functools.cached_property
    def batch(self) -> torch.Size:
        """The batch shape of all arguments together."""
        batches = {name: shape.batch for name, shape in self._shapes.items()}
        try:
            return torch.broadcast_shapes(*batches.values())
        except RuntimeError:
            raise ValueError(f"the batch shapes of the arguments do not match: {batches}") from None

    def check_shape(self, rows: Rows) -> torch.Size:
        """The batch shape of the result, if the rows fit every argument."""
        for name, shape in self._shapes.items():
            require_fit(rows, name, shape.full, shape.event_axes)
        return self.batch_with(rows.batch_shape)

    def batch_with(self, other: torch.Size) -> torch.Size:
        return torch.broadcast_shapes(other, self.batch)


def require_fit(rows: Rows, name: str, shape: torch.Size, event_axes: int) -> None:
    """An argument may be shared, but has no batch axis that the samples lack: that is how a swap looks."""
    own = rows.given.shape
    batch_axes = len(shape) - event_axes
    fits = (
        0 <= batch_axes <= len(own) - 2
        and own[-1] > 0
        and all(size == own[-1] for size in shape[batch_axes:])
        and broadcasts(shape[:batch_axes], own[:-2])
    )
    if not fits:
        raise ValueError(
            f"{rows.describe()} do not fit {name} of shape {tuple(shape)}: expected (..., n, d) and "
            f"({', '.join(['...', *'d' * event_axes])}). The samples come first, with one sample a row"
        )
