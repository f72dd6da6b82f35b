"""``FewShotClassifier`` for scikit-learn."""

import re
import traceback
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from scipy import special
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from ..advice import TrustedAdvice
from ..classifying.module import FewShotClassifier
from ..common.checks import require_choice, require_finite
from ..common.labels import Labels, column_labels, is_labelled
from ..common.tensors import read_aligned
from ..errors import GaussAdvWarning
from ..problems.arguments import read_advice
from ..serving.scorers import ClassScorer
from .frames import in_order, unmasked

_USUAL_SIGNIFICANCE = 0.05

_RECODERS = ("sklearn.ensemble.", "sklearn.multiclass.", "sklearn.model_selection._validation._fit_and_predict")


class AdvisedClassifier(ClassifierMixin, BaseEstimator):
    """A classifier for few rows a class, with optional advice about each class's mean. See docs/classifying.md.

    It passes scikit-learn's estimator checks. Labels are text, whole numbers, booleans or dates.

    Args:
        advice: a mapping from labels to vectors (d,), or a data frame with a row for each label in its index. Any
            label may be absent, and one that ``y`` lacks becomes a class without rows. ``None`` says that a label has
            no advice. ``cross_val_predict``, voting, stacking and bagging recode ``y`` as 0, 1, …, so key it by those.
        calibration: what ``training.calibrate`` learned from earlier classes and the same source of advice.
        priors: how likely each class is beforehand: ``"equal"``, ``"counts"`` for in proportion to its rows plus
            one, or a mapping from every label to a weight.
        strict_names: refuse a frame whose columns are not in the fitted order, as scikit-learn's own estimators do.
            By default they are matched by name.

    Attributes:
        classes_: the sorted labels of ``y`` and of the advice.
        means_, priors_: (classes, d) and (classes,).
        model_: the torch ``Classes`` beneath.
    """

    def __init__(
        self, advice: Any = None, *, calibration: Any = None, priors: Any = "equal", strict_names: bool = False
    ) -> None:
        self.advice = advice
        self.calibration = calibration
        self.priors = priors
        self.strict_names = strict_names

    @torch.no_grad()
    def fit(self, X: Any, y: Any) -> Self:
        """Fit on rows ``X`` (n, d) with labels ``y`` (n,). With advice, there may be no rows: ``X`` is then (0, d)."""
        vectors, columns = _by_label(self.advice), column_labels(X)
        rows, y = validate_data(self, unmasked(X), y, dtype=np.float64, ensure_min_samples=0 if vectors else 1)
        y = _typed(y)
        # Twice, or scikit-learn warns of one row a class that it may be a regression.
        check_classification_targets(np.tile(y, 2))
        _check_not_recoded(np.unique(y), list(vectors))
        vectors = {label: vector for label, vector in vectors.items() if vector is not None}
        classes = _with_advised(np.unique(y), list(vectors))
        labels = np.searchsorted(classes, y) if len(y) else np.zeros(0, dtype=int)
        columns = columns or next(filter(None, map(column_labels, vectors.values())), None)
        advice = self._calibrated(_stacked(vectors, classes, rows.shape[1], columns), columns)
        priors = self._read_priors(classes, labels)
        self.model_ = replace(FewShotClassifier().fit(rows, labels, advice, n_classes=len(classes)), columns=columns)
        self.classes_, self.means_, self.priors_ = classes, self.model_.means.numpy(), priors
        self._shows_spread = advice is not None or len(labels) > len(classes)
        return self

    def _calibrated(self, means: Tensor | None, columns: Labels | None) -> Any:
        if self.calibration is None:
            return means
        if not hasattr(self.calibration, "errors"):
            raise TypeError(
                f"calibration must be what calibrate or Calibration.load returns, not {type(self.calibration).__name__}"
            )
        advice = self.calibration(None if means is None else TrustedAdvice(means, columns=columns))
        return read_advice("joint", advice).aligned(columns)

    def _read_priors(self, classes: np.ndarray, labels: np.ndarray) -> np.ndarray:
        if not hasattr(self.priors, "keys"):
            require_choice(str(self.priors), ("equal", "counts"), "priors, if not a mapping from labels to weights,")
            weights = 1.0 + np.bincount(labels, minlength=len(classes)) * (self.priors == "counts")
            return weights / weights.sum()
        if lacking := [label for label in classes.tolist() if label not in self.priors]:
            raise ValueError(f"priors has no weight for the class {lacking[0]!r}; meta-estimators recode y as 0, 1, …")
        weights = np.array([self.priors[label] for label in classes.tolist()], dtype=float)
        if not (np.isfinite(weights) & (weights > 0)).all():
            raise ValueError("every weight in priors must be a positive number")
        return weights / weights.sum()

    def _rows(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "model_")
        X = unmasked(X) if self.strict_names else in_order(X, self.model_.columns)
        return validate_data(self, X, dtype=np.float64, reset=False)

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of ``predict_proba``."""
        rows = self._rows(X)
        return special.log_softmax(self.model_.logits(rows).numpy() + np.log(self.priors_), axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """(m, classes): each class's probability, given that the row is in one of them."""
        return np.exp(self.predict_log_proba(X))

    def decision_function(self, X: Any) -> np.ndarray:
        """The log-probabilities; with two classes, the log-odds (m,) of the second."""
        logs = self.predict_log_proba(X)
        return logs[:, 1] - logs[:, 0] if len(self.classes_) == 2 else logs

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest label of each row."""
        best = self.predict_log_proba(X).argmax(1)
        return self.classes_[best]

    def p_value(self, X: Any) -> np.ndarray:
        """For each row, the share of these classes' rows that look as strange. Small means "none of these".

        From n rows in all it is at least 1 / (n + 1), with a calibration too.
        """
        rows = self._rows(X)
        p_values = self.model_.p_value(rows).numpy()
        least = 1 / (1 + int(self.model_.held_out.isfinite().sum()))
        if not self._shows_spread:
            message = "one row a class and no advice cannot show how rows vary, so known rows may look strange too"
            warnings.warn(message, GaussAdvWarning, stacklevel=2)
        elif least > _USUAL_SIGNIFICANCE and np.isclose(p_values, least).any():
            message = f"there are too few rows for a p-value below {least:.2g}, which the strangest rows get"
            warnings.warn(message, GaussAdvWarning, stacklevel=2)
        return p_values

    def class_scorer(self) -> ClassScorer:
        """A torch module to export, whose logits are ``predict_log_proba``'s, in the order of ``classes_``."""
        check_is_fitted(self, "model_")
        return ClassScorer(self.model_, priors=self.priors_)


def _by_label(advice: Any) -> Mapping[Any, Any]:
    if advice is None or isinstance(advice, Mapping):
        return advice or {}
    if not is_labelled(advice):
        raise TypeError(
            f"advice must map labels to vectors, or be a data frame with them as its index, not {type(advice).__name__}"
        )
    if not advice.index.is_unique:
        raise ValueError(f"the advice has the label {advice.index[advice.index.duplicated()][0]!r} more than once")
    return {label: advice.iloc[i] for i, label in enumerate(advice.index)}


def _typed(y: np.ndarray) -> np.ndarray:
    """scikit-learn takes objects only if they are all text."""
    if y.dtype != object:
        return y
    texts = sum(isinstance(label, str) for label in y)
    if 0 < texts < len(y):
        raise ValueError("y mixes text with other labels; convert all of them to one type")
    return y if texts else np.array(y.tolist())


def _spelling(label: Any) -> str:
    """Names often lose their underscores on the way to being embedded."""
    return re.sub(r"(?<=\w)[\s_-]+(?=\w)", " ", str(label).strip().casefold())


def _check_not_recoded(seen: np.ndarray, advised: list[Any]) -> None:
    """Meta-estimators turn the labels into 0, 1, … without a word, and the advice then names other classes."""
    labels = set(seen.tolist())
    further, unadvised = [label for label in advised if label not in labels], labels.difference(advised)
    are_codes = seen.dtype.kind in "iu" and labels <= set(range(max(len(labels), len(advised))))
    if not (are_codes and further and unadvised):
        return
    message = (
        f"y has the label {min(unadvised)} without advice, and the advice has {further[0]!r}, which y lacks. If "
        "cross_val_predict, VotingClassifier or the like has recoded y as 0, 1, …, recode it beforehand with a "
        "LabelEncoder, and key the advice by those codes. If not, give None as the advice of each label that has none"
    )
    # The same labels are a sound call of one's own, and only the callers tell the two apart.
    callers = (f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}" for frame, _ in traceback.walk_stack(None))
    if any(caller.startswith(_RECODERS) for caller in callers):
        raise ValueError(message)
    warnings.warn(message, GaussAdvWarning, stacklevel=3)


def _with_advised(seen: np.ndarray, advised: list[Any]) -> np.ndarray:
    """All labels, sorted."""
    known = set(seen.tolist())
    further = [label for label in advised if label not in known]
    if not further:
        return seen
    unadvised = {_spelling(label): label for label in known.difference(advised)}
    if twins := [label for label in further if _spelling(label) in unadvised]:
        raise ValueError(f"the advice has the label {twins[0]!r} where y has {unadvised[_spelling(twins[0])]!r}")
    try:
        return np.array(sorted([*known, *further]))
    except TypeError:
        raise ValueError(f"the advice's label {further[0]!r} is of another type than the other labels") from None


def _stacked(vectors: Mapping[Any, Any], classes: np.ndarray, dim: int, columns: Labels | None) -> Tensor | None:
    """A row for each class, of NaN where it has no advice."""
    if not vectors:
        return None
    means = torch.full((len(classes), dim), torch.nan, dtype=torch.float64, device="cpu")
    places = {label: i for i, label in enumerate(classes.tolist())}
    for label, given in vectors.items():
        name = f"the advice for {label!r}"
        vector = read_aligned(given, name, columns)
        if vector.shape != (dim,):
            raise ValueError(f"{name} must have a number for each of the {dim} columns, not {tuple(vector.shape)}")
        require_finite(vector, name, ". Leave a label without advice out")
        means[places[label]] = vector
    return means
