"""Tasks from real rows, in groups of unequal size."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..advice import Advice
from ..common.checks import require_finite
from ..common.labels import Labels, column_labels
from ..common.linalg import outer
from ..common.seeding import seeded
from ..common.tensors import are_integers, as_tensor, chunk_size, read_aligned
from ..gaussians.covariance import Covariance
from ..gaussians.low_rank import WIDEST_DENSE
from .episodes import Episodes, RowEpisodes, take
from .moments import Moments, require_scatter
from .pooling import impute, pool_residuals, sum_by

_QUERY_ROWS = 24
# The largest size to try leaves a quarter of the rows of three groups in four to test on.
_SUPPORT_SHARE = 0.75
_SMALL_GROUP = 0.25
_SIZES = (3, 5, 7, 10, 15, 20, 30, 40, 60, 80, 120, 160, 240, 320)
# A group's scatter is read from up to this many rows, and fewer where all groups would exceed the second number.
_MOST_ROWS = 256
_MOST_NUMBERS = 2**24
_LEAST_ROWS = 8
# A group is shuffled to be drawn from, unless it has more rows than this and than so many for each that is drawn.
# Seeded draws depend on both.
_MOST_SHUFFLED = 1024
_ROWS_A_DRAW = 4


def _read_units(units: Any) -> Tensor:
    if not isinstance(units, Tensor) and np.asarray(units).dtype.kind in "OUS":
        units = np.unique(np.asarray(units, dtype=str), return_inverse=True)[1]
    tensor = as_tensor(units, "units").cpu()
    require_finite(tensor, "units")
    return tensor


def _shuffled_positions(sizes: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """For each size, ``n`` positions below it without replacement: those with the least of uniform random keys."""
    largest = max(int(sizes.max()), n)
    steps = torch.arange(largest, device="cpu")
    # Small results that were kept between the large temporaries would fragment the heap.
    positions = sizes.new_empty(len(sizes), n)
    step = chunk_size(sizes.device, largest)
    for part, out in zip(sizes.split(step), positions.split(step), strict=True):
        keys = torch.rand(len(part), largest, generator=generator, dtype=torch.float64, device="cpu")
        keys += steps >= part[:, None]
        out.copy_(keys.topk(n, largest=False).indices)
    return positions.minimum(sizes[:, None] - 1)


def _redrawn_positions(sizes: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """The same for ``sizes`` far above ``n``, at a cost that does not grow with them: a repeat is drawn again."""
    positions = sizes.new_zeros(len(sizes), n)
    again = torch.ones_like(positions, dtype=torch.bool)
    while again.any():
        keys = torch.rand(len(sizes), n, generator=generator, dtype=torch.float64, device="cpu")
        positions = (keys * sizes[:, None]).long().where(again, positions)
        ordered, order = positions.sort(stable=True)
        again = again.scatter(1, order, ordered.diff(prepend=ordered[:, :1] - 1) == 0)
    return positions


@dataclass(frozen=True, eq=False)
class Groups:
    """Rows (N, d) sorted by group, the ``sizes`` (G,) of the groups, and their ``features`` (G, p). All on the CPU.

    Groups with the same entry in ``units`` (G,) are never split between training and validation or test. Give one
    unit to groups that depend on each other, such as sites that saw the same month's weather.

    ``columns`` are the names of the d columns, if they have any.

    NaN marks a missing cell. Means, covariances and draws then come from ``complete_rows``.
    """

    kind: ClassVar[str] = "joint"
    rows: Tensor
    sizes: Tensor
    features: Tensor
    units: Tensor
    columns: Labels | None = None

    def __post_init__(self) -> None:
        if not len(self.sizes) == len(self.features) == len(self.units) or int(self.sizes.sum()) != len(self.rows):
            raise ValueError(
                "groups need one size, row of features and unit each, and the sizes must add up to the rows"
            )
        if len(self.sizes) == 0 or self.sizes.min() < 1:
            raise ValueError("there must be at least one group, and each needs at least 1 row")
        require_finite(self.rows.masked_fill(self.rows.isnan(), 0), "rows")
        require_finite(self.features, "features")

    @staticmethod
    def from_list(rows: Sequence[Tensor], features: Tensor | None = None, units: Any = None) -> "Groups":
        """From one table (n_g, d) for each group. ``units`` are numbers or names. Integer features stay integers."""
        sizes = torch.tensor([len(group) for group in rows], device="cpu")
        units = torch.arange(len(rows), device="cpu") if units is None else units
        columns = column_labels(rows)
        tables = [read_aligned(group, "rows", columns).cpu().double() for group in rows]
        if not tables or any(x.ndim != 2 or x.shape[1] != tables[0].shape[-1] for x in tables):
            shapes = sorted({tuple(x.shape) for x in tables})[:4]
            raise ValueError(
                f"there must be groups, each a table (n, d) with the same d, but they have shapes {shapes}"
            )
        features = (
            torch.zeros(len(rows), 0, device="cpu") if features is None else as_tensor(features, "features").cpu()
        )
        features = features.long() if are_integers(features) else features.double()
        return Groups(torch.cat(tables), sizes, features, _read_units(units), columns)

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def dim(self) -> int:
        return self.rows.shape[-1]

    @functools.cached_property
    def owner(self) -> Tensor:
        """Each row's group, (N,)."""
        return torch.repeat_interleave(self.sizes)

    @property
    def is_wide(self) -> bool:
        """Whether a matrix for each group would be too large, so that everything works with rows."""
        return self.dim > WIDEST_DENSE

    @functools.cached_property
    def complete_rows(self) -> Tensor:
        """The rows, with a seeded draw in place of each missing cell."""
        return impute(self.rows, self.owner, len(self)) if self.rows.isnan().any() else self.rows

    @functools.cached_property
    def pooled_covariance(self) -> Covariance:
        """Of the rows about their own group's mean. Where every group has one row, it is half of all rows' own."""
        if len(self.rows) == len(self):
            return pool_residuals((self.mean - self.mean.mean(0)) / 2**0.5, len(self) - 1)
        # Helmert's contrasts: each row less the mean of those before it. Unlike residuals, they are independent.
        before = torch.arange(len(self.rows), device="cpu") - (self.sizes.cumsum(0) - self.sizes)[self.owner]
        residuals, before = self.residuals, before.double()[:, None]
        contrasts = (before * residuals - (residuals.cumsum(0) - residuals)) / (before * (before + 1)).sqrt()
        return pool_residuals(contrasts[before[:, 0] > 0], len(self.rows) - len(self))

    @property
    def residuals(self) -> Tensor:
        """The rows less their group's mean, (N, d)."""
        return self.complete_rows - self.mean[self.owner]

    @property
    def scatter_rows(self) -> Tensor:
        """Rows (G, m, d) whose scatter estimates each group's."""
        fitting = max(_MOST_NUMBERS // self.mean.numel(), _LEAST_ROWS)
        count = min(int(self.sizes.max()), _MOST_ROWS, fitting)
        offsets = self.draw(torch.arange(len(self), device="cpu"), count, seeded()) - self.mean[:, None]
        sizes = self.sizes.double()[:, None]
        weights = (torch.arange(count, device="cpu") < sizes) * sizes / sizes.clamp_max(count)
        return offsets * weights.sqrt()[..., None]

    @functools.cached_property
    def squares(self) -> Tensor:
        """Each group's sum of squares about its mean, (G, d)."""
        return self.by_group(self.residuals.square())

    @functools.cached_property
    def cells(self) -> Tensor:
        """How many cells each group has in each column, (G, d)."""
        return self.by_group((~self.rows.isnan()).long())

    def by_group(self, values: Tensor) -> Tensor:
        """The sums of ``values`` (N, ...) over each group's rows."""
        return sum_by(values, self.owner, len(self))

    @property
    def covariances_for_scaling(self) -> Any:
        """What ``Predictor.fit_scaling`` takes. A group of one row has no covariance of its own to average."""
        return self.pooled_covariance if self.is_wide or (self.sizes == 1).any() else self.covariance

    @functools.cached_property
    def mean(self) -> Tensor:
        """Each group's empirical mean, (G, d)."""
        # Offsets from a group's own first row make the mean of equal values exact, so they show no spread.
        origin = self.complete_rows[self.sizes.cumsum(0) - self.sizes]
        return origin + self.by_group(self.complete_rows - origin[self.owner]) / self.sizes[:, None]

    @functools.cached_property
    def covariance(self) -> Tensor:
        """Each group's maximum-likelihood covariance, (G, d, d)."""
        total = self.rows.new_zeros(len(self), self.dim, self.dim)
        step = chunk_size(self.rows.device, self.dim**2)
        for rows, owner in zip(self.complete_rows.split(step), self.owner.split(step), strict=True):
            total.index_add_(0, owner, outer(rows - self.mean[owner]))
        return total / self.sizes[:, None, None]

    @property
    def repeated_units(self) -> int:
        """How many units have a group of 2 rows or more."""
        return len(self.units[self.sizes > 1].unique())

    @property
    def spare_sizes(self) -> list[int]:
        """Numbers of rows to estimate from, up to the largest that leaves most groups rows to test on."""
        most = max(int(_SUPPORT_SHARE * self.sizes.double().quantile(_SMALL_GROUP)), 1)
        return [n for n in _SIZES if n <= most] or [most]

    def require_repeats(self, purpose: str) -> None:
        if single := int((self.sizes < 2).sum()):
            raise ValueError(
                f"for {purpose} each group needs at least 2 rows, and {single} have one; "
                "leave them out with groups.select(groups.sizes > 1)"
            )

    def select(self, mask: Tensor) -> "Groups":
        """The groups that a boolean ``mask`` (G,) marks."""
        return Groups(
            self.rows[mask[self.owner]], self.sizes[mask], self.features[mask], self.units[mask], self.columns
        )

    def folds(self, n_folds: int, seed: int = 0) -> list[Tensor]:
        """Masks that deal the units at random into ``n_folds`` parts, or into as many as there are units."""
        names, unit = self.units.unique(return_inverse=True)
        if len(names) < 2:
            raise ValueError("holding groups out needs at least 2 units (groups, or values of the hold-out column)")
        # Units of single rows are dealt last, so that every part gets its share of the others.
        turn = torch.randperm(len(names), generator=seeded(seed), device="cpu")
        single = torch.ones_like(turn).index_fill_(0, unit[self.sizes > 1], 0)
        fold = (turn + single * len(names)).argsort().argsort()[unit] % n_folds
        return [fold == k for k in range(min(n_folds, len(names)))]

    def draw(self, index: Tensor, n: int, generator: torch.Generator) -> Tensor:
        """Rows (len(index), n, d), without replacement within each entry. Past a group's size the last one repeats."""
        return self.complete_rows[self.pick(index, n, generator)]

    def pick(self, index: Tensor, n: int, generator: torch.Generator) -> Tensor:
        """The positions (len(index), n) of the rows that ``draw`` gives."""
        sizes = self.sizes[index]
        starts = (self.sizes.cumsum(0) - self.sizes)[index]
        is_large = sizes > max(_MOST_SHUFFLED, _ROWS_A_DRAW * n)
        positions = sizes.new_empty(len(sizes), n)
        for chosen, sample in ((~is_large, _shuffled_positions), (is_large, _redrawn_positions)):
            if chosen.any():
                positions[chosen] = sample(sizes[chosen], n, generator)
        return starts[:, None] + positions

    def row_episodes(
        self, index: Tensor, n: Tensor, generator: torch.Generator, n_query: int = _QUERY_ROWS
    ) -> RowEpisodes:
        """For each entry of ``index``, ``n`` rows to estimate from and up to ``n_query`` others to be judged on."""
        sizes = self.sizes[index]
        n = n.minimum((sizes - 1).clamp_min(1))
        most = int(n.max())
        picks = self.pick(index, most + n_query, generator)
        later = n[:, None] + torch.arange(n_query, device="cpu")
        return RowEpisodes(
            features=self.features[index],
            support=self.complete_rows[picks[:, :most]],
            support_weights=(torch.arange(most, device="cpu") < n[:, None]).double(),
            query=self.complete_rows[picks.gather(1, later)],
            query_weights=(later < sizes[:, None]).double(),
            mean=self.mean[index],
        )

    def split(self, index: Tensor, rows: Tensor, n: Tensor) -> Episodes:
        """Episodes whose support is the first ``n`` of the drawn ``rows``, and whose query is the rest of the group."""
        support = Moments.from_samples(rows, counts=n)
        whole = take(Advice(self.mean, self.covariance), index)
        count, mean, scatter = support.pool()
        size = self.sizes[index].to(count)
        offset = mean - whole.mean
        rest = (size - count)[:, None, None]
        covariance = (
            size[:, None, None] * (self.covariance[index] - count[:, None, None] / rest * outer(offset))
            - require_scatter(scatter)
        ) / rest
        query = Advice(whole.mean - offset * count[:, None] / rest[:, 0], covariance)
        return Episodes(self.kind, self.features[index], support, whole, query)

    def episodes(self, index: Tensor, n: Tensor, generator: torch.Generator) -> Episodes | RowEpisodes:
        """One episode for each entry of ``index``, with ``n`` rows, or all but one of a group that is too small.

        A group of one row has that row as its support, and no query.
        """
        if self.is_wide:
            return self.row_episodes(index, n, generator)
        n = n.minimum((self.sizes[index] - 1).clamp_min(1))
        return self.split(index, self.draw(index, int(n.max()), generator), n)


def repeated_episodes(tasks: Any, count: int, sizes: Sequence[int], generator: torch.Generator) -> Any:
    """At least ``count`` episodes of ``Tasks`` or ``Groups``: every task equally often, cycling through ``sizes``."""
    position = torch.arange(-(-count // len(tasks)) * len(tasks), device="cpu")
    index = position % len(tasks)
    first = torch.randint(len(sizes), (len(tasks),), generator=generator, device="cpu")
    n = torch.tensor(sizes, device="cpu")[(first[index] + position // len(tasks)) % len(sizes)]
    return tasks.episodes(index, n, generator)
