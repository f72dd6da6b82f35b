"""A trained predictor together with what it needs to read a user's table, and its file."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import torch
from torch import nn

from torch_gaussadv.advice import Advice, TrustedAdvice
from torch_gaussadv.common.files import StrPath, load_tensors, reading, save_tensors
from torch_gaussadv.predictors import predict
from torch_gaussadv.predictors.description import describe, restore

from ..tables import FeatureEncoder
from ..tables.seen_rows import SeenRows


@dataclass(frozen=True, eq=False)
class Model:
    """A built-in ``predictor``, the names of the data ``columns``, and the ``encoder`` of its features."""

    predictor: nn.Module
    columns: list[str]
    encoder: FeatureEncoder
    report: dict[str, Any] = field(default_factory=dict)
    # The rows that it was trained on, where they are known.
    seen: SeenRows | None = None

    @torch.no_grad()
    def advise(self, features: Mapping[str, object] | pd.DataFrame) -> Advice:
        """The advice for one group from its features by name, or for many from a frame. It names its columns."""
        advice = predict(self.predictor, self.encoder.encode(features))
        carried = getattr(advice, "trust", None), getattr(advice, "errors", None)
        return TrustedAdvice(*advice, *carried, tuple(self.columns))

    def save(self, path: StrPath) -> None:
        """Write atomically, as safetensors with a versioned JSON header."""
        header: dict[str, Any] = {"predictor": describe(self.predictor), "columns": self.columns, "report": self.report}
        header["seen"] = None if self.seen is None else self.seen.to_json()
        save_tensors(path, "model", {**header, "features": self.encoder.categories}, self.predictor.state_dict())

    @staticmethod
    def load(path: StrPath) -> "Model":
        """Read a model file. No code in it is run."""
        header, tensors = load_tensors(path, "model")
        with reading(path, "model"):
            predictor = restore(header["predictor"], tensors)
            seen = SeenRows.from_json(header["seen"]) if header.get("seen") else None
            encoder = FeatureEncoder(header["features"])
            return Model(predictor.eval(), header["columns"], encoder, header["report"], seen)
