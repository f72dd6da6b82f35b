"""The result of every estimator."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from .common.checks import require_probability
from .common.codec import from_named, grouped, named_tensors
from .common.codes import Outcome as Outcome
from .common.codes import Violation
from .common.files import StrPath, load_tensors, reading, save_tensors
from .common.labels import Labels
from .common.linalg import eye_like, leading_basis
from .common.private import pytree
from .common.tensors import compact, full_precision
from .common.trees import TensorTree
from .gaussians.covariance import Covariance, Diagonal, Full, Identity
from .gaussians.gaussian import Gaussian
from .gaussians.low_rank import LowRank, Updated, floored
from .gaussians.new_rows import NewRows
from .gaussians.spectrum import Spectrum
from .gaussians.uncertainty import Classical, Conformal, Limits, p_values

# The default of a field that `__post_init__` fills in.
_UNSET: Any = None
_FORMAT = "estimate-tensors"
_STORED_TYPES = (Diagonal, Full, LowRank, Updated, Spectrum, Classical, Conformal)


@dataclass(frozen=True)
class _Key:
    """Carries an estimate's layout through ``gather``, which leaves the keys of a dict alone."""

    spec: Any = field(hash=False)


def _rebuilt_by_gather(init: Callable[..., None]) -> Callable[..., None]:
    """``torch.nn.parallel.gather`` passes the constructor a ``map`` over what ``__iter__`` gave."""

    @functools.wraps(init)
    def wrapper(self: "Estimate", *args: Any, **kwargs: Any) -> None:
        if len(args) == 1 and isinstance(args[0], map):
            ((layout, leaves),) = next(args[0]).items()
            vars(self).update(vars(pytree.tree_unflatten(leaves, layout.spec)))
        else:
            init(self, *args, **kwargs)

    return wrapper


# Not frozen, because Lightning sets the fields of a copy.
@dataclass(eq=False)
class Estimate(TensorTree):
    """A Gaussian for each problem of a batch, with what is certified about it.

    Each bound holds with probability 1 − δ for independent Gaussian rows, and carries no gradient. It is a pytree in
    which every tensor has the batch axes, and ``estimate[i]`` selects along them.

    ``mean``, ``covariance`` and ``variance`` are differentiable once, in the samples and the advice.

    Attributes:
        mean: (..., d).
        tv_bound: (...), on the total variation between this Gaussian and the truth; 1 where nothing can be said.
        advice_tv_bound: (...), on the total variation between the advice and the truth.
        l1_bound: (...), on the advice's ℓ1 error in whitened coordinates; ∞ where nothing can be said. For
            ``TestAndOptimize`` it bounds those of mean and covariance together.
        outcome: (...), ``Outcome`` codes.
        n_samples: (...), the samples used.
        rank: (...), d, or less where more than d + 1 samples all lie in a subspace.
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
    _uncertainty: Classical | Conformal = field(default=_UNSET, repr=False)

    def __post_init__(self) -> None:
        batch = self.mean.shape[:-1]
        if self.violation is _UNSET:
            self.violation = torch.full(batch, Violation.NONE, device=self.mean.device)
        if self._form is _UNSET:
            self._form = Identity.like(self.mean).rounded(self.mean.dtype)
        if self._uncertainty is _UNSET:
            self._uncertainty = Classical.vague(self.mean)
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

    def __iter__(self) -> Iterator[dict["_Key", list[Tensor]]]:
        """One item that holds all tensors, for ``torch.nn.parallel.gather``. For the problems, use ``estimate[i]``."""
        leaves, spec = pytree.tree_flatten(self._with_span())
        yield {_Key(spec): leaves}

    def _with_span(self) -> "Estimate":
        """Any basis spans a problem of full rank, so one without a span can be stacked with one that has it."""
        if self._span is not None or not isinstance(self._form, Full):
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
        if len({type(x._form) for x in trees}) > 1:
            trees = [replace(x, _form=x.gaussian.dense_form) for x in trees]
        forms = [x._form for x in trees if isinstance(x._form, LowRank | Updated)]
        if len(ranks := {form.factor.shape[-1] for form in forms}) > 1:
            trees = [replace(x, _form=form.with_rank(max(ranks))) for x, form in zip(trees, forms, strict=True)]
        return trees if all(x._span is None for x in trees) else [x._with_span() for x in trees]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state if "_form" in state else vars(Estimate.from_stored(state)))

    @staticmethod
    def from_stored(tensors: Mapping[str, Any]) -> "Estimate":
        """The inverse of ``to_stored``. Release 0.1.0 pickled the same names."""
        fields = grouped({name: tensor for name, tensor in tensors.items() if tensor is not None}, ".")
        if "_covariance" in fields:
            fields["_form"] = Full(fields.pop("_covariance"))
        elif "_variance" in fields:
            fields["_form"] = Diagonal(fields.pop("_variance").expand_as(fields["mean"]))
        elif "_factor" in fields:
            fields["_form"] = LowRank(fields.pop("_factor"), fields.pop("_noise"))
        if classical := fields.pop("classical", None):
            fields["_uncertainty"] = Classical(**classical)
        if conformal := fields.pop("conformal", None):
            fields["_uncertainty"] = Conformal(**conformal, classical=fields["_uncertainty"])
        return Estimate(**fields)

    def to_stored(self) -> dict[str, Tensor]:
        """All but ``columns``, under the names in a learner's file and in a table's. ``Updated`` becomes a matrix."""
        parts = self._parts()
        form, statements = parts.pop("_form"), parts.pop("_uncertainty")
        if isinstance(statements, Conformal):
            parts |= {"conformal": statements._parts() | {"classical": None}, "classical": statements.classical}
        else:
            parts["classical"] = statements
        if isinstance(form, LowRank):
            parts |= {"_factor": form.factor, "_noise": form.noise}
        elif isinstance(form, Diagonal):
            parts["_variance"] = form.variance
        else:
            parts["_covariance"] = form.compact().dense()
        return named_tensors(parts, ".")

    def save(self, path: StrPath) -> None:
        """Write all of it as safetensors, which hold no code. What the batch shares is written once.

        That is the batch, the covariance in its own form, the bounds, the intervals and the columns. ``torch.save``
        would pickle the estimate, which ``torch.load`` refuses by default.
        """
        tensors = named_tensors(self)
        header = {"columns": self.columns, "shapes": {name: x.shape for name, x in tensors.items()}}
        save_tensors(path, _FORMAT, header, {name: compact(x) for name, x in tensors.items()})

    @staticmethod
    def load(path: StrPath, device: torch.device | str = "cpu") -> "Estimate":
        """Read what ``save`` wrote."""
        header, stored = load_tensors(path, _FORMAT)
        with reading(path, _FORMAT):
            tensors = {name: stored[name].expand(shape) for name, shape in header["shapes"].items()}
            columns = None if header["columns"] is None else tuple(header["columns"])
            estimate = Estimate(**from_named(tensors, _STORED_TYPES), columns=columns)
        return estimate.to(device)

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
        """(..., d, d), positive definite. A diagonal or low-rank one is only built here."""
        return self._form.compact().dense().expand(*self.mean.shape, self.mean.shape[-1])

    def distribution(self) -> Distribution:
        """A ``MultivariateNormal``, or the ``LowRankMultivariateNormal`` or ``Independent`` ``Normal`` of that form."""
        return self.gaussian.distribution()

    @property
    def statements(self) -> Classical | Conformal:
        """What ``interval`` and ``p_value`` are computed from."""
        return self._uncertainty

    @property
    def basis(self) -> Tensor:
        """(...), ``Basis`` codes: what ``interval`` and ``p_value`` rest on."""
        return self._uncertainty.basis

    @property
    def doubt(self) -> Tensor:
        """(...), from 0 to 1: the classical interval's weight, where a calibration saw no group like this one."""
        doubt = getattr(self._uncertainty, "doubt", None)
        return torch.zeros_like(self.tv_bound) if doubt is None else doubt

    def interval(self, level: float = 0.9) -> Limits:
        """``(low, high)``, (..., d) each: for each column on its own, limits that hold its true mean at that level."""
        require_probability(level, "level")
        return self._uncertainty.interval(self.mean, level)

    def _new_rows(self, rows: Any) -> NewRows:
        return NewRows.read(rows, self.gaussian, self.columns)

    @full_precision
    def log_prob(self, rows: Any) -> Tensor:
        """The Gaussian log-density of rows (..., m, d), as (..., m). That of a row with NaN is of its other cells."""
        new = self._new_rows(rows)
        return new.like_input(new.log_prob).to(self.mean.dtype)

    @full_precision
    def mahalanobis(self, rows: Any, *, floor: float = 0.0) -> Tensor:
        """The Mahalanobis distance (..., m) of rows (..., m, d), not squared. NaN marks a cell that is left out.

        ``floor`` is added to the variance in every direction, as in PaDiM. Unless the covariance is diagonal or
        ``LowRank``, that builds and factors its matrix in each call; a ``Scorer`` does so once.
        """
        new = self._new_rows(rows)
        return new.like_input(new.mahalanobis(floored(new.gaussian.covariance, floor))).to(self.mean.dtype)

    @full_precision
    @torch.no_grad()
    def p_value(self, rows: Any) -> Tensor:
        """For rows (..., m, d), the share (..., m) of this group's rows that would look as unusual.

        A row with NaN is judged on its other cells, with that many degrees of freedom.
        """
        new = self._new_rows(rows)
        return new.like_input(p_values(self._uncertainty, new))

    @full_precision
    def fill(self, rows: Any) -> Tensor:
        """Rows (..., m, d) with each NaN replaced by its conditional mean. The other cells stay exactly as they are."""
        return self._new_rows(rows).filled()

    def subspace(self) -> Tensor:
        """(..., d, d): the first ``rank`` columns are an orthonormal basis of the directions in which the samples
        vary, and the others are zero."""
        identity = torch.eye(self.mean.shape[-1], dtype=self.mean.dtype, device=self.mean.device)
        return leading_basis(identity if self._span is None else self._span, self.rank)


setattr(Estimate, "__init__", _rebuilt_by_gather(Estimate.__init__))  # noqa: B010
