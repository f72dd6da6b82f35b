"""A trained predictor together with what it needs to read a user's table, and its file."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import torch
from torch import nn

from torch_gaussadv.advice import Advice
from torch_gaussadv.common.files import StrPath, load_tensors, reading, save_tensors
from torch_gaussadv.predictors import Ensemble, Predictor, build_predictor, predict

from ..tables import FeatureEncoder


def _describe(predictor: nn.Module) -> dict[str, Any]:
    if isinstance(predictor, Ensemble):
        return {"members": [_describe(member) for member in predictor.members], "pooled": _describe(predictor.pooled)}
    if not isinstance(predictor, Predictor) or type(predictor).__module__ != Predictor.__module__:
        raise ValueError(
            f"a model file holds no code, so it cannot hold a {type(predictor).__name__}; save its state_dict"
        )
    return {"architecture": predictor.architecture, **predictor.config}


def _build(description: dict[str, Any]) -> nn.Module:
    if "members" in description:
        return Ensemble([_build(member) for member in description["members"]], _build(description["pooled"]))
    return build_predictor(**description)


@dataclass(frozen=True, eq=False)
class Model:
    """A built-in ``predictor``, the names of the data ``columns``, and the ``encoder`` of its features."""

    predictor: nn.Module
    columns: list[str]
    encoder: FeatureEncoder
    report: dict[str, Any] = field(default_factory=dict)

    @torch.no_grad()
    def advise(self, features: Mapping[str, object] | pd.DataFrame) -> Advice:
        """The advice for one group from its features by name, or for many from a frame."""
        return predict(self.predictor, self.encoder.encode(features))

    def save(self, path: StrPath) -> None:
        """Write atomically, as safetensors with a versioned JSON header."""
        header = {"predictor": _describe(self.predictor), "columns": self.columns, "report": self.report}
        save_tensors(path, "model", {**header, "features": self.encoder.categories}, self.predictor.state_dict())

    @staticmethod
    def load(path: StrPath) -> "Model":
        """Read a model file. No code in it is run."""
        header, tensors = load_tensors(path, "model")
        with reading(path, "model"):
            # Nothing is allocated for the header's sizes until the tensors have been found to match them.
            with torch.device("meta"):
                predictor = _build(header["predictor"])
            predictor.load_state_dict(tensors, assign=True)
            return Model(predictor.eval(), header["columns"], FeatureEncoder(header["features"]), header["report"])
