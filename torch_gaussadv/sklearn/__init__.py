"""Estimators for scikit-learn that take advice. They need the ``sklearn`` extra."""

try:
    from sklearn.utils.validation import validate_data as _since_1_6  # noqa: F401
except ImportError as error:
    raise ImportError("torch_gaussadv.sklearn needs scikit-learn 1.6 or later: install the 'sklearn' extra") from error

from .classifier import AdvisedClassifier
from .covariance import AdvisedCovariance

__all__ = ["AdvisedClassifier", "AdvisedCovariance"]
