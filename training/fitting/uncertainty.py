"""Set a predictor's uncertainty from its errors, so that it holds for tasks that it was not trained on."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torch_gaussadv.data.groups import Groups
from torch_gaussadv.data.pooling import leading_directions
from torch_gaussadv.effects.line import error_variance
from torch_gaussadv.gaussians.covariance import Covariance, Full
from torch_gaussadv.gaussians.low_rank import LowRank, independent_columns, join_factors
from torch_gaussadv.predictors import Predictor

from ..tasks.known_truths import Tasks

_DIRECTIONS = 16
_FOLDS = 4
# The squared errors on new tasks are one of these multiples of those in training, plus one of these shares of the
# tasks' squared differences.
_MULTIPLES = [2 ** (k / 3) for k in range(60)]
_SHARES = [0, *(2 ** (-k / 2) for k in range(32))]
# No variance is below this share of a row's, so that exact advice still has a likelihood.
_LEAST_VARIANCE = 1e-12


class MeanErrors(NamedTuple):
    """The tasks' means less their advice, (T, d). ``noise`` (T,) is a mean's variance over a row's."""

    errors: Tensor
    noise: Tensor
    units: Tensor

    @staticmethod
    def of(tasks: Tasks | Groups, advised: Tensor) -> "MeanErrors":
        errors = tasks.mean.cpu().double() - advised.cpu().double()
        if isinstance(tasks, Groups):
            return MeanErrors(errors, 1 / tasks.sizes.double(), tasks.units.unique(return_inverse=True)[1])
        return MeanErrors(errors, errors.new_zeros(len(tasks)), torch.arange(len(tasks), device="cpu"))

    def divided(self, log_scales: Tensor) -> "MeanErrors":
        scales = log_scales.cpu().double().exp()
        return MeanErrors(self.errors / scales, self.noise * scales.pow(-2).mean(-1), self.units)


def row_covariance(tasks: Tasks | Groups) -> Covariance:
    """Pooled over the tasks, in float64 on the CPU."""
    if isinstance(tasks, Groups):
        return tasks.pooled_covariance.to(torch.float64)
    if tasks.covariance is None:
        return independent_columns(torch.ones(tasks.dim, dtype=torch.float64, device="cpu"))
    return Full(tasks.covariance.cpu().double().reshape(-1, tasks.dim, tasks.dim).mean(0))


def uncertainty_rank(rows: Covariance) -> int:
    """Of what ``ErrorSpectrum`` gives for rows with that covariance."""
    dim = rows.shape[-1]
    return rows.factor.shape[-1] + min(_DIRECTIONS, dim - 1) if isinstance(rows, LowRank) else dim


def _basis(errors: Tensor) -> Tensor:
    rank = min(_DIRECTIONS, errors.shape[-1] - 1)
    # Rows of zeros make the decomposition complete the basis.
    return leading_directions(pad(errors, (0, 0, 0, max(rank + 1 - len(errors), 0))), rank + 1)[1][:rank]


def _squares(errors: Tensor, basis: Tensor) -> Tensor:
    """Along each direction, and last the average of all others."""
    along = errors @ basis.mT
    rest = (errors - along @ basis).square().sum(-1, keepdim=True) / (errors.shape[-1] - len(basis))
    return torch.cat([along.square(), rest], -1)


def _average(squares: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Of the tasks' ``squares`` (T, k) and ``noise`` (T,), weighted as for a variance, so small groups count less."""
    weights = (noise + squares[:, -1].median().clamp_min(_LEAST_VARIANCE)).pow(-2)
    return weights @ squares / weights.sum(), weights @ noise / weights.sum()


class ErrorSpectrum:
    """The errors' covariance, as a multiple of the ``rows``' plus a few directions.

    Those are the leading ones of the whitened errors, and of the ``spread`` (T, d) of the tasks' means: a network that
    has fitted its training tasks errs on new ones where tasks differ.
    """

    def __init__(self, seen: MeanErrors, rows: Covariance, spread: Tensor | None = None) -> None:
        self._rows, self._n_tasks, self._n_units = rows, len(seen.errors), int(seen.units.max()) + 1
        parts = rows.whiten(torch.stack([seen.errors, seen.errors if spread is None else spread]))
        alike = normalize(parts.flatten(1), dim=-1).view_as(parts)[: 1 if spread is None else 2]
        self._basis = _basis(alike.flatten(0, 1))
        self._counts = pad(parts.new_ones(len(self._basis)), (0, 1), value=rows.shape[-1] - len(self._basis))
        # Tasks exaggerate the directions that were chosen on them, so each rank's variance is that of other units.
        squares = parts.new_empty(2, self._n_tasks, len(self._counts))
        for fold in range(_FOLDS):
            held = seen.units % _FOLDS == fold
            squares[:, held] = _squares(parts[:, held], _basis(alike[:, ~held].flatten(0, 1)))
        (self._totals, self._noise), (self._spread, _) = (_average(x, seen.noise) for x in squares)

    def _variances(self, totals: Tensor) -> Tensor:
        """Less the means' own noise. No direction has less than the rest."""
        # Single rows cannot tell their own noise from the advice's error, so each gets half.
        noise = totals / 2 if self._noise > 1 - _LEAST_VARIANCE else self._noise
        variances = error_variance(totals - noise, noise, self._n_tasks * self._counts).clamp_min(_LEAST_VARIANCE)
        return variances.maximum(variances[..., -1:])

    def deviances(self, new: MeanErrors) -> Tensor:
        """Twice each task's Gaussian negative log-likelihood, (T,)."""
        totals = self._variances(self._totals) + new.noise[:, None]
        return (_squares(self._rows.whiten(new.errors), self._basis) / totals + totals.log()) @ self._counts

    def inflated(self, new: MeanErrors) -> tuple[float, Tensor]:
        """The least deviance of a ``new`` task, and the mean squares that give it."""
        squares, noise = _average(_squares(self._rows.whiten(new.errors), self._basis), new.noise)
        grid = torch.cartesian_prod(squares.new_tensor(_MULTIPLES), squares.new_tensor(_SHARES))
        candidates = grid @ torch.stack([self._totals, self._spread])
        totals = self._variances(candidates) + noise
        deviance, best = ((squares / totals + totals.log()) @ self._counts).min(0)
        return float(deviance), candidates[best]

    def covariance(self, totals: Tensor | None = None) -> LowRank:
        """From the mean squares that were seen, or from those ``totals``."""
        rows, variances = self._rows, self._variances(self._totals if totals is None else totals)
        # Few units know a variance only roughly, so a new error has that of Student's predictive distribution.
        variances = variances * (self._n_units + 1) / max(self._n_units - 3, 1)
        rest = variances[-1]
        factor = rows.restore(self._basis * (variances[:-1, None] - rest).sqrt()).mT
        if isinstance(rows, LowRank):
            return LowRank(join_factors(rows.factor * rest.sqrt(), factor), rows.noise * rest)
        return LowRank.of_matrix(Full(rows.dense() * rest + factor @ factor.mT))


@torch.no_grad()
def refit_uncertainty(predictor: Predictor, train: Tasks | Groups, validation: Tasks | Groups) -> None:
    """Take its directions from the errors on ``train``, and its size from those on ``validation``.

    Gradients teach the head only how the errors vary with the features. Its weights are halved wherever the validation
    tasks prefer that.
    """
    head = predictor.uncertainty
    assert head is not None
    (mean, inputs), (new_mean, new_inputs) = (predictor.mean_and_hidden(x.features) for x in (train, validation))
    head.recentre(inputs)
    seen, new = MeanErrors.of(train, mean).divided(head.log_scales(inputs)), MeanErrors.of(validation, new_mean)
    if not (seen.errors.isfinite().all() and new.errors.isfinite().all()):
        # Training has diverged, which the validation loss will show.
        return
    spectrum = ErrorSpectrum(seen, row_covariance(train), MeanErrors.of(train, train.mean.mean(0)).errors)

    def judged() -> tuple[float, Tensor]:
        logs = head.log_scales(new_inputs)
        deviance, totals = spectrum.inflated(new.divided(logs))
        return deviance + 2 * float(logs.sum(-1).mean()), totals

    best = judged()
    for weights in head.parameters():
        weights.div_(2)
        if (halved := judged())[0] < best[0]:
            best = halved
        else:
            weights.mul_(2)
    head.start_at(spectrum.covariance(best[1]))
