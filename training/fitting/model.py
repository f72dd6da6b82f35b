"""A trained predictor together with what it needs to read a user's table, and its file."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torch_gaussadv.advice import Advice, TrustedAdvice
from torch_gaussadv.common.checks import require_finite
from torch_gaussadv.common.files import StrPath, load_tensors, reading, save_tensors
from torch_gaussadv.data.groups import Groups
from torch_gaussadv.data.scales import Scales
from torch_gaussadv.effects.fitting.run import LEAST_UNITS, examine_learned
from torch_gaussadv.predictors import Ensemble, predict
from torch_gaussadv.predictors.description import describe, restore
from torch_gaussadv.predictors.on_scales import OnScales
from torch_gaussadv.predictors.shared import SharedPredictor
from torch_gaussadv.tables import FeatureEncoder, ReadOptions, read_table
from torch_gaussadv.tables.grouping import as_groups
from torch_gaussadv.tables.samples import Needs, Roles, data_columns, read_samples
from torch_gaussadv.tables.scale_choice import AUTO, choose_scales
from torch_gaussadv.tables.screening import without_outliers, without_wild_cells
from torch_gaussadv.tables.seen_rows import SeenRows
from torch_gaussadv.tables.table import abbreviate, as_names

from .defaults import Training
from .refining import refined

_EFFORT = 1.0


def _by_column(features: Any, columns: list[str]) -> Tensor:
    """(d, q), from a mapping or a frame that names the ``columns``."""
    if not isinstance(features, Mapping | pd.DataFrame):
        raise TypeError(f"column_features must be a mapping or a frame by column name, not {type(features).__name__}")
    pairs = list(features.iterrows() if isinstance(features, pd.DataFrame) else features.items())
    named = {str(name).strip(): values for name, values in pairs}
    if len(named) < len(pairs):
        raise ValueError("column_features name a column twice")
    if lacking := [name for name in columns if name not in named]:
        raise ValueError(
            f"column_features lack {abbreviate(lacking)}; a frame must have the columns' names as its index"
        )
    try:
        numbers = np.stack([np.asarray(named[name], dtype=float).ravel() for name in columns])
    except (TypeError, ValueError):
        raise ValueError("column_features must be numbers, and equally many for each column") from None
    described = torch.from_numpy(numbers)
    require_finite(described, "column_features")
    return described


@dataclass(frozen=True, eq=False)
class Model:
    """A built-in ``predictor``, the names of the data ``columns``, and the ``encoder`` of its features."""

    predictor: nn.Module
    columns: list[str]
    encoder: FeatureEncoder
    report: dict[str, Any] = field(default_factory=dict)
    # The rows that it was trained on, where they are known.
    seen: SeenRows | None = None
    # Those of its columns. If any has a map, the predictor is an `OnScales`.
    scales: Scales | None = None

    @staticmethod
    def fit(
        table: Any,
        by: Any,
        features: Any = None,
        *,
        columns: Any = None,
        column_features: Any = None,
        exclude: Any = None,
        categorical: Any = None,
        unit: str | None = None,
        weights: str | None = None,
        robust: bool = False,
        scales: Any = AUTO,
        options: ReadOptions | None = None,
        **training: Any,
    ) -> "Model":
        """Learn advice from the groups of a table, to use on later ones. The arguments are ``estimate_groups``'s.

        Without ``features`` it advises what the groups have in common. ``training`` are the fields of ``Training``.
        Every row of some weight counts once, and groups of one row are left out.

        ``column_features`` describe each data column by numbers, such as an embedding of its name: a mapping from the
        names, or a frame with those as its index. A ``SharedPredictor`` then refines the advice, if held-out units
        confirm it.

        What it assumed about the table is in ``report["notes"]``. A model with a scikit-learn regressor as its
        ``predictor`` can be pickled, but not saved as a model file.
        """
        settings = Training(**training)
        options = options or ReadOptions(keep_missing=True)
        roles = Roles(as_names(by), as_names(columns), as_names(exclude), weights, unit, options.drop_missing)
        read = read_table(table, options)
        needs = Needs.among(read, as_names(features), as_names(categorical))
        named = [*needs.numeric, *needs.categorical]
        samples = read_samples(read, data_columns(read, roles, named), roles, needs)
        samples.warn_of_failures("nothing is learned from")
        grouped = as_groups(samples, named, needs, unit)
        if grouped.groups.repeated_units < 2:
            raise ValueError(
                "a model needs at least 2 independent units (groups) of 2 rows or more, and there are "
                f"{grouped.groups.repeated_units}"
            )
        groups = grouped.groups.select(grouped.groups.sizes > 1)
        described = None if column_features is None else _by_column(column_features, samples.columns)
        model = Model.of_groups(groups, grouped.encoder, settings, scales, robust, described)
        if described is not None and not isinstance(model.on_scales.predictor, SharedPredictor):
            read.note("column_features are not used, as held-out units confirm no gain from them")
        return replace(model, report={"train_groups": len(groups), "notes": list(dict.fromkeys(read.notes))})

    @staticmethod
    def of_groups(
        groups: Groups,
        encoder: FeatureEncoder,
        training: Training,
        scales: Any = AUTO,
        robust: bool = False,
        column_features: Tensor | None = None,
    ) -> "Model":
        """``fit`` for ``groups`` with named columns, whose features the ``encoder`` gave."""
        # Lightning takes seconds to load, and using a model does not need it.
        from .cross_fitting import train_ensemble

        columns = list(groups.columns or ())
        seen, groups = SeenRows.of(groups.rows.numpy(), columns), without_wild_cells(groups)
        chosen = choose_scales(groups.rows, groups.owner, columns, scales)
        mapped = replace(groups, rows=chosen.apply(groups.rows))
        mapped = without_outliers(mapped) if robust else mapped
        can_calibrate = groups.repeated_units >= LEAST_UNITS
        fitted = train_ensemble(mapped, with_uncertainty=not can_calibrate, **training.arguments(mapped))
        inner: Ensemble | SharedPredictor = fitted.predictor
        held_out = fitted.held_out
        if can_calibrate and column_features is not None:
            inner, held_out = refined(mapped, inner, held_out, column_features, training.seed) or (inner, held_out)
        outer = OnScales(inner, chosen)
        if can_calibrate:
            examine = functools.partial(
                examine_learned, seed=training.seed, effort=_EFFORT, progress=training.progress, device=fitted.device
            )
            inner.calibration = examine(mapped, held_out, correct=fitted.needs_correction).calibration()
            if chosen.mapped.any():
                own = replace(groups, rows=groups.rows.masked_fill(mapped.rows.isnan(), torch.nan))
                advice = outer.in_own_units(inner.calibration.of_prediction(held_out))
                outer.calibration = examine(own, advice).calibration()
        predictor = outer if chosen.mapped.any() else inner
        return Model(predictor.eval(), columns, encoder, {}, seen, chosen)

    @property
    def on_scales(self) -> "Model":
        """The model whose advice is for rows on its scales."""
        return replace(self, predictor=self.predictor.inner) if isinstance(self.predictor, OnScales) else self

    @torch.no_grad()
    def advise(self, features: Mapping[str, object] | pd.DataFrame | None = None) -> Advice:
        """The advice for one group from its features by name, or for many from a frame.

        It is in the table's own units, and names its columns.
        """
        advice = predict(self.predictor, self.encoder.encode({} if features is None else features))
        carried = getattr(advice, "trust", None), getattr(advice, "errors", None)
        return TrustedAdvice(*advice, *carried, tuple(self.columns), getattr(advice, "uncertainty", None))

    def save(self, path: StrPath) -> None:
        """Write atomically, as safetensors with a versioned JSON header."""
        header: dict[str, Any] = {"predictor": describe(self.predictor), "columns": self.columns, "report": self.report}
        header["seen"] = None if self.seen is None else self.seen.to_json()
        header["scales"] = None if self.scales is None else self.scales.to_json()
        save_tensors(path, "model", {**header, "features": self.encoder.categories}, self.predictor.state_dict())

    @staticmethod
    def load(path: StrPath) -> "Model":
        """Read a model file. No code in it is run."""
        header, tensors = load_tensors(path, "model")
        with reading(path, "model"):
            predictor = restore(header["predictor"], tensors)
            seen = SeenRows.from_json(header["seen"]) if header.get("seen") else None
            encoder = FeatureEncoder(header["features"])
            scales = Scales.from_json(header["scales"], len(header["columns"])) if header.get("scales") else None
            return Model(predictor.eval(), header["columns"], encoder, header["report"], seen, scales)
