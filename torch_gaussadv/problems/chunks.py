"""Work through a large batch in pieces along its first axis, so that time and memory grow with it and no faster."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..advice import Trust
from ..common.private import pytree
from ..common.tensors import chunk_size, compact
from ..common.tracing import is_recorded
from ..data.rows import Rows
from ..gaussians.covariance import Covariance
from ..gaussians.low_rank import LowRank
from ..optimizers.stated import MULTIPLES
from ..optimizers.width import most_wide_rows
from .arguments import EVENT_AXES, Arguments, GivenAdvice
from .options import CONSTRAINTS, Options

# The forward call's temporaries, in numbers for each problem, as multiples of a chunk's budget: for the mean d times
# the first, for a dense covariance d² times the second, and for wide rows n · d times the third.
_MEAN_COST = 4
_DENSE_COST = 2
_WIDE_COST = 0.5
# Each row with gaps has a matrix over its missing cells.
_GAP_COST = 0.25
# A calibrated fit keeps a factor of up to this many columns, and compares the group with as many mixture components.
_CALIBRATED_COLUMNS = 64


class Call(NamedTuple):
    """The arguments of one call, read but not yet checked. ``is_wide``: the rows are worked on in their span."""

    options: Options
    rows: Rows
    advice: GivenAdvice
    is_wide: bool = False

    @property
    def most_wide_rows(self) -> int:
        """Up to this many rows are worked on in their span; 0 where this call has no such algebra."""
        options = self.options
        blends = options.kind != "mean" and options.method == "blend"
        return most_wide_rows(self.rows.dim) if blends and not self.rows.is_pooled else 0

    def _tensors(self) -> Iterator[tuple[Any, int]]:
        """Each argument that may have batch axes, with the number of its other axes."""
        yield from ((part, EVENT_AXES[name]) for name, part in self.advice.parts.items())
        yield from ((value, 0) for value in self.advice.trust or ())
        yield from ((getattr(self.options, name), 0) for name in CONSTRAINTS)
        yield self.options.covariance, 2

    def can_be_cut(self) -> bool:
        """Whether the samples have the whole batch shape, and every argument can be sliced or is shared."""
        batch = self.rows.batch_shape
        for value, event_axes in self._tensors():
            if isinstance(value, Tensor | Covariance):
                own = value.shape[: max(value.ndim - event_axes, 0)]
                if len(own) > len(batch) or any(a not in (1, b) for a, b in zip(own[::-1], batch[::-1], strict=False)):
                    return False
            elif not (value is None or isinstance(value, int | float)):
                return False
        return len(batch) > 0

    def cut(self, piece: slice) -> "Call":
        batch = self.rows.batch_shape

        def take(value: Any, event_axes: int) -> Any:
            has_batch = isinstance(value, Tensor | Covariance) and value.ndim - event_axes >= len(batch)
            if not has_batch or value.shape[0] == 1:
                return value
            return value[piece] if isinstance(value, Tensor) else value.expand(batch).map(lambda x: x[piece]).compact()

        parts = {name: take(part, EVENT_AXES[name]) for name, part in self.advice.parts.items()}
        trust = None if self.advice.trust is None else Trust(*(take(value, 0) for value in self.advice.trust))
        limits = {name: take(getattr(self.options, name), 0) for name in CONSTRAINTS}
        options = replace(self.options, covariance=take(self.options.covariance, 2), **limits)
        return Call(options, self.rows[piece], replace(self.advice, parts=parts, trust=trust), self.is_wide)

    def with_shared_parts_checked(self) -> "Call":
        """A covariance that all problems share is checked and factored once, and not in every piece."""
        arguments = Arguments(self.rows.device, self.options.validate)
        advice, options = self.advice, self.options
        if _is_shared_matrix(advice.parts.get("covariance")):
            name = "advice.covariance" if "mean" in advice.parts else "advice"
            covariance = arguments.covariance(advice.parts["covariance"], name)
            advice = replace(advice, parts=advice.parts | {"covariance": covariance})
        if _is_shared_matrix(options.covariance) and options.covariance_columns is None:
            options = replace(options, covariance=arguments.covariance(options.covariance, "covariance"))
        return self._replace(options=options, advice=advice)

    def pieces(self) -> list[slice]:
        batch = self.rows.batch_shape
        if is_recorded() or not self.can_be_cut() or batch.numel() == 0:
            return [slice(0, None)]
        step = chunk_size(self.rows.device, int((self._cost() + self._cost_of_uncertainty()) * batch[1:].numel()))
        # Equal pieces, so that the last is no sliver.
        step = -(-batch[0] // -(-batch[0] // step))
        return [slice(start, start + step) for start in range(0, batch[0], step)]

    def _cost_of_uncertainty(self) -> int:
        """Each multiple of it is added to the rows' covariance, as a matrix or as a factor."""
        uncertainty, dim = self.advice.parts.get("uncertainty"), self.rows.dim
        if uncertainty is None or self.advice.errors is not None:
            return 0
        rows = self.options.covariance if self.options.kind == "mean" else self.advice.parts["covariance"]
        width = rows.factor.shape[-1] if isinstance(rows, LowRank) else dim * (getattr(rows, "ndim", 0) > 1)
        return len(MULTIPLES) * dim * (1 + width + uncertainty.factor.shape[-1])

    def _cost(self) -> float:
        n, dim = self.rows.length, self.rows.dim
        calibrated = self.advice.errors is not None
        width = n + calibrated * _CALIBRATED_COLUMNS
        if n <= self.most_wide_rows or self.options.method == "diagonal":
            return _WIDE_COST * width * dim
        # Plain rows are summed in chunks of their own.
        copies: float = width * dim if calibrated or self.options.robust or self.rows.dealt is not None else 0
        if self.rows.mask is not None:
            copies += _GAP_COST * n * dim**2
        return copies + (_MEAN_COST * dim if self.options.kind == "mean" else _DENSE_COST * dim**2)


def _is_shared_matrix(value: Any) -> bool:
    return isinstance(value, Tensor) and value.ndim >= 2 and value.shape[:-2].numel() == 1


def join(trees: Sequence[Any]) -> Any:
    """The results of the pieces as one. What all of them share by broadcasting stays so."""

    def concatenate(*parts: Tensor) -> Tensor:
        first = parts[0]
        if first.ndim > 1 and all(x.stride(0) == 0 or len(x) == 1 for x in parts) and first.stride(0) == 0:
            own = [compact(x) for x in parts]
            if not first.requires_grad and all(x.shape == own[0].shape and x.equal(own[0]) for x in own[1:]):
                return own[0].expand(sum(map(len, parts)), *first.shape[1:])
        return torch.cat(parts)

    return pytree.tree_map(concatenate, *trees[0]._alike(trees))
