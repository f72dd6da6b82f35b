"""How advice errs: the hierarchical model of docs/method.md, and how it did on held-out groups."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from ..common.codec import from_named, named_tensors
from ..common.labels import reorder
from ..common.private import pytree
from ..common.trees import Shared
from ..gaussians.covariance import Covariance
from ..gaussians.gaussian import Gaussian
from ..gaussians.low_rank import scaled
from . import version_1

# From this many knots on, an advised effect is wholly large, and its fourth power must not overflow.
_FAR = 1e4
# A stated variance of this many times the usual one acts as an infinite one.
_LARGEST_STATED = 1e12


class Shapes(NamedTuple):
    """Whitened covariances: ``rest`` (...) times I, plus a ``block`` (..., b, b) on the basis's first b directions."""

    block: Tensor
    rest: Tensor

    def toward(self, other: "Shapes", share: Tensor) -> "Shapes":
        block = self.block + share[..., None, None] * (other.block - self.block)
        return Shapes(block, self.rest + share * (other.rest - self.rest))

    def times(self, factor: Tensor) -> "Shapes":
        return Shapes(self.block * factor[..., None, None], self.rest * factor)


class Components(NamedTuple):
    """The components of a mixture over groups, along a first axis.

    Attributes:
        shapes, scales: a component's covariance is its scale times its shape, whose average variance is 1.
        errors: the average error of its advised means, along the first b directions.
        dof: the degrees of freedom behind its shape.
        shares: its mixture weight.
    """

    shapes: Shapes
    scales: Tensor
    errors: Tensor
    dof: Tensor
    shares: Tensor


class Spreads(NamedTuple):
    """The mean and the variance (d,), over groups, of the logarithm of a column's variance over the advised one."""

    centre: Tensor
    variance: Tensor


def apply_slope(mean: Tensor, slope: Tensor) -> Tensor:
    return mean @ slope if slope.ndim else mean * slope


class LargeEffects(NamedTuple):
    """Advised means that lie well over a ``knot`` (d,) from their ``centre`` (d,) have this much more ``slope``."""

    centre: Tensor
    knot: Tensor
    slope: Tensor

    def __call__(self, mean: Tensor) -> Tensor:
        effect = mean - self.centre
        return self.slope * effect * (1 - 1 / (1 + (effect / self.knot).clamp(-_FAR, _FAR) ** 4))


class Weights(NamedTuple):
    """Of the components in ``shrinkage.py``: (K,) each, for whole ``groups`` and for their single ``columns``."""

    groups: Tensor
    columns: Tensor


def stated_ratios(stated: Tensor, usual: Tensor) -> Tensor:
    return stated.minimum(_LARGEST_STATED * usual) / usual


class Reliance(NamedTuple):
    """How far a stated uncertainty was true. The variance of a cell's error is ``on_stated`` times the stated one plus
    ``on_usual`` times the model's own, but no smaller a share of the latter than the ``least`` that was checked."""

    on_stated: Tensor
    on_usual: Tensor
    least: Tensor

    def __call__(self, stated: Tensor, usual: Tensor) -> Tensor:
        """That variance over the model's ``usual`` one."""
        return (self.on_stated * stated_ratios(stated, usual) + self.on_usual).maximum(self.least)


class Hierarchy(NamedTuple):
    """What earlier groups showed, in the coordinates that each one's corrected advice whitens.

    Attributes:
        slope, offset, scale: the corrected mean is slope · mean + offset (d,), and the covariance is multiplied by
            scale. The slope is one number, or a matrix (d, d) that multiplies from the right.
        basis: (r, d), orthonormal directions, those of the largest errors first.
        errors, noise: (r + 1,), the variances of the means' errors and of the rows: along each direction, and last
            along each of the others.
        pooled: the average shape of a group's covariance.
        large: what is added to the corrected mean where the advised effect is large.
        reliance: none unless the advice stated an uncertainty that told large errors from small ones.
    """

    slope: Tensor
    offset: Tensor
    scale: Tensor
    basis: Tensor
    errors: Tensor
    noise: Tensor
    pooled: Shapes
    kinds: Components
    spreads: Spreads
    # Earlier releases pickled none. ``ErrorModel`` migrates it in.
    large: LargeEffects = None  # type: ignore[assignment]
    reliance: Reliance | None = None

    @property
    def leading(self) -> Tensor:
        """The first b directions."""
        return self.basis[: self.pooled.block.shape[-1]]

    def correct(self, advice: Gaussian[Covariance]) -> Gaussian[Covariance]:
        mean = apply_slope(advice.mean, self.slope) + self.offset + self.large(advice.mean)
        return Gaussian(mean, scaled(advice.covariance, self.scale))


class Settings(NamedTuple):
    """The numbers of the covariance's prior. In these stored names, ``worth`` is a prior sample size and
    ``kind`` a mixture component.

    Attributes:
        shape_worth, scale_worth, column_worth: of a mixture component's shape, its scale and its columns' scales,
            against a group's rows.
        inflation: a factor on the prior's covariance.
        pooled_share: how far the pooled shape replaces the advised one.
        kind_worth: of that common shape, against a component's own.
        kind_width: the share of the errors' variance that lies within the components.
        location_evidence: the exponent on the likelihood of a group's mean, in the components' responsibilities.
    """

    shape_worth: Tensor
    scale_worth: Tensor
    column_worth: Tensor
    inflation: Tensor
    pooled_share: Tensor
    kind_worth: Tensor
    kind_width: Tensor
    location_evidence: Tensor


class ColumnScores(NamedTuple):
    """What held-out groups showed of each column, as (sizes, d).

    Attributes:
        widths: a factor on the interval's width.
        errors, coverages: for the report. The error over the plain mean's, and the coverage of 90% intervals.
    """

    widths: Tensor
    errors: Tensor
    coverages: Tensor


class HeldOutScores(NamedTuple):
    """Quantiles (sizes, len(TAILS)) of ``errors`` and ``distances`` at each size, from so many ``units`` and ``rows``.

    ``group_rows`` is the size of a typical group.
    """

    sizes: Tensor
    errors: Tensor
    distances: Tensor
    columns: ColumnScores
    units: Tensor
    rows: Tensor
    group_rows: Tensor

    def at(self, table: Tensor, count: Tensor) -> Tensor:
        """The line of a ``table`` (sizes, k) for ``count`` rows, interpolated in ln n."""
        logs = self.sizes.log()
        steps = ((count.log()[..., None] - logs[:-1]) / logs.diff()).clamp(0, 1)
        return table[0] + steps @ table.diff(dim=0)


# What the pickles of earlier releases name.
Kinds, ByColumn = Components, version_1.ByColumn
_STRUCTURE_TYPES = (Hierarchy, Shapes, Components, Spreads, LargeEffects, Reliance)
_STORED_TYPES = (*_STRUCTURE_TYPES, Settings, Weights, HeldOutScores, ColumnScores)


class ErrorModel(Shared):
    """What calibrated advice carries. One serves a whole batch, and follows the samples to their device."""

    def __init__(self, structure: Hierarchy, settings: Settings, weights: Weights, scores: HeldOutScores) -> None:
        self.structure = structure
        self.settings = settings
        self.weights = weights
        self.scores = scores

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(ErrorModel.from_tensors(named_tensors(state))))

    @property
    def dim(self) -> int:
        return self.structure.basis.shape[-1]

    def tensors(self) -> dict[str, Tensor]:
        """Everything, by names such as ``structure/pooled/block``."""
        return named_tensors(vars(self))

    @staticmethod
    def from_tensors(stored: Mapping[str, Tensor]) -> "ErrorModel":
        """The inverse of ``tensors``, for those of any release. Other names are ignored."""
        paths = ("structure/", "settings/", "weights/", "scores/")
        tensors = {name: x for name, x in version_1.migrated(stored).items() if name.startswith(paths)}
        return ErrorModel(**from_named(tensors, _STORED_TYPES))

    def map(self, function: Callable[[Tensor], Tensor]) -> "ErrorModel":
        return ErrorModel(**pytree.tree_map_only(Tensor, function, vars(self)))

    def reordered(self, order: list[int] | None) -> "ErrorModel":
        """For the same columns in that order."""
        own = self.structure
        offset, basis, spreads, centre, knot, columns = pytree.tree_map(
            lambda x: reorder(x, order), (own.offset, own.basis, own.spreads, *own.large[:2], self.scores.columns)
        )
        large = own.large._replace(centre=centre, knot=knot)
        slope = reorder(own.slope, order, 2) if own.slope.ndim else own.slope
        structure = own._replace(slope=slope, offset=offset, basis=basis, spreads=spreads, large=large)
        return ErrorModel(structure, self.settings, self.weights, self.scores._replace(columns=columns))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ErrorModel):
            return NotImplemented
        ours, theirs = self.tensors(), other.tensors()
        pairs = zip(ours.values(), theirs.values(), strict=True)
        return ours.keys() == theirs.keys() and all(a is b or (a.device == b.device and a.equal(b)) for a, b in pairs)

    def __hash__(self) -> int:
        return hash(self.structure.basis.shape)

    def __repr__(self) -> str:
        return f"ErrorModel(dim={self.dim}, units={int(self.scores.units)})"
