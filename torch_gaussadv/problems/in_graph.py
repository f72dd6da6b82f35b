"""``optimize`` inside ``torch.compile``. Importing this loads the compiler, so it is imported only while compiling.

The compiler does not read the estimators' Python. It runs them on stand-ins for tensors and records their operators.
"""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx.experimental.symbolic_shapes import guard_scalar
from torch.nn.functional import pad
from torch.overrides import TorchFunctionMode

from ..advice import Advice, Trust
from ..common.codec import from_named, named_tensors
from ..common.labels import Labels
from ..common.tensors import precise, without_autocast
from ..common.tracing import recording
from ..effects.model import ErrorModel
from ..gaussians.low_rank import LowRank
from .arguments import GivenAdvice, read_advice
from .options import Options
from .pipeline import optimize_call

Plain = dict[str, Any]


def _cat(tensors: Sequence[Tensor], dim: int = 0) -> Tensor:
    later_axes = [0, 0] * (tensors[0].ndim - 1 - dim % tensors[0].ndim)
    sizes = [x.shape[dim] for x in tensors]
    padded = (pad(x, [*later_axes, sum(sizes[:i]), sum(sizes[i + 1 :])]) for i, x in enumerate(tensors))
    return functools.reduce(torch.add, padded)


def _stack(tensors: Sequence[Tensor], dim: int = 0) -> Tensor:
    return _cat([x.unsqueeze(dim) for x in tensors], dim)


class _JoinByAdding(TorchFunctionMode):
    """Inductor lets the parts of a concatenation share its memory. Where it saves both for the backward pass, it may
    overwrite the whole while a part is still needed, and the gradient is silently wrong (torch 2.13)."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return {torch.cat: _cat, torch.stack: _stack}.get(func, func)(*args, **kwargs or {})


def _fixed(value: Any) -> Any:
    """The compiler makes a symbol of a number that it has seen change. This ties the graph to its value."""
    return guard_scalar(value) if isinstance(value, float | int) else value


def _taken_apart(values: Plain) -> Plain:
    """Only tensors, numbers, text and plain containers can enter the recorded call."""
    values = {name: _fixed(x) for name, x in values.items()}
    compact = {name: x for name, x in values.items() if isinstance(x, LowRank)}
    return {name: x for name, x in values.items() if name not in compact} | named_tensors(compact)


def _put_together(values: Plain) -> Plain:
    return from_named(values, [LowRank])


@torch.compiler.allow_in_graph
def _recorded(
    options: Plain, samples: Tensor, parts: Plain, trust: list[Any], columns: Labels | None, errors: Plain
) -> list[Tensor]:
    with recording(), _JoinByAdding():
        model = ErrorModel.from_tensors(errors) if errors else None
        advice = GivenAdvice(_put_together(parts), Trust(*trust) if trust else None, columns, model)
        result = without_autocast(optimize_call)(Options(**_put_together(options)), samples, advice)
    return list(named_tensors(result).values())


def optimize_in_graph(options: Plain, samples: Tensor, advice: Any, trust: Trust | None) -> Advice:
    # Which candidates there are depends on n and d, so only the batch's sizes may be symbols.
    for size in samples.shape[-2:]:
        _fixed(size)
    given = read_advice(options["kind"], advice, trust)
    errors = {} if given.errors is None else given.errors.tensors()
    one = precise(samples.new_ones(()))
    trusted = [x * one if isinstance(x, float | int) else x for x in given.trust or ()]
    mean, *parts = _recorded(_taken_apart(options), samples, _taken_apart(given.parts), trusted, given.columns, errors)
    return Advice(mean, LowRank(*parts)) if len(parts) > 1 else Advice(mean, *parts)
