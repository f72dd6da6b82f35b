"""Covariance candidates for a target that is wrong in a few entries of the whitened covariance or of its inverse.

They have no leave-one-out score in closed form. So each is scored in the sample, plus a price for each number that it
has fitted, which rises with the rows' kurtosis. They are fitted only where some entry stands out from the noise.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.linalg import diagonal, eye_like, matvec, outer, positive_or, rounding_noise, safe_log
from ..common.tracing import Chosen
from ..gaussians.covariance import Full, take_entries
from .columns import LogVariances, Squares
from .precision import fit_precision, partial_z_scores
from .residuals import Residuals, optimism
from .thresholds import blend_with_dof

# Of each, where the spectral candidates have 1.
_PRIOR = 0.06
# The sparse covariance's price is raised by this factor, since its thresholds were chosen on the same rows.
_CHOICE = 1.3
# Noise alone gives a largest squared z-score of about 4 ln d, and seldom over this many times ln d.
_LARGEST_BY_NOISE = 5


class Entrywise(NamedTuple):
    """A candidate. All is zero for the problems that it was not fitted to, and its ``log_prior`` is −∞ there.

    Attributes:
        fits: (..., d, d).
        deviance: (...), −2 × the log-likelihood that it would have on as many new rows.
        optimism: (...), how much of that the rows themselves do not show.
        log_prior: (...).
    """

    fits: Tensor
    deviance: Tensor
    optimism: Tensor
    log_prior: Tensor

    def spread(self, chosen: Chosen) -> "Entrywise":
        return Entrywise(*map(chosen.spread, self, (0, 0, 0, -math.inf)))


def _log_prior(opening: Tensor) -> Tensor:
    return math.log(_PRIOR) + 2 * safe_log(opening)


def _opening(largest_square: Tensor, dim: int) -> Tensor:
    """It grows from 0 to 1 as the largest z-score outgrows noise."""
    return (largest_square / (_LARGEST_BY_NOISE * math.log(dim)) - 1).clamp(0, 1)


def standardize(sample: Tensor) -> tuple[Tensor, Tensor]:
    """The correlations, with zeros on the diagonal, and the variances."""
    variances = diagonal(sample)
    return sample * (outer(positive_or(variances, 1).rsqrt()) * (1 - eye_like(sample))), variances


def fit_sparse(correlation: Tensor, logs: LogVariances, dof: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Correlations with ``dof`` and log variances, shrunk as the mean is; and how many of each that has fitted.

    The result may be indefinite.
    """
    dim, root = correlation.shape[-1], dof.clamp_min(1)[..., None].sqrt()
    rows, columns = torch.triu_indices(dim, dim, 1, device=correlation.device)
    # Both triangles read the same entry, and the diagonal reads a 1 at the end.
    place = rows.new_full((dim, dim), len(rows))
    place[rows, columns] = place[columns, rows] = torch.arange(len(rows), device=rows.device)
    pairs, n_pairs = blend_with_dof(take_entries(correlation.flatten(-2), rows * dim + columns, 1) * root)
    z, n_variances = blend_with_dof(logs.z)
    shrunk = take_entries(torch.nn.functional.pad(pairs / root, (0, 1), value=1), place, 2)
    return shrunk * outer(((logs.centre + logs.errors * z) / 2).exp()), n_pairs, n_variances


def score_entrywise(whitened: Residuals, wanted: Tensor) -> list[Entrywise]:
    """The sparse covariance and the sparse precision, if any problem that is ``wanted`` calls for them."""
    dim, rows, sample = whitened.dim, whitened.rows, whitened.matrix
    if sample is None:
        sample = (rows.mT * whitened.shares[..., None, :]) @ rows
    correlation, variances = standardize(sample)
    squared = correlation.square()
    norms = matvec(rows.square(), positive_or(variances, 1).reciprocal())
    kurtosis = ((whitened.shares * norms.square()).sum(-1) / (dim * (dim + 2) + 2 * squared.sum((-2, -1)))).clamp_min(1)
    logs = LogVariances.of(variances, whitened.column_dof, (3 * kurtosis[..., None] - 1) / 2)
    # The likelihood ratio, which few rows can make large too.
    strongest = -(1 - squared.amax((-2, -1))).clamp_min(rounding_noise(squared)).log() * (whitened.dof - 1)
    largest = (strongest / kurtosis).maximum(logs.z.square().amax(-1))
    opening = _opening(largest, dim) * wanted
    if not (chosen := Chosen(opening)):
        return []

    own = chosen.take
    sample, correlation, variances = own(sample, 2), own(correlation, 2), own(variances, 1)
    dof, kurtosis, opening = own(whitened.dof), own(kurtosis), own(opening)
    on_rows = (own(x, 1) for x in (whitened.shares, whitened.leaving, whitened.column_dof))
    price = Squares.of(own(rows, 2), variances, *on_rows).price.mean(-1)

    def priced(n_pairs: Tensor, n_variances: Tensor | int, distance: Tensor | float = 1.0) -> Tensor:
        # A row's leverage follows its squared ``distance`` a column, which a fit that has followed the rows lowers.
        free = (n_pairs + n_variances).clamp_min(1)
        return optimism(free * distance, dof, dim) / free * distance * (n_pairs * kurtosis + n_variances * price)

    fits, n_pairs, n_variances = fit_sparse(correlation, LogVariances(*(own(x, 1) for x in logs)), dof / kurtosis)
    form = Full(fits)
    trace = (form.precision * sample).sum((-2, -1))
    extra = priced(n_pairs, n_variances, trace / dim) * _CHOICE
    # The likelihood falls to 0 as a matrix turns indefinite, so dropping it then is continuous.
    deviance = dof * (form.log_determinant + trace) + extra
    candidates = [Entrywise(fits, deviance, extra, _log_prior(opening * form.definite)).spread(chosen)]
    # Without a third column, no correlation is partial.
    if dim <= 2:
        return candidates

    correlation = correlation + eye_like(correlation)
    z = partial_z_scores(correlation, dof).abs()
    opening = opening.minimum(_opening(z.amax((-2, -1)).square(), dim))
    if not (also := Chosen(opening)):
        return candidates
    dof, kurtosis, price, opening = map(also.take, (dof, kurtosis, price, opening))
    # A graph fits the others too. With no coefficient free to move, their fit is sure to be finite.
    z = also.take(z, 2) * (opening > 0)[:, None, None]
    fits, per_row, n_pairs = fit_precision(also.take(correlation, 2), z, dof)
    variances, extra = positive_or(also.take(variances, 1), 1), priced(n_pairs, dim)
    deviance = dof * (per_row + variances.log().sum(-1)) + extra
    precision = Entrywise(fits * outer(variances.sqrt()), deviance, extra, _log_prior(opening))
    return [*candidates, precision.spread(also).spread(chosen)]
