"""Weigh the covariance candidates by their likelihood on rows that they have not seen, and average them.

There are two targets: the advice, with its columns' scales repaired, and independent columns. Each whitens the rows
for spectral candidates of its own. Their average target then whitens the rows for the entrywise ones.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.linalg import (
    decompose,
    matvec,
    outer,
    positive_or,
    rounding_noise,
    safe_divide,
    safe_reciprocal,
    safe_rsqrt,
    times,
)
from ..common.tensors import constant
from ..common.tracing import needed
from ..gaussians.correlations import Correlations
from ..gaussians.covariance import Covariance, Diagonal, Full
from ..gaussians.in_basis import root_rows
from ..gaussians.low_rank import LowRank, Rescaled, update
from ..gaussians.spectrum import with_symmetric_root
from .columns import Squares, repair_scales
from .entrywise import score_entrywise
from .residuals import Residuals
from .spectral import PRIOR, Spectral
from .trust import CheckedTrust, trusted_prior
from .width import LEAST_WIDE_DIM, entrywise_share

# The prior weight of the candidates without advice, over that of those with it.
_WITHOUT_ADVICE = 0.05
# Each step brings the level at which the largest excesses are cut nearer from above.
_LEVEL_STEPS = 3
# An entrywise candidate's weight below this is dropped, since without one few rows need no matrix.
_NEGLIGIBLE = 0.02


def _stacked(first: Residuals, second: Residuals) -> Residuals:
    pairs = {name: (getattr(first, name), getattr(second, name)) for name in ("rows", "matrix", "added_variance")}
    parts: dict[str, Any] = {name: torch.stack(pair) for name, pair in pairs.items() if pair[0] is not None}
    return replace(first, **parts)


def _log_weights(
    spectral: Spectral, deviance: Tensor, evidence: Tensor, dof: Tensor, trust: CheckedTrust | None
) -> Tensor:
    """(..., candidates), those of the advice first. Without a degree of freedom, nothing speaks against it."""
    deviance = torch.cat([deviance[0], deviance[1].masked_fill((dof == 0)[..., None], math.inf)], -1)
    unusable = deviance.isinf()
    prior = constant(np.append(PRIOR, _WITHOUT_ADVICE * PRIOR), deviance)
    if trust is not None:
        prior_sizes = torch.nn.functional.pad(spectral.prior_sizes[0], (0, len(PRIOR)), value=math.inf)
        prior = trusted_prior(prior, prior_sizes, trust.covariance)
    scores = prior.log().addcmul(evidence[..., None], deviance.masked_fill(unusable, 0), value=-1 / 2)
    return scores.masked_fill(unusable, -math.inf)


def _lowered(excess: Tensor, allowed: Tensor) -> Tensor:
    """What must come off the largest entries of ``excess`` (..., k), so that its norm is about ``allowed`` (..., 1)."""
    level = allowed
    for _ in range(_LEVEL_STEPS):
        level = allowed / torch.linalg.vector_norm((excess / level).clamp_max(1), dim=-1, keepdim=True).clamp_min(1)
    return (excess - level).clamp_min(0)


class Blend:
    """The ``covariance`` that the candidates average to, and their average ``target``."""

    def __init__(
        self, residuals: Residuals, advised: Covariance, trust: CheckedTrust | None = None, wide: bool = False
    ) -> None:
        self._residuals = residuals
        dof, dim, rows = residuals.dof, residuals.dim, residuals.rows
        self._squares = Squares.of(rows, residuals.variances, residuals.shares, residuals.leaving, residuals.column_dof)
        scales, free = repair_scales(residuals, advised, self._squares)
        targets = Rescaled(advised, scales[0]), Diagonal(advised.variance * scales[1].square())
        self._spectral = spectral = Spectral(_stacked(*map(residuals.whitened, targets)))
        self._price = 2 * free[..., None] * spectral.reliance
        logarithms = dof * torch.stack([x.log_determinant for x in targets])
        # As in quasi-likelihood, heavy tails make the rows weaker evidence.
        self._evidence = (1.0 if trust is None else trust.evidence) / self._squares.noise.mean(-1)
        deviance = spectral.deviance + self._price + logarithms[..., None]
        scores = _log_weights(spectral, deviance, self._evidence, dof, trust)
        self._weights = scores.softmax(-1).unflatten(-1, (2, -1)).movedim(-2, 0)

        levels, rests = spectral.average(self._weights)
        self._factor = None
        if residuals.matrix is None:
            from_rows = self._factor = (root_rows(rests.sum(0)) @ rows).mT
        else:
            from_rows = targets[0].restore_scatter(rests[0]) + targets[1].restore_scatter(rests[1])
        self.target = self._average_target(advised, levels[..., None] * scales.square(), from_rows)
        self.covariance: Covariance
        if self._factor is not None and (wide or max(2 * rows.shape[-2], LEAST_WIDE_DIM) <= dim):
            self.covariance = update(self.target, free.new_ones(1), from_rows)
        else:
            self.covariance = Full(
                self.target.dense() + (from_rows if self._factor is None else from_rows @ from_rows.mT)
            )
        self._entrywise: tuple[Tensor, Tensor] | None = None
        if not wide and dim > 1:
            self._add_entrywise(scores, free)

    def _average_target(self, advised: Covariance, parts: Tensor, from_rows: Tensor) -> Rescaled:
        """From the factors (2, ..., d) on the advised variances, with their correlations and without. All columns are
        taken to keep one share of those, so that the sum has the advice's form.

        The likelihood hardly minds a direction whose variance is far too large. So the largest are lowered, until with
        ``from_rows``, the rest of the result, they exceed the sample's by no more than its own Frobenius error.
        """
        residuals, total, correlations = self._residuals, parts.sum(0), Correlations(advised)
        share = (parts[1] / total).mean(-1, keepdim=True)
        if residuals.added_variance is not None:
            total = total.maximum(residuals.added_variance / advised.variance)
        scales = total.sqrt()
        units, directions = scales * advised.variance.sqrt(), correlations.directions
        if residuals.matrix is None:
            along = (times(x / units[..., None, :], directions).square() for x in (residuals.weighted(), from_rows.mT))
        else:
            along = (times(x / outer(units), directions) * directions for x in (residuals.matrix, from_rows))
        observed, rest = (x.sum(-2) for x in along)
        loadings = directions.square().mT
        if residuals.added_variance is not None:
            observed = observed + matvec(loadings, residuals.added_variance / units.square())
        # The norm is taken with each column in its own spread.
        lengths = matvec(loadings, safe_divide(units.square(), residuals.variances))
        own = correlations.variances.lerp(constant(1, share), share)
        observed, rest, own, lengths = correlations.pooled(observed, rest, own, lengths)
        dof = ((residuals.dof - 2) * self._evidence)[..., None]
        error = torch.linalg.vector_norm(observed * lengths, dim=-1, keepdim=True) * safe_rsqrt(dof)
        excess = (own + rest - observed).clamp_min(0).minimum(own) * lengths * (error > 0)
        kept = 1 - safe_divide(_lowered(excess, positive_or(error, 1)), own * lengths)
        return correlations.weakened(share, kept.clamp_min(rounding_noise(kept)), scales)

    def _add_entrywise(self, spectral_scores: Tensor, free: Tensor) -> None:
        """They compete with the spectral candidates, whose two targets have fitted so many ``free`` numbers."""
        residuals, evidence = self._residuals, self._evidence
        # Where columns depend on each other exactly, their entries would make the result singular too.
        share = entrywise_share(residuals.dof + 1, residuals.dim) * ~self._spectral.singular[1]
        candidates = score_entrywise(residuals.whitened(self.target), share > 0)
        if not candidates:
            return
        target_price = 2 * (self._weights.sum(-1) * free).sum(0)
        offset = residuals.dof * self.target.log_determinant + target_price
        scores = [x.log_prior - evidence * (x.deviance + offset) / 2 for x in candidates]
        weights = torch.stack([spectral_scores.logsumexp(-1), *scores]).softmax(0)[1:] * share
        weights = (weights - _NEGLIGIBLE).clamp_min(0) / (1 - _NEGLIGIBLE)
        if not needed(weights):
            return
        fits = (torch.stack([x.fits for x in candidates]) * weights[..., None, None]).sum(0)
        prices = torch.stack([x.optimism for x in candidates]) + target_price
        # Their share of the result, and the price of the numbers that they have fitted.
        self._entrywise = total, _ = weights.sum(0), (weights * prices).sum(0)
        kept = (1 - total)[..., None, None] * self.covariance.dense()
        self.covariance, self._factor = Full(kept + self.target.restore_scatter(fits)), None

    def inside(self) -> Covariance:
        """The covariance as its ``target`` whitens it. In either form it whitens by its symmetric root."""
        if self._factor is not None:
            return LowRank(self.target.whiten(self._factor.mT).mT, self._factor.new_ones(self._residuals.dim))
        matrix = self.target.whiten_scatter(self.covariance.dense())
        return with_symmetric_root(matrix, *decompose(matrix.detach()))

    def distances(self, own_variances: bool) -> tuple[Tensor, Tensor]:
        """(..., m): each residual's squared distance under a fit without it, and under this one.

        ``own_variances``: the advice is the columns' variances, and has seen the rows too.
        """
        residuals = self._residuals
        numbers = (residuals.dof.clamp_min(1) * residuals.dim)[..., None]
        held_out, seen = (x.sum(0) for x in self._spectral.distances(self._weights))
        held_out = held_out * (1 + (self._weights * self._price).sum((0, -1))[..., None] / numbers)
        if self._entrywise is not None:
            share, price = (x[..., None] for x in self._entrywise)
            final = (self.covariance.solve(residuals.rows) * residuals.rows).sum(-1)
            held_out = held_out.lerp(final, share) + final * price / numbers
            seen = seen.lerp(final, share)
        if own_variances:
            squares = residuals.rows.square() * safe_reciprocal(residuals.variances)[..., None, :]
            growth = safe_divide((squares / self._squares.rest).sum(-1), squares.sum(-1))
            held_out = held_out * growth * (1 - residuals.leaving)
        return held_out, seen
