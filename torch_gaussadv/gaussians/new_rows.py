"""Rows that a fitted Gaussian is asked about. They may have missing cells, and their own order of columns."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.checks import MISSING_REMEDY, broadcasts, require_finite
from ..common.labels import Labels, column_labels, find_order, reorder
from ..common.linalg import safe_root
from ..common.tensors import as_table, place, precise
from ..common.tracing import cached, is_recorded
from .covariance import Completed, Covariance
from .gaussian import Gaussian


@dataclass(frozen=True, eq=False)
class NewRows:
    """The rows as ``given``, but in the Gaussian's ``order`` of columns. ``single``: it was one row, of shape (d,).
    ``gaps``: a cell may be missing."""

    given: Tensor
    gaussian: Gaussian[Covariance]
    order: list[int] | None
    single: bool
    dtype: torch.dtype
    gaps: bool

    @staticmethod
    def read(
        rows: Any, gaussian: Gaussian[Covariance], columns: Labels | None, allow_missing: bool = True
    ) -> "NewRows":
        given = place(as_table(rows, "rows")[0], gaussian.mean.device)
        shape = gaussian.mean.shape
        if given.shape[-1:] != shape[-1:] or not broadcasts(given.shape[:-2], shape[:-1]):
            raise ValueError(
                f"rows of shape {tuple(given.shape)} do not fit an estimate whose mean has shape {tuple(shape)}: "
                "expected (..., m, d)"
            )
        cells = given.masked_fill(given.isnan(), 0) if allow_missing else given
        require_finite(cells, "rows", "" if allow_missing else MISSING_REMEDY)
        gaps = allow_missing and (is_recorded() or bool(given.isnan().any()))
        order = find_order(column_labels(rows), columns, "rows")
        dtype = torch.promote_types(given.dtype, gaussian.mean.dtype)
        ordered = torch.atleast_2d(reorder(given, order))
        return NewRows(ordered, gaussian.map(precise), order, given.ndim == 1, dtype, gaps)

    @cached
    def observed(self) -> Tensor:
        return ~self.given.isnan()

    @cached
    def _completed(self) -> Completed:
        covariance = self.gaussian.covariance
        offsets = precise(self.given) - self.gaussian.mean[..., None, :]
        if not self.gaps:
            return Completed(offsets, covariance.log_determinant[..., None])
        return covariance.complete(offsets.where(self.observed, 0), self.observed)

    @cached
    def distances(self) -> Tensor:
        """The squared Mahalanobis distance of each row's observed cells."""
        return self.gaussian.covariance.mahalanobis(self._completed.rows)

    @property
    def log_prob(self) -> Tensor:
        constant = precise(self.observed.sum(-1)) * math.log(math.tau)
        return -(self.distances + self._completed.log_determinant + constant) / 2

    def mahalanobis(self, covariance: Covariance) -> Tensor:
        """The distance itself, under that ``covariance`` in the Gaussian's place."""
        return safe_root(replace(self, gaussian=Gaussian(self.gaussian.mean, covariance.map(precise))).distances)

    def like_input(self, values: Tensor) -> Tensor:
        """One value for each row, without that axis if there was a single row."""
        return values[..., 0] if self.single else values

    def filled(self) -> Tensor:
        expected = (self.gaussian.mean[..., None, :] + self._completed.rows).to(self.dtype)
        rows = self.given.to(self.dtype).where(self.observed, expected)
        if self.order is not None:
            rows = rows[..., np.argsort(self.order).tolist()]
        return rows[..., 0, :] if self.single else rows
