"""Check the two assumptions of the certificates that real rows break most often."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .common.checks import require_covariance_dim, require_finite, require_probability
from .common.codes import Violation
from .common.tensors import as_tensor, exact, full_precision, result_dtype
from .gaussians.covariance import Full
from .testers.assumptions.screen import MIN_ROWS
from .testers.assumptions.verdict import whitened_findings

# The checks of whitened rows are conservative, so they need only this share of the level.
_WHITENED_SHARE = 0.2
# The score of the kurtosis is undefined for very light tails, which are not what is sought.
_LEAST_BASE = 1e-3
_LEAST_SCORE = -4


@dataclass(frozen=True, eq=False)
class AssumptionCheck:
    """What ``check_assumptions`` found. Tensors have the batch shape.

    Attributes:
        heavy_tails: whether the rows have clearly heavier tails than a Gaussian.
        serial_correlation: whether rows clearly depend on each other: correlation, drift or seasons.
        kurtosis: the excess kurtosis, averaged over the columns; 0 for a Gaussian.
        autocorrelation: the lag-one autocorrelation, averaged over the columns; 0 for independent rows.
        tails_p_value, serial_p_value: approximate p-values of the two findings.
        enough_rows: with fewer than 8 rows nothing is tested, and nothing is flagged.
    """

    heavy_tails: Tensor
    serial_correlation: Tensor
    kurtosis: Tensor
    autocorrelation: Tensor
    tails_p_value: Tensor
    serial_p_value: Tensor
    enough_rows: bool

    @property
    def ok(self) -> Tensor:
        """Nothing was found. That is no proof that the rows are independent and Gaussian."""
        return ~(self.heavy_tails | self.serial_correlation)


def _standardize(rows: Tensor) -> Tensor:
    centred = rows - rows[..., :1, :]
    centred = centred - centred.mean(-2, keepdim=True)
    scale = centred.square().mean(-2, keepdim=True).sqrt()
    return centred / scale.where(scale > 0, 1)


def _kurtosis_scores(z: Tensor) -> Tensor:
    """Each column's kurtosis as a standard normal score (Anscombe and Glynn), 0 for a constant column."""
    n = z.shape[-2]
    fourth = z.pow(4).mean(-2)
    x = (fourth - 3 * (n - 1) / (n + 1)) / math.sqrt(24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5)))
    skew = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9)) * math.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    a = 6 + 8 / skew * (2 / skew + math.sqrt(1 + 4 / skew**2))
    root = ((1 - 2 / a) / (1 + x * math.sqrt(2 / (a - 4))).clamp_min(_LEAST_BASE)) ** (1 / 3)
    return ((1 - 2 / (9 * a) - root) / math.sqrt(2 / (9 * a))).clamp_min(_LEAST_SCORE) * (fourth > 0)


def _lag_scores(z: Tensor) -> Tensor:
    """Each column's lag-one autocorrelation as a score of mean 0 and variance 1, 0 for a constant column."""
    n = z.shape[-2]
    lag = (z[..., 1:, :] * z[..., :-1, :]).sum(-2) / n
    return (lag + 1 / n) * math.sqrt(n**2 * (n - 1)) / (n - 2) * z.any(-2)


def _p_value(scores: Tensor, covariance: Tensor) -> Tensor:
    """That the scores are high together, or one of them alone."""
    together = torch.special.ndtr(-scores.sum(-1) / covariance.sum((-2, -1)).clamp_min(1).sqrt())
    alone = scores.shape[-1] * torch.special.ndtr(-scores.amax(-1))
    return (2 * together.minimum(alone)).clamp_max(1)


def _add_whitened_checks(z: Tensor, tails: Tensor, serial: Tensor) -> tuple[Tensor, Tensor]:
    """Join both p-values with those of the estimators' own checks, which also see the minor directions."""
    scatter = Full(z.mT @ z)
    findings = whitened_findings(z, scatter.factor)

    def join(p_value: Tensor, evidence: Tensor) -> Tensor:
        joined = torch.minimum(p_value / (1 - _WHITENED_SHARE), (-evidence).exp() / _WHITENED_SHARE)
        return joined.clamp_max(1).where(scatter.definite, p_value)

    return join(tails, findings[Violation.HEAVY_TAILS]), join(serial, findings[Violation.DEPENDENT_ROWS])


@full_precision
def check_assumptions(samples: Any, *, level: float = 0.01) -> AssumptionCheck:
    """Test rows (..., n, d), in the order in which they were collected, for heavy tails and serial correlation.

    Independent Gaussian rows raise each flag with a probability of about ``level`` or less.
    """
    require_probability(level, "level")
    rows = as_tensor(samples, "samples")
    if rows.ndim < 2 or 0 in rows.shape[-2:]:
        raise ValueError(f"samples must have shape (..., n, d) with n ≥ 1, not {tuple(rows.shape)}")
    require_covariance_dim(rows.shape[-1])
    require_finite(rows, "samples")
    z = _standardize(exact(rows))
    n = rows.shape[-2]
    varying = z.any(-2).sum(-1).clamp_min(1)
    kurtosis = ((z.pow(4).mean(-2) - 3) * z.any(-2)).sum(-1) / varying
    autocorrelation = (z[..., 1:, :] * z[..., :-1, :]).sum((-2, -1)) / (n * varying)
    tails = serial = torch.ones_like(kurtosis)
    if n >= MIN_ROWS:
        # Between Gaussian columns of correlation r, the two kinds of score correlate by r⁴ and r². The sample's r
        # overstates both, which errs toward silence.
        correlation = z.mT @ z / n
        lags = _lag_scores(z)
        tails = _p_value(_kurtosis_scores(z), correlation.pow(4))
        serial = (2 * _p_value(lags, correlation.square()).minimum(_p_value(-lags, correlation.square()))).clamp_max(1)
        if n > z.shape[-1] + 1:
            tails, serial = _add_whitened_checks(z, tails, serial)
    numbers = (x.to(result_dtype(rows)).to(rows.device) for x in (kurtosis, autocorrelation, tails, serial))
    kurtosis, autocorrelation, tails, serial = numbers
    return AssumptionCheck(tails < level, serial < level, kurtosis, autocorrelation, tails, serial, n >= MIN_ROWS)
