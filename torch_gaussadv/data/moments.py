"""Mergeable sufficient statistics of samples."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from ..common.checks import MISSING_REMEDY, require, require_covariance_dim, require_finite
from ..common.labels import Labels, column_labels, find_order, reorder
from ..common.linalg import outer, safe_divide
from ..common.seeding import gamma, normal_like
from ..common.tensors import (
    as_table,
    as_tensor,
    chunk_size,
    constant,
    full_precision,
    place,
    portable,
    precise,
    read_aligned,
    result_dtype,
    working_dtype,
)
from ..common.trees import TensorTree, convert

N_FOLDS = 4
HALVES = ((1, 1, 0, 0), (0, 0, 1, 1))
# Merging two chunks takes several passes over their moments. It is cheap only where a fold's rows hold several times as
# many numbers as its scatter, or without one its mean.
_LEAST_ROWS_PER_COLUMN = 4
_LEAST_FOLD_ROWS = 8
# The count that must remain for a fold to be left out. Weighted counts need not be whole.
_LEAST_REST = 0.5
# An estimate may be several times the sample covariance, and must still fit its dtype.
_HEADROOM = 16


def fold_counts(count: Tensor) -> Tensor:
    """How ``count`` rows fall into the folds: row i goes to fold i mod ``N_FOLDS``."""
    return (count[..., None] + torch.arange(N_FOLDS - 1, -1, -1, device=count.device)) // N_FOLDS


@dataclass(frozen=True, eq=False)
class Moments(TensorTree):
    """Counts, means and scatter matrices of samples, kept in folds for cross-validation.

    It is accepted wherever samples are. ``a + b`` equals the moments of the rows of ``a`` followed by those of ``b``.
    The statistics are float64 where the device has it; ``dtype`` is that of estimates made from them.

    It has no rows to leave out or to reweight for heavy tails, and shows tied cells only where whole folds are
    constant. So give the modules the rows themselves where you can. It can be indexed along its batch axes.

    Attributes:
        fold_count: (..., folds).
        fold_mean: (..., folds, d).
        fold_scatter: (..., folds, d, d), about each fold's own mean; ``None`` where only the mean is wanted.
        columns: the names of the d columns, if the rows had any. Merging matches them by name.
    """

    fold_count: Tensor
    fold_mean: Tensor
    fold_scatter: Tensor | None
    dtype: torch.dtype
    columns: Labels | None = None

    @property
    def batch_shape(self) -> torch.Size:
        return self.fold_count.shape[:-1]

    @property
    def dim(self) -> int:
        return self.fold_mean.shape[-1]

    @property
    def device(self) -> torch.device:
        return self.fold_mean.device

    @property
    def count(self) -> Tensor:
        """The number of rows, (...)."""
        return self.fold_count.sum(-1)

    @property
    def mean(self) -> Tensor:
        """The empirical mean, (..., d)."""
        return self.without_scatter().pool()[1].to(self.dtype)

    @property
    def covariance(self) -> Tensor:
        """The maximum-likelihood covariance, (..., d, d)."""
        count, _, scatter = self.pool()
        return (require_scatter(scatter) / count.clamp_min(1)[..., None, None]).to(self.dtype)

    @staticmethod
    @full_precision
    def from_samples(samples: Any, *, counts: Any = None, scatter: bool = True, validate: bool = True) -> "Moments":
        """Reduce rows of shape (..., n, d).

        Args:
            counts: (...), for groups of unequal size: only that many leading rows of each problem are read.
            scatter: ``False`` keeps the means alone, in O(d) memory; enough for ``TestAndOptimizeMean``.
            validate: ``False`` skips the search for NaN and ∞.
        """
        rows, lengths = as_table(samples, "samples")
        counts = lengths if counts is None else counts
        if rows.ndim < 2 or rows.shape[-1] == 0:
            raise ValueError(f"samples must have shape (..., n, d) with d ≥ 1, not {tuple(rows.shape)}")
        *batch, n, dim = rows.shape
        if scatter:
            require_covariance_dim(dim)
        if counts is None:
            count = torch.full(batch, n, device=rows.device)
        else:
            count = _read_counts(counts, rows)
            rows = rows.where((torch.arange(n, device=rows.device) < count[..., None])[..., None], 0)
        if validate:
            require_finite(rows, "samples", MISSING_REMEDY)
        # Only one temporary is made, the float64 copy, so each fold may take the whole budget.
        fold_rows = chunk_size(rows.device, math.prod(batch) * dim)
        step = N_FOLDS * max(fold_rows, _LEAST_ROWS_PER_COLUMN * dim if scatter else _LEAST_FOLD_ROWS)
        parts = (
            _reduce(rows[..., start : start + step, :], (count - start).clamp(0, step), scatter, counts is not None)
            for start in range(0, max(n, 1), step)
        )
        return replace(sum(parts, next(parts)), columns=column_labels(samples))

    @staticmethod
    def from_chunks(chunks: Iterable[Any], *, scatter: bool = True) -> "Moments":
        """Reduce a stream of (..., n, d) chunks in constant memory."""
        total = None
        for chunk in chunks:
            part = Moments.from_samples(chunk, scatter=scatter)
            total = part if total is None else total + part
        if total is None:
            raise ValueError("the stream has no chunks (n = 0)")
        return total

    @staticmethod
    @full_precision
    def simulate(n: Any, mean: Any, covariance: Any = None, *, generator: torch.Generator | None = None) -> "Moments":
        """Draw the moments of ``n`` Gaussian rows from their exact distribution, at a cost that is free of ``n``.

        Without ``covariance`` the rows have the identity and no scatter is kept. ``n`` is a number or of shape (...).
        """
        location = as_tensor(mean, "mean")
        columns = column_labels(mean) or column_labels(covariance)
        dtype, location = result_dtype(location), precise(location)
        count = as_tensor(n, "n", location.device)
        dim = location.shape[-1]
        require((count >= 0) & (count % 1 == 0), "n must be a whole number of at least 0{}")
        matrix = None
        if covariance is not None:
            matrix = precise(place(read_aligned(covariance, "covariance", columns, 2), location.device))
        batch = torch.broadcast_shapes(location.shape[:-1], count.shape, () if matrix is None else matrix.shape[:-2])
        counts = fold_counts(count.long().expand(batch))

        def normal(*shape: int) -> Tensor:
            return normal_like(location, (*counts.shape, *shape), generator)

        size = counts.to(location.dtype)[..., None]
        noise = normal(dim) / size.clamp_min(1).sqrt()
        if matrix is None:
            return Moments(counts, location[..., None, :] + noise, None, dtype, columns)
        factor, info = portable(torch.linalg.cholesky_ex, matrix)
        require(info == 0, "covariance must be positive definite{}")
        # Bartlett's factor of a Wishart matrix; with fewer degrees of freedom than d its last columns vanish.
        dof = size - 1 - torch.arange(dim, device=location.device)
        chi = (2 * gamma(dof.clamp_min(1) / 2, generator)).sqrt()
        root = factor[..., None, :, :] @ ((normal(dim, dim).tril(-1) + torch.diag_embed(chi)) * (dof > 0)[..., None, :])
        return Moments(counts, location[..., None, :] + noise @ factor.mT, root @ root.mT, dtype, columns)

    def __add__(self, other: "Moments") -> "Moments":
        if not isinstance(other, Moments):
            return NotImplemented
        if self.fold_mean.shape != other.fold_mean.shape:
            raise ValueError(f"cannot merge {self.describe()} with {other.describe()}")
        if (self.fold_scatter is None) != (other.fold_scatter is None):
            raise ValueError("cannot merge Moments with and without scatter; call without_scatter() on the former")
        other = other.aligned(self.columns)
        if other.device != self.device:
            other = other.to(self.device)
        # The second part's rows carry on round the folds where the first part stopped.
        order = (torch.arange(N_FOLDS, device=self.device) - self.count[..., None]) % N_FOLDS
        added = other.fold_count.gather(-1, order)
        added_mean = other.fold_mean.take_along_dim(order[..., None], -2)
        count = self.fold_count + added
        share = (added.to(added_mean.dtype) / count.clamp_min(1))[..., None]
        scatter = None
        if self.fold_scatter is not None and other.fold_scatter is not None:
            between = outer(added_mean - self.fold_mean) * (share * self.fold_count[..., None])[..., None]
            scatter = self.fold_scatter + other.fold_scatter.take_along_dim(order[..., None, None], -3) + between
        mean = torch.lerp(self.fold_mean, added_mean, share)
        return Moments(
            count, mean, scatter, torch.promote_types(self.dtype, other.dtype), self.columns or other.columns
        )

    def __getitem__(self, index: Any) -> "Moments":
        """Select problems along the batch axes."""
        index = (*(index if isinstance(index, tuple) else (index,)), slice(None))
        scatter = None if self.fold_scatter is None else self.fold_scatter[(*index, slice(None), slice(None))]
        return Moments(self.fold_count[index], self.fold_mean[(*index, slice(None))], scatter, self.dtype, self.columns)

    def all_reduce(self, group: Any = None) -> "Moments":
        """Merge over the processes of a ``torch.distributed`` group in rank order. No gradient crosses processes."""

        def gather(part: Tensor) -> list[Tensor]:
            part = part.detach().contiguous()
            parts = [torch.empty_like(part) for _ in range(torch.distributed.get_world_size(group))]
            torch.distributed.all_gather(parts, part, group=group)
            return parts

        counts, means = gather(self.fold_count), gather(self.fold_mean)
        scatters = [None] * len(counts) if self.fold_scatter is None else gather(self.fold_scatter)
        first, *rest = (Moments(*part, self.dtype, self.columns) for part in zip(counts, means, scatters, strict=True))
        return sum(rest, first)

    def to(self, device: torch.device | str, *, non_blocking: bool = False) -> Self:
        device = torch.device(device)
        moved = self.map(lambda x: convert(x, device, non_blocking=non_blocking))
        moved = moved.map(lambda x: precise(x) if x.is_floating_point() else x)
        return moved if working_dtype(device) == torch.float64 else replace(moved, dtype=working_dtype(device))

    def aligned(self, columns: Labels | None) -> "Moments":
        """With the columns in that order, if both have names."""
        order = find_order(self.columns, columns, "a chunk of the samples")
        scatter = None if self.fold_scatter is None else reorder(self.fold_scatter, order, 2)
        return Moments(self.fold_count, reorder(self.fold_mean, order), scatter, self.dtype, columns or self.columns)

    def leave_out(self) -> "Moments":
        """Without each fold in turn, along a new first axis."""
        kept = leave_out_masks(self.fold_count)
        scatter = None if self.fold_scatter is None else self.fold_scatter * kept[..., None, None]
        mean = self.fold_mean.expand(N_FOLDS, *self.fold_mean.shape)
        return Moments(self.fold_count * kept, mean, scatter, self.dtype, self.columns)

    def halves(self) -> "Moments":
        """Each of ``HALVES`` alone, along a new first axis. Its folds come first, and the others are empty."""

        def split(x: Tensor) -> Tensor:
            own = x.unflatten(axis, (2, -1)).movedim(axis, 0)
            return torch.cat([own, torch.zeros_like(own)], axis + 1)

        axis = len(self.batch_shape)
        return self.map(split)

    def without_scatter(self) -> "Moments":
        return self if self.fold_scatter is None else replace(self, fold_scatter=None)

    def describe(self) -> str:
        return f"Moments of batch shape {tuple(self.batch_shape)} and dimension {self.dim}"

    def combine(self, groups: Any) -> tuple[Tensor, Tensor, Tensor | None]:
        """Count, mean and scatter of unions of folds; ``groups`` has one row of 0 and 1 for each union."""
        member = constant(groups, self.fold_mean)
        weight = member * self.fold_count[..., None, :]
        count = weight.sum(-1)
        shares = safe_divide(weight, count[..., None])
        if self.fold_scatter is None:
            return count, shares @ self.fold_mean, None
        # The first fold is never the empty one, and offsets from it are small however large the mean is.
        origin = self.fold_mean[..., :1, :]
        offsets = (self.fold_mean - origin) * (self.fold_count > 0)[..., None]
        centre = shares @ offsets
        spread = offsets[..., None, :, :] - centre[..., :, None, :]
        within = (member @ self.fold_scatter.flatten(-2)).unflatten(-1, (self.dim, self.dim))
        return count, origin + centre, within.add_((spread * weight[..., None]).mT @ spread)

    def pool(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """Count (...), mean (..., d) and scatter (..., d, d) of all rows, in the working precision."""
        count, mean, scatter = self.combine([[1] * N_FOLDS])
        return count[..., 0], mean[..., 0, :], None if scatter is None else scatter[..., 0, :, :]


def leave_out_masks(counts: Tensor) -> Tensor:
    """From the folds' ``counts`` (..., folds) to (folds, ..., folds), with a 0 for the fold that is left out.

    A fold stays in where too little would be left without it.
    """
    own = torch.eye(N_FOLDS, dtype=torch.bool, device=counts.device).view(N_FOLDS, *[1] * (counts.ndim - 1), N_FOLDS)
    return ~(own & (counts.sum(-1, keepdim=True) - counts >= _LEAST_REST))


def require_scatter(scatter: Tensor | None) -> Tensor:
    if scatter is None:
        raise ValueError("these Moments hold means only, and a covariance needs the scatter; build them with it")
    return scatter


def require_usable(moments: Moments) -> None:
    ok = moments.fold_mean.isfinite().flatten(-2).all(-1)
    if moments.fold_scatter is not None:
        largest = moments.fold_scatter.sum(-3).abs().amax((-2, -1)) / moments.count.clamp_min(1)
        ok = ok & (largest < torch.finfo(moments.dtype).max / _HEADROOM)
    if not (ok & (moments.count > 0)).all():
        require(ok, f"the moments of the samples hold NaN or inf{{}}, or overflow {moments.dtype}")
        require(moments.count > 0, "there are no samples (n = 0){}")


def _read_counts(counts: Any, rows: Tensor) -> Tensor:
    count = as_tensor(counts, "counts", rows.device)
    if count.shape != rows.shape[:-2] or count.is_floating_point():
        raise ValueError(f"counts must be integers of shape {tuple(rows.shape[:-2])}, not {tuple(count.shape)}")
    require((count >= 0) & (count <= rows.shape[-2]), f"counts must lie between 0 and {rows.shape[-2]}{{}}")
    return count.long()


def _reduce(rows: Tensor, count: Tensor, scatter: bool, ragged: bool) -> Moments:
    dtype = result_dtype(rows)
    n = rows.shape[-2]
    rounds = max(-(-n // N_FOLDS), 1)
    if rounds * N_FOLDS > n:
        rows = torch.nn.functional.pad(rows, (0, 0, 0, rounds * N_FOLDS - n))
        ragged = True
    counts = fold_counts(count)
    present = (torch.arange(rounds, device=rows.device) < counts[..., None])[..., None]
    folds = rows.unflatten(-2, (rounds, N_FOLDS)).transpose(-3, -2)
    folds = folds.to(working_dtype(rows.device), copy=True, memory_format=torch.contiguous_format)

    def centre_on(point: Tensor) -> Tensor:
        return folds.sub_(point).mul_(present) if ragged else folds.sub_(point)

    # Offsets from the first row make the scatter of a constant column exactly zero.
    origin = precise(rows[..., :1, :].detach())
    centre = centre_on(origin[..., None, :]).sum(-2) / counts.clamp_min(1)[..., None]
    if not scatter:
        return Moments(counts, origin + centre, None, dtype)
    centred = centre_on(centre[..., None, :])
    return Moments(counts, origin + centre, centred.mT @ centred, dtype)


# The name under which the pickles of earlier learners hold some of their moments.
CellMoments = Moments
