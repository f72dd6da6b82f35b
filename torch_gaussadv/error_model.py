"""How advice errs, as learned from held-out groups. docs/calibration.md explains each part."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from .common.labels import reorder
from .common.trees import Shared
from .gaussians.covariance import Covariance
from .gaussians.gaussian import Gaussian
from .gaussians.low_rank import scaled


class Shapes(NamedTuple):
    """Whitened covariances of average variance 1: ``rest`` (...) times I, plus a ``block`` (..., b, b) on the first b
    directions of the basis."""

    block: Tensor
    rest: Tensor


def apply_slope(mean: Tensor, slope: Tensor) -> Tensor:
    return mean @ slope if slope.ndim else mean * slope


class Structure(NamedTuple):
    """What held-out groups showed, in the coordinates that each one's corrected advice whitens.

    Attributes:
        slope, offset, scale: the corrected mean is slope · mean + offset (d,), and the covariance is multiplied by
            scale. The slope is one number, or a matrix (d, d) that multiplies from the right.
        basis: (r, d), orthonormal directions, those of the largest errors first.
        errors, spread, noise: (r + 1,), variances along each direction, and last along each of the others. Of the
            means' errors; of the means themselves, scaled to the errors' total; and of the rows.
        flat: the errors' average variance.
        pooled, groups: the average shape of a group's covariance, and the shapes of up to 64 groups.
        group_errors, group_scales: those groups' errors in the first b directions, and the logarithms of their scales.
    """

    slope: Tensor
    offset: Tensor
    scale: Tensor
    basis: Tensor
    errors: Tensor
    spread: Tensor
    noise: Tensor
    flat: Tensor
    pooled: Shapes
    groups: Shapes
    group_errors: Tensor
    group_scales: Tensor

    def correct(self, advice: Gaussian[Covariance]) -> Gaussian[Covariance]:
        return Gaussian(apply_slope(advice.mean, self.slope) + self.offset, scaled(advice.covariance, self.scale))

    def original(self, advice: Gaussian[Covariance]) -> Gaussian[Covariance]:
        """The inverse of ``correct``."""
        inverse = torch.linalg.inv_ex(self.slope).inverse if self.slope.ndim else 1 / self.slope
        return Gaussian(apply_slope(advice.mean - self.offset, inverse), scaled(advice.covariance, 1 / self.scale))


class Settings(NamedTuple):
    """The estimator's settings. They are stored as logarithms, or as log-odds for those whose names end in "share"."""

    # The covariance: how many rows the prior's shape, its scale and its columns' scales are worth.
    shape_worth: Any
    scale_worth: Any
    column_worth: Any
    prior_scale: Any
    inflation: Any
    tail_dof: Any
    # How much of the pooled shape goes into the prior, of a group's own into its candidate, and of the candidates.
    pooled_share: Any
    own_share: Any
    groups_share: Any
    # A group's weight: exponents on its shape's likelihood, on its error's and its scale's nearness; and the width.
    shape_evidence: Any
    error_evidence: Any
    scale_evidence: Any
    error_width: Any
    # The mean's errors: the size of each part of their spectrum, and the exponent on their likelihood.
    from_errors: Any
    from_spread: Any
    from_flat: Any
    size_evidence: Any
    neighbour_share: Any
    leftover: Any


# Settings are linear in ln(n / this), between one row and the most that the calibration has seen.
TYPICAL_ROWS = 6


class Tuning(NamedTuple):
    """The settings at ``TYPICAL_ROWS``, their ``trend`` in ln n, and the ``most_rows`` that they were chosen for."""

    base: Tensor
    trend: Tensor
    most_rows: Tensor

    def at(self, count: Tensor) -> Settings:
        """Each of shape (...)."""
        position = (count.clamp_min(1).minimum(self.most_rows) / TYPICAL_ROWS).log()
        return _natural(self.base + self.trend * position[..., None])

    @property
    def fixed(self) -> Settings:
        """Single numbers, for those that do not depend on n."""
        return _natural(self.base)


def _natural(raw: Tensor) -> Settings:
    values = zip(Settings._fields, raw.unbind(-1), strict=True)
    return Settings(*(x.sigmoid() if name.endswith("share") else x.exp() for name, x in values))


class Quantiles(NamedTuple):
    errors: Tensor
    distances: Tensor


class Scores(NamedTuple):
    """Held-out quantiles (sizes, len(TAILS)) for each of the ``sizes``, from that many ``units`` and ``rows``.

    ``group_rows`` is the size of a typical group.
    """

    sizes: Tensor
    errors: Tensor
    distances: Tensor
    units: Tensor
    rows: Tensor
    group_rows: Tensor

    def at(self, count: Tensor) -> Quantiles:
        """Interpolated in ln n."""
        logs = self.sizes.log()
        steps = ((count.log()[..., None] - logs[:-1]) / logs.diff()).clamp(0, 1)
        return Quantiles(*(table[0] + steps @ table.diff(dim=0) for table in (self.errors, self.distances)))


class _Parts(NamedTuple):
    structure: Structure
    tuning: Tuning
    scores: Scores


class ErrorModel(Shared):
    """What calibrated advice carries. One serves a whole batch, and follows the samples to their device."""

    def __init__(self, structure: Structure, tuning: Tuning, scores: Scores) -> None:
        self.structure = structure
        self.tuning = tuning
        self.scores = scores

    @property
    def dim(self) -> int:
        return self.structure.basis.shape[-1]

    def tensors(self) -> dict[str, Tensor]:
        """Everything, by names such as ``structure/pooled/block``."""
        named, _ = pytree.tree_flatten_with_path(_Parts(self.structure, self.tuning, self.scores))
        return {pytree.keystr(path)[1:].replace(".", "/"): tensor for path, tensor in named}

    @staticmethod
    def from_tensors(tensors: Mapping[str, Tensor]) -> "ErrorModel":
        def build(kind: Any, prefix: str) -> Any:
            if kind is Tensor:
                return tensors[prefix.removesuffix("/")]
            return kind(*(build(part, f"{prefix}{name}/") for name, part in kind.__annotations__.items()))

        return ErrorModel(*build(_Parts, ""))

    def map(self, function: Callable[[Tensor], Tensor]) -> "ErrorModel":
        return ErrorModel(*pytree.tree_map(function, (self.structure, self.tuning, self.scores)))

    def reordered(self, order: list[int] | None) -> "ErrorModel":
        """For the same columns in that order."""
        structure = self.structure
        structure = structure._replace(offset=reorder(structure.offset, order), basis=reorder(structure.basis, order))
        if structure.slope.ndim:
            structure = structure._replace(slope=reorder(structure.slope, order, 2))
        return ErrorModel(structure, self.tuning, self.scores)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ErrorModel):
            return NotImplemented
        pairs = zip(self.tensors().values(), other.tensors().values(), strict=True)
        return all(a is b or (a.device == b.device and a.equal(b)) for a, b in pairs)

    def __hash__(self) -> int:
        return hash(self.structure.basis.shape)

    def __repr__(self) -> str:
        return f"ErrorModel(dim={self.dim}, units={int(self.scores.units)})"
