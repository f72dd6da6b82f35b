"""Read the advice files and the models of a study on a table."""

import dataclasses

from torch_gaussadv.advice import Advice

from ..evaluation.sources import GroupAdvice, from_model
from ..fitting.model import Model
from ..tables import ReadOptions, read_table
from ..tables.grouping import group_features
from ..tables.matching import predicted_means
from ..tables.samples import Needs, SampleTable, with_shared_features
from ..tables.table import abbreviate, match_name
from ..tasks.groups import Groups


def read_advice_file(path: str, samples: SampleTable) -> GroupAdvice:
    """A row for each group, with its predicted mean. Groups and columns are matched by name."""
    mean = predicted_means(read_table(path, ReadOptions(keep_missing=True)), samples)
    usable = ~mean.isnan().any(-1)
    return GroupAdvice(Advice(mean.where(usable[:, None], 0)), usable, reason="lacks advice for")


def read_model_source(name: str, model: Model, samples: SampleTable, groups: Groups) -> GroupAdvice:
    """The model's features come from the table's columns of those names."""
    if len(samples.columns) != len(model.columns):
        raise ValueError(f"the model {name!r} is for the columns {abbreviate(model.columns)}, and must get them all")
    order = [match_name(column, model.columns, f"the model {name!r}") for column in samples.columns]
    kinds = model.encoder.categories
    if lacking := [feature for feature in kinds if not samples.table.has(feature)]:
        raise ValueError(f"the model {name!r} needs the feature(s) {abbreviate(lacking)}, which the table lacks")
    table = with_shared_features(samples.table, samples.owner, list(kinds))
    frame = group_features(table, samples.owner, *Needs.of(kinds))
    groups = dataclasses.replace(groups, columns=tuple(model.columns[i] for i in order))
    return from_model(name, groups, model, model.encoder.encode(frame))
