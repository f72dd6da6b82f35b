"""Fitted classes, and what they say of new rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..common.checks import broadcasts, require_squarable
from ..common.labels import Labels, column_labels, find_order, reorder
from ..common.tensors import as_tensor, chunk_size, full_precision, place, without_autocast
from ..common.tracing import pieces
from ..common.trees import TensorTree
from ..data.scales import Scales
from ..gaussians.gaussian import Gaussian
from ..gaussians.new_rows import NewRows
from ..gaussians.uncertainty import interpolate
from .metric import Metric, log_density, strangeness

# The product with all classes' directions is slow on fewer rows at a time.
_LEAST_CHUNK = 256


@dataclass(eq=False, repr=False)
class Classes(TensorTree):
    """What ``FewShotClassifier.fit`` returns, for a batch (...) of episodes with d columns.

    Its tensors hold one class more than there are: a new one, of which nothing is known. C counts it here.

    Attributes:
        centre, used: (..., 1, d). The ``metric`` takes rows less the centre, with zeros in the columns not used.
        known: (..., 1, C), the classes that have rows or advice.
        variances: (..., 1, C), a factor on each class's covariance.
        temperature: (..., 1, 1), which divides the log-densities.
        held_out: (..., m), the ``strangeness`` of held-out rows, ascending and padded with inf.
        columns: their names, if the rows had any.
        dtype: the rows'. The tensors here are in the working precision.
    """

    centre: Tensor
    used: Tensor
    known: Tensor
    metric: Metric
    variances: Tensor
    temperature: Tensor
    held_out: Tensor
    columns: Labels | None = None
    dtype: torch.dtype = torch.float64

    def __repr__(self) -> str:
        *batch, count, dim = self.metric.means.shape
        return f"Classes(batch={tuple(batch)}, classes={count - 1}, dim={dim})"

    @property
    def means(self) -> Tensor:
        """(..., classes, d), and NaN for a class with neither rows nor advice."""
        return (self.metric.means + self.centre).masked_fill(~self.known.mT, math.nan)[..., :-1, :].to(self.dtype)

    def _ask(self, queries: Any, *answers: Callable[[Tensor], Tensor], scales: Scales | None = None) -> list[Tensor]:
        """Each of the ``answers`` (..., m, k) takes the squared distances (..., m, C) of some of the queries."""
        rows = place(as_tensor(queries, "queries"), self.centre.device)
        batch, dim = self.centre.shape[:-2], self.centre.shape[-1]
        if rows.ndim < 2 or rows.shape[-1] != dim or not broadcasts(rows.shape[:-2], batch):
            raise ValueError(
                f"queries must have shape (..., m, {dim}) for a batch {tuple(batch)}, not {tuple(rows.shape)}"
            )
        require_squarable(rows, "queries")
        rows = reorder(rows, find_order(column_labels(queries), self.columns, "queries"))
        step = max(chunk_size(rows.device, self.metric.directions.shape[:-1].numel()), _LEAST_CHUNK)
        found = []
        for piece in pieces(rows, step, -2):
            offsets = self._offsets(piece if scales is None else scales.apply(piece))
            distances = self.metric.distances(offsets) / self.variances
            found.append([answer(distances) for answer in answers])
        return [torch.cat(x, -2).to(torch.promote_types(rows.dtype, self.dtype)) for x in zip(*found, strict=True)]

    def _offsets(self, rows: Tensor) -> Tensor:
        return (rows.to(self.centre.dtype) - self.centre) * self.used

    def _logits(self, distances: Tensor, log_volume: Tensor | float, dim: Tensor) -> Tensor:
        logits = log_density(distances, log_volume + dim * self.variances.log(), dim) / self.temperature
        return logits.masked_fill(~self.known, -math.inf)[..., :-1].log_softmax(-1)

    def _logits_of_whole_rows(self, distances: Tensor) -> Tensor:
        return self._logits(distances, self.metric.log_volume, self.used.sum(-1, keepdim=True))

    @full_precision
    def logits(self, queries: Any) -> Tensor:
        """The logarithm of each class's probability, (..., m, classes), with all classes equally likely beforehand."""
        return self._ask(queries, self._logits_of_whole_rows)[0]

    def logits_with_gaps(self, rows: Tensor) -> Tensor:
        """``logits`` from the cells that are not NaN, under the shared covariance alone. It builds (m, C, d)."""
        offsets = self._offsets(rows).where(self.used, 0)
        seen = NewRows.read(offsets[..., None, :, :], Gaussian(self.metric.means, self.metric.shared), None)
        dim = (self.used & ~rows.isnan()).sum(-1, keepdim=True)
        return self._logits(seen.distances.mT / self.variances, 0, dim)

    def _tail(self, distances: Tensor) -> Tensor:
        real = self.held_out.isfinite()
        count = real.sum(-1, keepdim=True)
        knots = self.held_out.minimum(self.held_out.where(real, 0).amax(-1, keepdim=True))
        ranks = (count - torch.arange(real.shape[-1], device=real.device)).clamp_min(1)
        tails = ranks.to(knots.dtype) / (count + 1)
        return interpolate(strangeness(distances.detach(), self.known), knots, tails)[..., None]

    @full_precision
    @torch.no_grad()
    def p_value(self, queries: Any) -> Tensor:
        """(..., m): the share of these classes' rows that look as strange. Small means "none of these".

        It is conformal, and from h held-out rows it is at least 1 / (h + 1).
        """
        return self._ask(queries, self._tail)[0][..., 0]

    @without_autocast
    def logits_and_p_value(self, queries: Any, scales: Scales | None = None) -> tuple[Tensor, Tensor]:
        """Both from one pass over the queries, which a graph can record. They go through the ``scales`` first."""
        logits, p_value = self._ask(queries, self._logits_of_whole_rows, self._tail, scales=scales)
        return logits, p_value[..., 0]
