"""A scikit-learn covariance estimator that takes advice. It needs the ``sklearn`` extra."""

from typing import Any, Self

import numpy as np
import torch

from .advice import Advice
from .estimate import Outcome
from .modules import TestAndOptimize, TestAndOptimizeCovariance

try:
    from sklearn.covariance import EmpiricalCovariance
    from sklearn.utils.validation import validate_data
except ImportError as error:
    raise ImportError("torch_gaussadv.sklearn needs scikit-learn 1.6 or later: install the 'sklearn' extra") from error


class AdvisedCovariance(EmpiricalCovariance):
    """Mean and covariance from samples and advice, with the interface of ``sklearn.covariance``.

    Args:
        advice_mean: (d,). Without it the location is the empirical mean.
        advice_covariance: (d, d). Without it the advice is the identity.
        assume_centered: the mean is known to be zero; not together with ``advice_mean``.
        epsilon, delta, method: as for ``TestAndOptimize``.

    Attributes:
        location_, covariance_, precision_: the estimate.
        tv_bound_, advice_tv_bound_, outcome_: as in ``Estimate``.
    """

    def __init__(
        self,
        *,
        advice_mean: Any = None,
        advice_covariance: Any = None,
        epsilon: float = 0.1,
        delta: float = 0.05,
        method: str = "blend",
        store_precision: bool = True,
        assume_centered: bool = False,
    ) -> None:
        super().__init__(store_precision=store_precision, assume_centered=assume_centered)
        self.advice_mean = advice_mean
        self.advice_covariance = advice_covariance
        self.epsilon = epsilon
        self.delta = delta
        self.method = method

    @torch.no_grad()
    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit on rows ``X`` of shape (n, d). ``y`` is ignored."""
        rows = validate_data(self, X, dtype=np.float64)
        covariance: Any = np.eye(rows.shape[1]) if self.advice_covariance is None else self.advice_covariance
        options: dict[str, Any] = {"epsilon": self.epsilon, "delta": self.delta, "method": self.method}
        if self.advice_mean is None:
            estimate = TestAndOptimizeCovariance(assume_centered=self.assume_centered, **options)(rows, covariance)
        elif self.assume_centered:
            raise ValueError("assume_centered=True fixes the mean at zero, so advice_mean must be None")
        else:
            estimate = TestAndOptimize(**options)(rows, Advice(self.advice_mean, covariance))
        self.location_, self.covariance_ = estimate.mean.numpy().copy(), estimate.covariance.numpy().copy()
        # The base class takes a pseudo-inverse, which drops the columns whose unit is small.
        precision = torch.cholesky_inverse(torch.linalg.cholesky(estimate.covariance))
        self.precision_ = precision.numpy() if self.store_precision else None
        self.tv_bound_, self.advice_tv_bound_ = float(estimate.tv_bound), float(estimate.advice_tv_bound)
        self.outcome_ = Outcome(int(estimate.outcome))
        return self
