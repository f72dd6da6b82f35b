"""Networks from side features (..., p) to ``Advice``. Any module with that signature works in their place."""

from torch_gaussadv.common.aliases import forward
from torch_gaussadv.effects.calibration import Calibration

from .calling import predict
from .ensemble import Ensemble
from .networks import ConstantPredictor, LinearPredictor, MLPPredictor, Predictor, build_predictor
from .shared import SharedPredictor
from .wrapper import WithUncertainty

__getattr__ = forward(__name__)

__all__ = [
    "Calibration",
    "ConstantPredictor",
    "Ensemble",
    "LinearPredictor",
    "MLPPredictor",
    "Predictor",
    "SharedPredictor",
    "WithUncertainty",
    "build_predictor",
    "predict",
]
