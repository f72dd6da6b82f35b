"""Read the models of a study on a table."""

import dataclasses

from torch_gaussadv.data.groups import Groups
from torch_gaussadv.tables.samples import Needs, SampleTable
from torch_gaussadv.tables.table import abbreviate, match_name

from ..evaluation.sources import GroupAdvice, from_model
from ..fitting.model import Model


def read_model_source(name: str, model: Model, samples: SampleTable, groups: Groups) -> GroupAdvice:
    """The model's features come from the table's columns of those names."""
    if len(samples.columns) != len(model.columns):
        raise ValueError(f"the model {name!r} is for the columns {abbreviate(model.columns)}, and must get them all")
    order = [match_name(column, model.columns, f"the model {name!r}") for column in samples.columns]
    categories = model.encoder.categories
    if lacking := [feature for feature in categories if not samples.table.has(feature)]:
        raise ValueError(f"the model {name!r} needs the feature(s) {abbreviate(lacking)}, which the table lacks")
    frame = samples.features(Needs.of(categories))
    groups = dataclasses.replace(groups, columns=tuple(model.columns[i] for i in order))
    return from_model(name, groups, model, model.encoder.encode(frame))
