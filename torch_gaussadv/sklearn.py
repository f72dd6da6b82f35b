"""A scikit-learn covariance estimator that takes advice. It needs the ``sklearn`` extra."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from . import paper
from .advice import own_variances
from .common.labels import Labels, column_labels, is_labelled
from .common.tensors import as_tensor, read_aligned
from .estimate import Estimate, Outcome, Violation
from .gaussians.covariance import Full
from .problems.arguments import GivenAdvice
from .problems.options import Options
from .problems.pipeline import run

try:
    from sklearn.covariance import EmpiricalCovariance
    from sklearn.utils.validation import validate_data
except ImportError as error:
    raise ImportError("torch_gaussadv.sklearn needs scikit-learn 1.6 or later: install the 'sklearn' extra") from error


_PILOT_ROWS = 100


class AdvisedCovariance(EmpiricalCovariance):
    """Mean and covariance from samples and advice, with the interface of ``sklearn.covariance``.

    Args:
        advice_mean: (d,). Without it the location is the empirical mean.
        advice_covariance: (d, d). Without it the advice is the diagonal of the samples' own covariance, so that the
            answer does not depend on the columns' units. Labelled advice is matched to a data frame by name.
        assume_centered: the mean is known to be zero; not together with ``advice_mean``.
        epsilon, delta, method: as for ``TestAndOptimize``.

    Attributes:
        location_, covariance_, precision_: the estimate.
        tv_bound_, advice_tv_bound_, outcome_, violation_: as in ``Estimate``.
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
        if self.assume_centered and self.advice_mean is not None:
            raise ValueError("assume_centered=True fixes the mean at zero, so advice_mean must be None")
        rows = as_tensor(validate_data(self, _unmasked(X), dtype=np.float64), "X")
        estimate = self._estimate(rows, column_labels(X))
        self.location_ = estimate.mean.numpy().copy()
        self.covariance_ = estimate.covariance.numpy().copy()
        self.precision_ = self._invert() if self.store_precision else None
        self.tv_bound_ = float(estimate.tv_bound)
        self.advice_tv_bound_ = float(estimate.advice_tv_bound)
        self.outcome_ = Outcome(int(estimate.outcome))
        self.violation_ = Violation(int(estimate.violation))
        return self

    def _estimate(self, rows: Tensor, columns: Labels | None) -> Estimate:
        options = Options(
            "covariance" if self.advice_mean is None else "joint",
            epsilon=self.epsilon,
            delta=self.delta,
            method=self.method,
            assume_centered=self.assume_centered,
            independent_advice=self.advice_covariance is not None,
        )
        covariance = self.advice_covariance
        if covariance is None:
            # The paper's proofs need advice that has not seen the rows, so it gets a few of its own.
            seen = rows[:_PILOT_ROWS] if self.method == "paper" else rows
            rows = rows[_PILOT_ROWS:] if self.method == "paper" else rows
            covariance = own_variances(seen, self.assume_centered).diag_embed()
        parts = {
            "covariance": read_aligned(covariance, "advice_covariance", columns or column_labels(self.advice_mean), 2)
        }
        if self.advice_mean is not None:
            parts["mean"] = read_aligned(self.advice_mean, "advice_mean", columns)
        if self.method == "paper":
            return paper.run_on_samples(options, paper.Settings(), rows, GivenAdvice(parts))
        return run(options, rows, GivenAdvice(parts))

    def _invert(self) -> np.ndarray:
        # The base class takes a pseudo-inverse, which drops the columns whose unit is small.
        return Full(torch.from_numpy(self.covariance_)).precision.numpy()

    def get_precision(self) -> np.ndarray:
        """The inverse of ``covariance_``."""
        return self._invert() if self.precision_ is None else self.precision_

    def mahalanobis(self, X: Any) -> np.ndarray:
        """The squared Mahalanobis distance of each row."""
        return super().mahalanobis(self._aligned(X))

    def score(self, X_test: Any, y: Any = None) -> float:
        """The mean log-likelihood of the rows."""
        return super().score(self._aligned(X_test), y)

    def _aligned(self, X: Any) -> Any:
        """A frame with the fitted columns in another order is put in theirs."""
        names = list(getattr(self, "feature_names_in_", ()))
        return X[names] if is_labelled(X) and X.ndim == 2 and set(X.columns) == set(names) else _unmasked(X)


def _unmasked(X: Any) -> Any:
    """scikit-learn would read what lies under a mask."""
    rows = X if isinstance(X, list | tuple) else [X]
    return as_tensor(X, "X").numpy() if any(map(np.ma.isMaskedArray, rows)) else X
