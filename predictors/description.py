"""The built-in predictors as plain data, so that a file can hold one without holding code."""

from typing import Any

from torch import nn

from .ensemble import Ensemble
from .networks import Predictor, build_predictor


def describe(predictor: nn.Module) -> dict[str, Any]:
    """The architecture and sizes of a built-in predictor, without its weights."""
    if isinstance(predictor, Ensemble):
        return {"members": [describe(member) for member in predictor.members], "pooled": describe(predictor.pooled)}
    if not isinstance(predictor, Predictor) or type(predictor).__module__ != Predictor.__module__:
        raise ValueError(
            f"a model file holds no code, so it cannot hold a {type(predictor).__name__}; save its state_dict"
        )
    return {"architecture": predictor.architecture, **predictor.config}


def build(description: dict[str, Any]) -> nn.Module:
    """An untrained predictor from what ``describe`` returned."""
    if "members" in description:
        return Ensemble([build(member) for member in description["members"]], build(description["pooled"]))
    return build_predictor(**description)
