"""Networks from side features (..., p) to ``Advice``. Any module with that signature works in their place."""

from .calling import predict
from .ensemble import Ensemble
from .networks import ConstantPredictor, LinearPredictor, MLPPredictor, Predictor, build_predictor

__all__ = [
    "ConstantPredictor",
    "Ensemble",
    "LinearPredictor",
    "MLPPredictor",
    "Predictor",
    "build_predictor",
    "predict",
]
