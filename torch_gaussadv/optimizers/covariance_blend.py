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

from ..common.linalg import decompose, diagonal, eye_like, matvec, outer, rounding_noise, safe_reciprocal, times
from ..common.tensors import constant
from ..gaussians.correlations import Correlations
from ..gaussians.covariance import Covariance, Diagonal, Full
from ..gaussians.low_rank import LowRank, Rescaled, update
from ..gaussians.spectrum import with_symmetric_root
from .columns import Squares, repair_scales
from .entrywise import score_entrywise
from .residuals import Residuals
from .spectral import PRIOR, Spectral
from .trust import Worth, trusted_prior
from .width import LEAST_WIDE_DIM, entrywise_share

# The prior weight of the candidates without advice, over that of those with it.
_WITHOUT_ADVICE = 0.05
# Eigenvalues are alike within about this share.
_ALIKE = 0.1
# No direction is lowered past this share of the rows' norm along all of them. It would cost likelihood for nothing.
_NEGLIGIBLE_DIRECTION = 0.03
# An entrywise candidate's weight below this is dropped, since without one few rows need no matrix.
_NEGLIGIBLE = 0.02


def _stacked(first: Residuals, second: Residuals) -> Residuals:
    pairs = {name: (getattr(first, name), getattr(second, name)) for name in ("rows", "matrix", "spare")}
    parts: dict[str, Any] = {name: torch.stack(pair) for name, pair in pairs.items() if pair[0] is not None}
    return replace(first, **parts)


def _log_weights(spectral: Spectral, deviance: Tensor, dof: Tensor, worth: Worth | None) -> Tensor:
    """(..., candidates), those of the advice first. Without a degree of freedom, nothing speaks against it."""
    unusable = torch.cat([deviance[0].isinf(), deviance[1].isinf() | (dof == 0)[..., None]], -1)
    deviance = torch.cat(deviance.unbind(), -1).masked_fill(unusable, 0)
    prior = constant(np.append(PRIOR, _WITHOUT_ADVICE * PRIOR), deviance)
    if worth is not None:
        strengths = torch.nn.functional.pad(spectral.strengths[0], (0, len(PRIOR)), value=math.inf)
        prior, deviance = trusted_prior(prior, strengths, worth.covariance), deviance * worth.evidence[..., None]
    return (prior.log() - deviance / 2).masked_fill(unusable, -math.inf)


def _average_target(residuals: Residuals, advised: Covariance, parts: Tensor, evidence: Tensor | float) -> Rescaled:
    """From the factors (2, ..., d) on the advised variances, with their correlations and without. All columns are
    taken to keep one share of those, so that the sum has the advice's form.

    The likelihood hardly minds a direction whose variance is far too large. So each is lowered to an upper limit
    from the rows: one standard error up for a direction that holds all of the Frobenius norm, and more for the others.
    """
    variances, total, correlations = advised.variance, parts.sum(0), Correlations(advised)
    share = (parts[1] / total).mean(-1, keepdim=True)
    scales = (total if residuals.spare is None else total.maximum(residuals.spare / variances)).sqrt()
    units, directions = scales * variances.sqrt(), correlations.directions
    if residuals.matrix is None:
        observed = residuals.average(times(residuals.rows / units[..., None, :], directions).square())
    else:
        observed = (times(residuals.matrix / outer(units), directions) * directions).sum(-2)
    sizes = correlations.variances.clamp_min(rounding_noise(total))
    expected, logs = sizes * (1 - share) + share, sizes.log()
    # Directions of about one size are tested together, so that the choice of a basis among them does not matter.
    alike = (-((logs[..., None] - logs[..., None, :]) / _ALIKE).square()).exp()
    floor = _NEGLIGIBLE_DIRECTION * torch.linalg.vector_norm(observed, dim=-1, keepdim=True)
    ratios = (matvec(alike, observed) / matvec(alike, expected)).maximum(floor / expected)
    z = (1 - 2 * (expected.square() / expected.square().sum(-1, keepdim=True)).log()).sqrt()
    # Wilson and Hilferty's cube root of χ² is near Gaussian, with this variance.
    noise = 2 / (9 * (residuals.dof - 1) * evidence).clamp_min(2)[..., None]
    least = (1 - noise - z * noise.sqrt()).clamp_min(0) ** 3
    kept = (ratios * safe_reciprocal(least)).where((least > ratios) & (ratios > rounding_noise(total)), 1)
    return correlations.weakened(share, kept, scales)


class Blend:
    """The ``covariance`` that the candidates average to, and their average ``target``."""

    def __init__(
        self, residuals: Residuals, advised: Covariance, worth: Worth | None = None, wide: bool = False
    ) -> None:
        self._residuals = residuals
        dof, dim, rows = residuals.dof, residuals.dim, residuals.rows
        self._squares = Squares.of(rows, residuals.shares, residuals.leaving, residuals.column_dof)
        scales, free = repair_scales(residuals, advised, self._squares)
        targets = Rescaled(advised, scales[0]), Diagonal(advised.variance * scales[1].square())
        self._spectral = spectral = Spectral(_stacked(*map(residuals.whitened, targets)))
        self._price = 2 * free[..., None] * spectral.reliance
        logarithms = dof * torch.stack([x.log_determinant for x in targets])
        scores = _log_weights(spectral, spectral.deviance + self._price + logarithms[..., None], dof, worth)
        self._weights = scores.softmax(-1).unflatten(-1, (2, -1)).movedim(-2, 0)

        levels, rests = spectral.average(self._weights)
        evidence = 1.0 if worth is None else worth.evidence
        self.target = _average_target(residuals, advised, levels[..., None] * scales.square(), evidence)
        self._factor = rows.mT @ _root(rests.sum(0)) if residuals.matrix is None else None
        self.covariance: Covariance
        if self._factor is None:
            added = targets[0].restore_scatter(rests[0]) + targets[1].restore_scatter(rests[1])
            self.covariance = Full(self.target.dense() + added)
        elif wide or max(2 * rows.shape[-2], LEAST_WIDE_DIM) <= dim:
            self.covariance = update(self.target, free.new_ones(1), self._factor)
        else:
            self.covariance = Full(self.target.dense() + self._factor @ self._factor.mT)
        self._entrywise = self._entrywise_price = torch.zeros_like(dof)
        if not wide and dim > 1:
            self._add_entrywise(scores.logsumexp(-1), 2 * (self._weights.sum(-1) * free).sum(0), evidence)

    def _add_entrywise(self, score: Tensor, target_price: Tensor, evidence: Tensor | float) -> None:
        """They compete with the spectral candidates, which together have that ``score``."""
        residuals = self._residuals
        # Where columns depend on each other exactly, their entries would make the result singular too.
        share = entrywise_share(residuals.dof + 1, residuals.dim) * ~self._spectral.singular[1]
        candidates = score_entrywise(residuals.whitened(self.target), share > 0)
        if not candidates:
            return
        offset = residuals.dof * self.target.log_determinant + target_price
        scores = [x.spread(x.log_prior, -math.inf) - evidence * (x.spread(x.deviance) + offset) / 2 for x in candidates]
        weights = torch.stack([score, *scores]).softmax(0)[1:] * share
        weights = (weights - _NEGLIGIBLE).clamp_min(0) / (1 - _NEGLIGIBLE)
        if not weights.any():
            return
        pairs = zip(candidates, weights, strict=True)
        fits = torch.stack([x.spread(x.fits * weight[None][x.places][:, None, None]) for x, weight in pairs]).sum(0)
        self._entrywise = weights.sum(0)
        prices = torch.stack([x.spread(x.optimism) for x in candidates]) + target_price
        self._entrywise_price = (weights * prices).sum(0)
        kept = (1 - self._entrywise)[..., None, None] * self.covariance.dense()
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
        if self._entrywise.any():
            share, final = self._entrywise[..., None], (self.covariance.solve(residuals.rows) * residuals.rows).sum(-1)
            held_out = held_out.lerp(final, share) + final * self._entrywise_price[..., None] / numbers
            seen = seen.lerp(final, share)
        if own_variances:
            squares = residuals.rows.square() * safe_reciprocal(self._squares.variances)[..., None, :]
            growth = (squares / self._squares.rest).sum(-1) * safe_reciprocal(squares.sum(-1))
            held_out = held_out * growth * (1 - residuals.leaving)
        return held_out, seen


def _root(matrix: Tensor) -> Tensor:
    """A factor of a semidefinite matrix, which is raised by rounding errors to have one."""
    size = diagonal(matrix).detach().amax(-1)[..., None, None]
    jitter = rounding_noise(matrix) * size + torch.finfo(matrix.dtype).tiny ** 0.5
    return Full(matrix + jitter * eye_like(matrix)).factor
