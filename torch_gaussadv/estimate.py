"""The result of every estimator."""

import enum
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.utils import _pytree as pytree

from .common.labels import Labels
from .common.linalg import eye_like, leading_basis
from .common.tensors import compact
from .common.trees import TensorTree
from .gaussians.covariance import Covariance, Diagonal, Full, Identity
from .gaussians.gaussian import Gaussian

# The default of a field that `__post_init__` fills in.
_UNSET: Any = None


class Outcome(enum.IntEnum):
    """What became of the advice. ``Estimate.outcome`` holds one code per problem."""

    ACCEPTED = 0
    """The advice itself is certified to be within ε of the truth."""
    REFINED = 1
    """The advice shaped the estimate, but is not certified itself."""
    DISCARDED = 2
    """The estimate is the empirical one, or next to it."""


class Violation(enum.IntEnum):
    """Which assumption of the bounds the samples were found to break. ``Estimate.violation`` holds these codes."""

    NONE = 0
    WRONG_SCALE = 1
    """The rows spread more, or less, than the mean module's known covariance says."""
    WRONG_SHAPE = 2
    """Their variances or correlations are not those of the known covariance."""
    SINGULAR = 3
    """The known covariance had to be repaired."""
    DEPENDENT_ROWS = 4
    """Rows depend on their neighbours, drift, or come in clusters or seasons."""
    REPEATED_ROWS = 5
    HEAVY_TAILS = 6
    """Heavy tails, or outliers."""
    NOT_GAUSSIAN = 7
    """Skewed rows, or light tails."""
    REUSED_ROWS = 8
    """The advice was made from some of these rows. Only the command line can know."""


def _rebuilt_by_gather(init: Callable[..., None]) -> Callable[..., None]:
    """``torch.nn.parallel.gather`` passes the constructor a ``map`` over what ``__iter__`` gave."""

    @functools.wraps(init)
    def wrapper(self: "Estimate", *args: Any, **kwargs: Any) -> None:
        if len(args) == 1 and isinstance(args[0], map):
            vars(self).update(vars(Estimate.from_stored(next(args[0]))))
        else:
            init(self, *args, **kwargs)

    return wrapper


# Not frozen, because Lightning sets the fields of a copy.
@dataclass(eq=False)
class Estimate(TensorTree):
    """A Gaussian for each problem of a batch, with what is certified about it.

    Each bound holds with probability 1 − δ for independent Gaussian rows, and carries no gradient. It is a pytree in
    which every tensor has the batch axes, and ``estimate[i]`` selects along them.

    Attributes:
        mean: (..., d).
        tv_bound: (...), on the total variation between this Gaussian and the truth; 1 where nothing can be said.
        advice_tv_bound: (...), on the total variation between the advice and the truth.
        l1_bound: (...), on the advice's ℓ1 error in whitened coordinates; ∞ where nothing can be said.
        outcome: (...), ``Outcome`` codes.
        n_samples: (...), the samples used.
        rank: (...), d, or less where many samples all lie in a subspace.
        violation: (...), ``Violation`` codes. Where one is set, the bounds have been withdrawn.
        columns: the names of the d columns, if the input had any.
    """

    mean: Tensor
    tv_bound: Tensor
    advice_tv_bound: Tensor
    l1_bound: Tensor
    outcome: Tensor
    n_samples: Tensor
    rank: Tensor
    violation: Tensor = _UNSET
    columns: Labels | None = None
    _form: Covariance = field(default=_UNSET, repr=False)
    _span: Tensor | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        batch = self.mean.shape[:-1]
        if self.violation is _UNSET:
            self.violation = torch.full(batch, Violation.NONE, device=self.mean.device)
        if self._form is _UNSET:
            self._form = Identity.like(self.mean).rounded(self.mean.dtype)
        self._form = self._form.expand(batch)
        if self._span is not None:
            self._span = self._span.expand(*self.mean.shape, -1)

    def __getitem__(self, index: Any) -> "Estimate":
        """Select problems along the batch axes."""
        index = index if isinstance(index, tuple) else (index,)
        batch_axes = self.mean.ndim - 1
        if batch_axes == 0 and index not in ((None,), (...,), ()):
            raise IndexError("this Estimate is of one problem, and has no batch axis to index")
        return self.map(lambda x: x[(*index, *[slice(None)] * (x.ndim - batch_axes))])

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        """One item, all tensors by name, for ``torch.nn.parallel.gather``. For the problems, use ``estimate[i]``."""
        yield self._with_span().to_stored()

    def _with_span(self) -> "Estimate":
        """Any basis spans a problem of full rank, so one without a span can be stacked with one that has it."""
        if self._span is not None or isinstance(self._form, Diagonal):
            return self
        return replace(self, _span=eye_like(self.mean))

    def where(self, mask: Tensor, other: "Estimate") -> "Estimate":
        """This estimate for the problems in ``mask`` (...), and ``other`` for the rest."""

        def choose(first: Tensor, second: Tensor) -> Tensor:
            event_axes = first.ndim - mask.ndim
            shared = compact(first, event_axes)
            if shared is not first and shared.equal(compact(second, event_axes)):
                return first
            return first.where(mask.reshape(mask.shape + (1,) * event_axes), second)

        return pytree.tree_map(choose, *self._alike([self, other]))

    @staticmethod
    def _alike(trees: Sequence["Estimate"]) -> Sequence["Estimate"]:
        return trees if all(x._span is None for x in trees) else [x._with_span() for x in trees]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state if "_form" in state else vars(Estimate.from_stored(state)))

    @staticmethod
    def from_stored(tensors: Mapping[str, Any]) -> "Estimate":
        """The inverse of ``to_stored``. Release 0.1.0 pickled the same names."""
        fields = {name: tensor for name, tensor in tensors.items() if tensor is not None}
        if "_covariance" in fields:
            fields["_form"] = Full(fields.pop("_covariance"))
        elif "_variance" in fields:
            fields["_form"] = Diagonal(fields.pop("_variance").expand_as(fields["mean"]))
        return Estimate(**fields)

    def to_stored(self) -> dict[str, Tensor]:
        """Plain tensors by name."""
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        if isinstance(self._form, Diagonal):
            return tensors | {"_variance": self._form.variance}
        return tensors | {"_covariance": self._form.dense()}

    @property
    def gaussian(self) -> Gaussian[Covariance]:
        """The mean, and the covariance in its own form."""
        return Gaussian(self.mean, self._form.compact())

    @property
    def variance(self) -> Tensor:
        """The diagonal of the covariance, (..., d)."""
        return self._form.variance.expand_as(self.mean)

    @property
    def covariance(self) -> Tensor:
        """(..., d, d), positive definite. A diagonal one is only built here."""
        return self._form.compact().dense().expand(*self.mean.shape, self.mean.shape[-1])

    def distribution(self) -> Distribution:
        """A ``MultivariateNormal``, or an ``Independent`` ``Normal`` where the known covariance is diagonal."""
        return self.gaussian.distribution()

    def subspace(self) -> Tensor:
        """(..., d, d): the first ``rank`` columns are an orthonormal basis of the directions in which the samples
        vary, and the others are zero."""
        identity = torch.eye(self.mean.shape[-1], dtype=self.mean.dtype, device=self.mean.device)
        return leading_basis(identity if self._span is None else self._span, self.rank)


setattr(Estimate, "__init__", _rebuilt_by_gather(Estimate.__init__))  # noqa: B010
