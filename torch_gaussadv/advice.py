"""What a predictor hands to the estimators."""

from typing import NamedTuple, Self

from torch import Tensor

from .gaussians.gaussian import Gaussian


class Advice(NamedTuple):
    """A predicted Gaussian: ``mean`` of shape (..., d) and ``covariance`` of shape (..., d, d).

    Advice about the mean alone leaves ``covariance`` out.
    """

    mean: Tensor
    covariance: Tensor | None = None


class Trust(NamedTuple):
    """How far advice should be trusted, as a prior over the candidates. Each entry is a number or of shape (...).

    It moves the estimate only: the bounds hold whatever it says.

    Attributes:
        mean: the number of samples that the advised mean is thought to be worth.
        covariance: the same for the advised covariance, whose overall scale the samples may still change.
        evidence: the weight of the samples against this prior. 1 suits Gaussian rows; heavy tails want less.
    """

    mean: Tensor | float
    covariance: Tensor | float
    evidence: Tensor | float = 1.0


class TrustedAdvice(Advice):
    """``Advice`` that carries a ``Trust``. It still unpacks as the pair (mean, covariance)."""

    trust: Trust | None = None

    def __new__(cls, mean: Tensor, covariance: Tensor | None = None, trust: Trust | None = None) -> Self:
        advice = super().__new__(cls, mean, covariance)
        advice.trust = trust
        return advice


def advised_matrix(advice: Advice) -> Tensor:
    """The advised covariance as (..., d, d), whatever its form."""
    return Gaussian.of(advice).covariance.dense()
