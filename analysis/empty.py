"""Groups that have no rows, and get their means from the design and the advice alone."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from pandas.api.extensions import ExtensionArray

from torch_gaussadv.tables import ReadOptions, Table, read_table
from torch_gaussadv.tables.labels import LabelIndex
from torch_gaussadv.tables.samples import Roles, SampleTable, find_groups
from torch_gaussadv.tables.table import abbreviate

from .across import LEAST_GROUPS
from .advised import Advised, Empty
from .records import labels_of


def read_wanted(groups: Any, table: Table, roles: Roles) -> SampleTable | None:
    """The groups that ``estimate_groups`` was asked for, if any. Their keys are spelled as in the ``table``."""
    by = table.spelled(roles.by)
    if not by:
        raise ValueError("groups are named by the columns in --by, and there are none")
    if isinstance(groups, pd.MultiIndex):
        groups = groups.to_frame(index=False) if all(groups.names) else list(groups)
    if isinstance(groups, list | tuple | set | range | np.ndarray | pd.Index | pd.Series | ExtensionArray):
        labels = [list(x) if isinstance(x, list | tuple | np.ndarray) else [x] for x in groups]
        if not labels:
            return None
        if any(len(x) != len(by) for x in labels):
            raise ValueError(f"each of the groups must have a label for each of {abbreviate(by)}")
        groups = pd.DataFrame(labels, columns=by)
    wanted = read_table(groups, ReadOptions(keep_missing=True, header=True), name="the table of groups")
    if lacking := [
        name for name in by if (wanted.labels(name) == "").any() | wanted.missing[:, wanted.find(name)].all()
    ]:
        raise ValueError(f"{wanted.path} has a row without a label in {abbreviate(lacking)}")
    found, owner = find_groups(wanted, by)
    levels = [_respelled([group.key[k] for group in found], table.labels(name)) for k, name in enumerate(by)]
    found = [group._replace(key=tuple(key)) for group, *key in zip(found, *levels, strict=True)]
    return SampleTable(wanted, [], None, found, owner, [])


def _respelled(labels: list[str], known: np.ndarray) -> list[str]:
    codes, distinct = pd.factorize(np.array(labels, dtype=object))
    known = pd.unique(known)
    places = LabelIndex((label,) for label in known).match([(label,) for label in distinct])
    return list(np.where(places < 0, distinct, known[places])[codes])


def lacking_rows(samples: SampleTable, wanted: SampleTable, unit: str | None) -> tuple[SampleTable, Empty] | None:
    """Those of the ``wanted`` groups that the ``samples`` lack."""
    known = {group.key for group in samples.groups}
    present = [i for i, group in enumerate(wanted.groups) if group.key in known]
    if len(present) == len(wanted.groups):
        return None
    rest = wanted.without(dict.fromkeys(present, "it has rows"))
    # One whose unit is not given is a unit of its own.
    units = rest.table.labels(unit)[rest.first_rows] if unit and rest.table.has(unit) else [x.name for x in rest.groups]
    return rest, Empty(rest.groups, labels_of(rest), list(units))


def with_labels(labels: pd.DataFrame, empty: Empty) -> pd.DataFrame:
    """Those of the ``empty`` groups after the others. A file spells as text what a frame holds as times."""
    added = empty.frame.set_axis(labels.columns, axis=1)
    with contextlib.suppress(ValueError, TypeError):
        added = added.astype({name: dtype for name, dtype in labels.dtypes.items() if dtype.kind in "mM"})
    return pd.concat([labels, added], ignore_index=True)


def with_wanted(advised: Advised, wanted: SampleTable, unit: str | None) -> Advised:
    """With those of the ``wanted`` groups that it does not have yet."""
    samples = advised.samples
    if (found := lacking_rows(replace(samples, groups=advised.groups), wanted, unit)) is None:
        return advised
    rest, empty = found
    if not advised.borrows or advised.obstacle:
        raise ValueError(
            f"groups without rows, such as {rest.groups[0].name}, take the mixed model. It needs {LEAST_GROUPS} units "
            "with 2 rows or more, or 20 with a model, a history or an earlier estimate"
        )
    keys = {group.key for group in rest.groups}
    for group, reason in samples.failures:
        if group.key in keys:
            samples.table.warn(f"{group.name} is estimated without its rows: {reason}")
    samples = replace(samples, failures=[x for x in samples.failures if x.group.key not in keys])
    predicted = advised.predicted
    if predicted is not None:
        more = (
            advised.predict(rest)
            if advised.predict
            else predicted.new_full((len(keys), predicted.shape[-1]), torch.nan)
        )
        predicted = torch.cat([predicted, more])
    return replace(advised, samples=samples, predicted=predicted, empty=advised.empty + empty)
