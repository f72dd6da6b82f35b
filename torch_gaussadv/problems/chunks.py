"""Work through a large batch in pieces along its first axis, so that time and memory grow with it and no faster."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ..advice import Trust
from ..common.tensors import chunk_size, compact
from ..gaussians.covariance import Covariance
from ..gaussians.low_rank import LowRank
from ..moments import N_FOLDS, Moments
from .arguments import EVENT_AXES, Arguments, GivenAdvice, batch_shape
from .covariance.paths import rows_are_wide
from .options import CONSTRAINTS, Options

# The forward call's temporaries, in numbers for each problem, as multiples of a chunk's budget: for the mean d times
# the first, for a dense covariance d² times the second, and for wide rows n · d times the third.
_MEAN_COST = 4
_DENSE_COST = 2
_WIDE_COST = 0.5
# A calibrated fit is repeated on each fold, and keeps factors of up to this many columns.
_CALIBRATED_COLUMNS = 128


class Call(NamedTuple):
    """The arguments of one call, read but not yet checked."""

    options: Options
    samples: Tensor | Moments
    advice: GivenAdvice
    weights: Tensor | None

    def _tensors(self) -> Iterator[tuple[Any, int]]:
        """Each argument that may have batch axes, with the number of its other axes."""
        yield from ((part, EVENT_AXES[name]) for name, part in self.advice.parts.items())
        yield from ((value, 0) for value in self.advice.trust or ())
        yield from ((getattr(self.options, name), 0) for name in CONSTRAINTS)
        yield self.options.covariance, 2
        yield self.weights, 1

    def can_be_cut(self) -> bool:
        """Whether the samples have the whole batch shape, and every argument can be sliced or is shared."""
        batch = batch_shape(self.samples)
        for value, event_axes in self._tensors():
            if isinstance(value, Tensor | Covariance):
                own = value.shape[: max(value.ndim - event_axes, 0)]
                if len(own) > len(batch) or any(a not in (1, b) for a, b in zip(own[::-1], batch[::-1], strict=False)):
                    return False
            elif not (value is None or isinstance(value, int | float)):
                return False
        return len(batch) > 0

    def cut(self, piece: slice) -> "Call":
        batch = batch_shape(self.samples)

        def take(value: Any, event_axes: int) -> Any:
            if (
                not isinstance(value, Tensor | Covariance)
                or value.ndim - event_axes < len(batch)
                or value.shape[0] == 1
            ):
                return value
            return value[piece] if isinstance(value, Tensor) else value.expand(batch).map(lambda x: x[piece]).compact()

        parts = {name: take(part, EVENT_AXES[name]) for name, part in self.advice.parts.items()}
        trust = None if self.advice.trust is None else Trust(*(take(value, 0) for value in self.advice.trust))
        limits = {name: take(getattr(self.options, name), 0) for name in CONSTRAINTS}
        options = replace(self.options, covariance=take(self.options.covariance, 2), **limits)
        return Call(options, self.samples[piece], replace(self.advice, parts=parts, trust=trust), take(self.weights, 1))

    def with_shared_parts_checked(self) -> "Call":
        """A covariance that all problems share is checked and factored once, and not in every piece."""
        arguments = Arguments(self.samples.device, self.options.validate)
        advice, options = self.advice, self.options
        if _is_shared_matrix(advice.parts.get("covariance")):
            name = "advice.covariance" if "mean" in advice.parts else "advice"
            covariance = arguments.covariance(advice.parts["covariance"], name)
            advice = replace(advice, parts=advice.parts | {"covariance": covariance})
        if _is_shared_matrix(options.covariance) and options.covariance_columns is None:
            options = replace(options, covariance=arguments.covariance(options.covariance, "covariance"))
        return self._replace(options=options, advice=advice)

    def pieces(self) -> list[slice]:
        batch = batch_shape(self.samples)
        if not self.can_be_cut() or batch.numel() == 0:
            return [slice(0, None)]
        step = chunk_size(self.samples.device, int(self._cost() * batch[1:].numel()))
        # Equal pieces, so that the last is no sliver.
        step = -(-batch[0] // -(-batch[0] // step))
        return [slice(start, start + step) for start in range(0, batch[0], step)]

    def _cost(self) -> float:
        dim = self.advice.dim
        n = 0 if isinstance(self.samples, Moments) else self.samples.shape[-2]
        special = self.weights is not None or self.options.robust or self.options.allow_missing
        width = n + (N_FOLDS * min(dim, _CALIBRATED_COLUMNS) if self.advice.errors is not None else 0)
        if self.options.kind == "mean":
            return dim * (_MEAN_COST + (n if special else 0))
        if n and rows_are_wide(self.options, n, dim, isinstance(self.advice.parts["covariance"], LowRank)):
            return _WIDE_COST * width * dim
        return _DENSE_COST * dim**2 + (width * dim if special or self.advice.errors is not None else 0)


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
