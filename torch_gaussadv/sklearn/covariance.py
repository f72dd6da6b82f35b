"""A scikit-learn covariance estimator that takes advice."""

import copy
import warnings
from typing import Any, Self

import numpy as np
import torch
from sklearn.covariance import EmpiricalCovariance
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from .. import paper
from ..advice import TrustedAdvice
from ..common.codes import Outcome, Violation
from ..common.labels import Labels, column_labels, row_labels
from ..common.tensors import as_tensor, read_aligned
from ..errors import GaussAdvWarning
from ..estimate import Estimate
from ..gaussians.covariance import Full
from ..gaussians.new_rows import NewRows
from ..problems.arguments import read_advice
from ..problems.no_advice import own_variances
from ..problems.options import Options
from ..problems.pipeline import run
from .frames import in_order, unmasked

_PILOT_ROWS = 100
_LEAST_ROWS_TO_SCORE = 3


class AdvisedCovariance(EmpiricalCovariance):
    """Mean and covariance from samples and advice, with the interface of ``sklearn.covariance``.

    It passes scikit-learn's estimator checks, those of column names with ``strict_names``, and can be the
    ``covariance_estimator`` of ``LinearDiscriminantAnalysis``. Without an advised covariance, ``tv_bound_`` goes
    through the empirical estimate alone, and only nearly constant columns depend on the others' units.

    Args:
        advice_mean: (d,). Without it the location is the empirical mean.
        advice_covariance: (d, d). Without it the advice is the diagonal of the samples' own covariance, so that the
            answer does not depend on the columns' units. Labelled advice is matched to a data frame by name.
        assume_centered: the mean is known to be zero; not together with ``advice_mean``.
        epsilon, delta, method, allow_missing, robust: as for ``TestAndOptimize``.
        advice: both parts as one ``Advice``, in place of the first two. Calibrated advice must come this way.
        strict_names: refuse a frame whose columns are not the fitted ones in their order, as scikit-learn's own
            estimators do. By default they are matched by name.

    Attributes:
        location_, covariance_, precision_: the estimate.
        estimate_: the whole ``Estimate``, on which ``interval``, ``p_value``, ``score_samples`` and ``fill`` rest.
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
        allow_missing: bool = False,
        robust: bool = False,
        advice: Any = None,
        strict_names: bool = False,
    ) -> None:
        super().__init__(store_precision=store_precision, assume_centered=assume_centered)
        self.advice_mean = advice_mean
        self.advice_covariance = advice_covariance
        self.epsilon = epsilon
        self.delta = delta
        self.method = method
        self.allow_missing = allow_missing
        self.robust = robust
        self.advice = advice
        self.strict_names = strict_names

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases lacked some of these.
        super().__setstate__({"allow_missing": False, "robust": False, "advice": None, "strict_names": False} | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.allow_missing
        return tags

    def __sklearn_clone__(self) -> Self:
        # scikit-learn would rebuild the advice as a plain tuple.
        without_advice = copy.copy(self)
        without_advice.advice = None
        clone = EmpiricalCovariance.__sklearn_clone__(without_advice)
        clone.advice = copy.deepcopy(self.advice)
        return clone

    @torch.no_grad()
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit on rows ``X`` of shape (n, d), each of which counts as ``sample_weight`` rows. ``y`` is ignored."""
        if self.assume_centered and self.advice_mean is not None:
            raise ValueError("assume_centered=True fixes the mean at zero, so advice_mean must be None")
        if self.advice is not None and not (self.advice_mean is None and self.advice_covariance is None):
            raise ValueError("give either advice, or advice_mean and advice_covariance")
        rows = as_tensor(validate_data(self, unmasked(X), dtype=np.float64, ensure_all_finite=False), "X")
        weights = None
        if sample_weight is not None:
            weights = read_aligned(sample_weight, "sample_weight", row_labels(X)).double()
            weights = weights if weights.ndim else weights.expand(len(rows))
            if weights.shape != rows.shape[:1] or not weights.any():
                raise ValueError(f"sample_weight must hold {len(rows)} weights that are not all zero")
        self.estimate_ = estimate = self._estimate(rows, weights, column_labels(X))
        self.location_ = estimate.mean.numpy().copy()
        self.covariance_ = estimate.covariance.numpy().copy()
        self.precision_ = self._invert() if self.store_precision else None
        self.tv_bound_ = float(estimate.tv_bound)
        self.advice_tv_bound_ = float(estimate.advice_tv_bound)
        self.outcome_ = Outcome(int(estimate.outcome))
        self.violation_ = Violation(int(estimate.violation))
        return self

    def _estimate(self, rows: Tensor, weights: Tensor | None, columns: Labels | None) -> Estimate:
        mean, covariance = (self.advice_mean, self.advice_covariance) if self.advice is None else self.advice
        options = Options(
            "covariance" if mean is None or self.assume_centered else "joint",
            epsilon=self.epsilon,
            delta=self.delta,
            method=self.method,
            assume_centered=self.assume_centered,
            allow_missing=self.allow_missing,
            robust=self.robust,
            independent_advice=covariance is not None,
        )
        is_paper = self.method == "paper"
        if is_paper and weights is not None:
            raise ValueError("method='paper' takes no sample_weight")
        if covariance is None:
            # The paper's proofs need advice that has not seen the rows, so it gets a few of its own.
            seen = rows[:_PILOT_ROWS] if is_paper else rows
            rows = rows[_PILOT_ROWS:] if is_paper else rows
            covariance = own_variances(seen, weights, options).diag_embed()
        advice = TrustedAdvice(mean, covariance) if self.advice is None else self.advice._replace(covariance=covariance)
        given = read_advice(options.kind, advice).aligned(columns)
        if is_paper:
            return paper.run_on_samples(options, paper.Settings(), rows, given)
        return run(options, rows, given, weights=weights)

    def interval(self, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper limit for each column's mean."""
        low, high = self._fitted().interval(level)
        return low.numpy(), high.numpy()

    def p_value(self, X: Any) -> np.ndarray:
        """For each row, the share of rows that would look as unusual."""
        return self._for_scoring().p_value(self._checked(X)).numpy()

    def score_samples(self, X: Any) -> np.ndarray:
        """The log-density of each row, or of its observed cells."""
        return self._for_scoring().log_prob(self._checked(X)).numpy()

    def fill(self, X: Any) -> np.ndarray:
        """The rows with each NaN replaced by its conditional mean."""
        return self._fitted().fill(self._checked(X)).numpy()

    def _fitted(self) -> Estimate:
        check_is_fitted(self, "estimate_")
        return self.estimate_

    def _for_scoring(self) -> Estimate:
        estimate = self._fitted()
        advised = self.advice_covariance if self.advice is None else self.advice.covariance
        if advised is None and estimate.n_samples < _LEAST_ROWS_TO_SCORE:
            warnings.warn(
                f"under {_LEAST_ROWS_TO_SCORE} rows cannot show how the columns vary, so ordinary rows may look "
                "unusual. Give advice_covariance, or calibrated advice",
                GaussAdvWarning,
                stacklevel=3,
            )
        return estimate

    def _invert(self) -> np.ndarray:
        # The base class takes a pseudo-inverse, which drops the columns whose unit is small.
        return Full(torch.from_numpy(self.covariance_)).precision.numpy()

    def get_precision(self) -> np.ndarray:
        """The inverse of ``covariance_``."""
        return self._invert() if self.precision_ is None else self.precision_

    def mahalanobis(self, X: Any) -> np.ndarray:
        """The squared Mahalanobis distance of each row."""
        if self.allow_missing:
            return NewRows.read(self._checked(X), self._fitted().gaussian, self.estimate_.columns).distances.numpy()
        return super().mahalanobis(self._aligned(X))

    def score(self, X_test: Any, y: Any = None) -> float:
        """The mean log-likelihood of the rows."""
        if self.allow_missing:
            return float(self.score_samples(X_test).mean())
        return super().score(self._aligned(X_test), y)

    def _checked(self, X: Any) -> Any:
        """With scikit-learn's own errors."""
        check_is_fitted(self)
        if self.strict_names and column_labels(X) is not None:
            validate_data(self, X, reset=False, skip_check_array=True)
        shape: tuple[int, ...] = getattr(X, "shape", ())
        if len(shape) == 2 and shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {shape[1]} features, but {type(self).__name__} is expecting {self.n_features_in_} features "
                "as input"
            )
        return X

    def _aligned(self, X: Any) -> Any:
        self._checked(X)
        fitted = self.estimate_.columns if hasattr(self, "estimate_") else tuple(getattr(self, "feature_names_in_", ()))
        return in_order(X, fitted)
