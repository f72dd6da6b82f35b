"""The built-in predictors as plain data, so that a file can hold one without holding code."""

import json
import operator
from typing import Any

import torch
from torch import Tensor, nn

from torch_gaussadv.data.scales import Scales
from torch_gaussadv.effects.calibration import Calibration

from .ensemble import Ensemble
from .networks import ARCHITECTURES, Predictor, build_predictor
from .on_scales import OnScales
from .regressor import FittedRegressor
from .shared import SharedPredictor


def _calibration_shapes(calibration: Calibration | None) -> dict[str, Any]:
    if calibration is None:
        return {}
    return {"calibration": {name: list(x.shape) for name, x in calibration.state_dict().items()}}


def describe(predictor: nn.Module) -> dict[str, Any]:
    """The architecture and sizes of a built-in predictor, without its weights."""
    if isinstance(predictor, Ensemble):
        parts = {"members": list(map(describe, predictor.members)), "pooled": describe(predictor.pooled)}
        if predictor.regression is not None:
            parts["regression"] = describe(predictor.regression)
        return parts | _calibration_shapes(predictor.calibration)
    if isinstance(predictor, OnScales):
        parts = {"inner": describe(predictor.inner), "scales": predictor.scales.to_json()}
        return parts | _calibration_shapes(predictor.calibration)
    if isinstance(predictor, FittedRegressor):
        raise ValueError("a model file holds no code, so it cannot hold a scikit-learn regressor; pickle the model")
    if not isinstance(predictor, Predictor) or type(predictor) not in (*ARCHITECTURES.values(), SharedPredictor):
        raise ValueError(
            f"a model file holds no code, so it cannot hold a {type(predictor).__name__}; save its state_dict"
        )
    # Sizes may have come as NumPy integers, which neither JSON nor a weights-only load accepts.
    config = json.loads(json.dumps(predictor.config, default=operator.index))
    if isinstance(predictor, SharedPredictor):
        advice = describe(predictor.advice) if isinstance(predictor.advice, nn.Module) else predictor.advice
        config |= {"advice": advice} | _calibration_shapes(predictor.calibration)
    return {"architecture": predictor.architecture, **config}


def build(description: dict[str, Any]) -> nn.Module:
    """An untrained predictor from what ``describe`` returned."""
    # It takes on whatever calibration is loaded. With one buffer, it misses weights that have none.
    calibration = None if description.get("calibration") is None else Calibration({"structure/basis": torch.zeros(0)})
    if "inner" in description:
        return OnScales(build(description["inner"]), Scales.from_json(description["scales"]), calibration)
    if "members" in description:
        regression = build(description["regression"]) if "regression" in description else None
        return Ensemble(list(map(build, description["members"])), build(description["pooled"]), calibration, regression)
    if description["architecture"] == SharedPredictor.architecture:
        config = {name: description[name] for name in ("n_features", "dim", "covariance", "rank", "hidden", "seed")}
        advice, columns = description["advice"], torch.zeros(config["dim"], description["n_column_features"])
        advice = build(advice) if isinstance(advice, dict) else advice
        predictor = SharedPredictor(advice=advice, column_features=columns, **config)
        predictor.calibration = calibration
        return predictor
    return build_predictor(**description)


def restore(description: dict[str, Any], weights: dict[str, Tensor]) -> nn.Module:
    """The described predictor around ``weights``, which keep their dtype and device."""
    # Nothing is allocated for the described sizes until the tensors have been found to match them.
    with torch.device("meta"):
        predictor = build(description)
    predictor.load_state_dict(weights, assign=True)
    return predictor


def is_built_in(predictor: nn.Module) -> bool:
    """Whether its description gives back every layer, which fails for a subclass or after a layer was swapped."""
    try:
        description = describe(predictor)
    except ValueError:
        return False
    with torch.device("meta"):
        rebuilt = build(description)
    return _layout(rebuilt) == _layout(predictor)


def _layout(predictor: nn.Module) -> tuple[dict[str, type], dict[str, torch.Size]]:
    layers = {name: type(layer) for name, layer in predictor.named_modules()}
    shapes = {name: tensor.shape for name, tensor in predictor.state_dict().items()}
    return layers, shapes
