"""Estimates as JSON, and back."""

import base64
import contextlib
import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import torch
from torch import Tensor

from torch_gaussadv.common.codes import Basis, Outcome
from torch_gaussadv.data.scales import Scales, with_deviations
from torch_gaussadv.effects.table.fit import SCORES
from torch_gaussadv.gaussians.covariance import Covariance
from torch_gaussadv.gaussians.low_rank import LowRank
from torch_gaussadv.tables.labels import numbers_if_exact
from torch_gaussadv.tables.samples import Failure, Group, SampleTable
from torch_gaussadv.tables.spreadsheets import require_output_size

from .batched import Part
from .classifier import read_classifier
from .estimate_file import LARGEST_LISTED_DIM, EstimateFile, by_problem, covariance_records, read_numbers
from .findings import FINDINGS, violation_caveats
from .fitted import FittedGroups
from .means import GroupMeans, SubjectErrors
from .own_units import OwnUnits
from .packing import Record, listed

# A record has the Gaussian in the table's own units, so its state leaves these out.
_GAUSSIAN_PARTS = ("mean", "_covariance", "_variance", "_factor", "_noise", "_span")


def own_covariance(part: Part) -> Covariance:
    return with_deviations(part.estimate.gaussian.covariance, part.own.deviation)


def _numbers(part: Part) -> int:
    """In the JSON of its covariances."""
    form = part.estimate.gaussian.covariance
    return part.own.mean.numel() * (form.factor.shape[-1] if isinstance(form, LowRank) else form.shape[-1])


def _mean_records(fitted: FittedGroups, level: float, with_state: bool) -> list[Record]:
    own, (low, high) = fitted.own, fitted.limits(level)
    fields = {"mean": own.mean, "low": low, "high": high, "sd": own.deviation, "n": own.cells}
    fields["plain_mean"] = fitted.plain_mean
    if with_state and fitted.means is not None:
        fields |= {"quantiles": fitted.means.quantiles, "common": fitted.means.common}
    if with_state and fitted.advised_mean is not None:
        fields["advised"] = fitted.advised_mean
    lists = {name: listed(x) for name, x in fields.items()}
    if with_state and fitted.subjects is not None:
        lists["subjects"] = by_problem({name: listed(x) for name, x in fitted.subjects._asdict().items()})
    return by_problem(lists)


def _part_records(fitted: FittedGroups, part: Part, with_state: bool) -> Iterator[tuple[int, Record]]:
    estimate, own = part.estimate, part.own
    reused = fitted.reused[part.groups].tolist()
    fields: dict[str, list[Any]] = {
        "basis": [Basis(code).name.lower() for code in estimate.basis.tolist()],
        "tv_bound": estimate.tv_bound.tolist(),
        "advice_tv_bound": estimate.advice_tv_bound.tolist(),
        "n_samples": estimate.n_samples.tolist(),
        "outcome": [Outcome(code).name.lower() for code in estimate.outcome.tolist()],
        "rank": estimate.rank.tolist(),
        "reused": reused,
        "caveats": list(map(violation_caveats, estimate.violation.tolist(), reused)),
    }
    if with_state:
        on_scales = {
            "mean": estimate.mean,
            "sd": estimate.variance.sqrt(),
            "expected": own.expected,
            "location": own.location,
        }
        fields["on_scales"] = by_problem({name: x.tolist() for name, x in on_scales.items()})
        state = {name: listed(x) for name, x in estimate.to_stored().items() if name not in _GAUSSIAN_PARTS}
        fields["state"] = by_problem(state)
    always_dense = not fitted.by and len(fitted.columns) <= LARGEST_LISTED_DIM
    covariances = covariance_records(own_covariance(part), always_dense)
    for position, record, covariance in zip(part.groups.tolist(), by_problem(fields), covariances, strict=True):
        yield position, record | covariance


def to_json(fitted: FittedGroups, level: float, with_state: bool) -> Record:
    """``with_state`` adds what a file needs to give the estimates back."""
    if fitted.by:
        total = sum(map(_numbers, fitted.parts))
        require_output_size(total, "the JSON of these groups", "a CSV file takes their means, intervals and spreads")
    found = dict(pair for part in fitted.parts for pair in _part_records(fitted, part, with_state))
    records = [means | found.get(i, {}) for i, means in enumerate(_mean_records(fitted, level, with_state))]
    report = fitted.report.replace([np.inf, -np.inf], np.nan)
    content = {
        "columns": fitted.columns,
        "epsilon": fitted.epsilon,
        "delta": fitted.delta,
        "level": level,
        "source": fitted.source,
        "scales": fitted.scales.to_json(),
        "report": report.astype(object).where(report.notna(), None).to_dict("records"),
    }
    if with_state:
        content["seen"] = [record.to_json() for record in fitted.seen]
        content["wants_certificate"] = fitted.wants_certificate
        content |= _typed_labels(fitted)
    if not fitted.by:
        return content | records[0] | fitted.findings
    records = [
        {"group": group.typed} | ({"key": group.key} if with_state else {}) | record
        for group, record in zip(fitted.labels, records, strict=True)
    ]
    failed = [{"group": group.typed, "reason": reason} for group, reason in fitted.failed]
    content |= {"by": fitted.by, "groups": records[: len(found)], "failed": failed}
    return content | ({"empty": records[len(found) :]} if len(records) > len(found) else {})


def label_frame(labels: list[Group]) -> pd.DataFrame:
    """A column of labels becomes numbers where that spells each of them as it was typed."""
    frame = pd.DataFrame([group.typed for group in labels], index=range(len(labels)))
    return pd.DataFrame({name: numbers_if_exact(cells) for name, cells in frame.items()}, frame.index)


def labels_of(samples: SampleTable) -> pd.DataFrame:
    """A row for each group, in the types that the table's columns came with."""
    table = samples.table.select(samples.first_rows)
    stored = table.stored(list(map(table.find, samples.groups[0].typed)))
    return label_frame(samples.groups) if stored is None else stored


def _typed_labels(fitted: FittedGroups) -> Record:
    """The groups' labels as an Arrow file, where their text would not give them their types back."""
    frame, file = fitted.groups.set_axis(fitted.by, axis=1), io.BytesIO()
    if not fitted.by or frame.equals(label_frame(fitted.labels)):
        return {}
    # Arrow lacks some types, such as a mixture of objects. Those labels stay text.
    with contextlib.suppress(pa.ArrowException, TypeError, ValueError, OverflowError):
        frame.to_feather(file)
        if pd.read_feather(file).astype(object).equals(frame.astype(object)):
            return {"labels": base64.b64encode(file.getvalue()).decode()}
    return {}


def _read_labels(content: Record, labels: list[Group]) -> pd.DataFrame:
    if "labels" not in content:
        return label_frame(labels)
    try:
        frame = pd.read_feather(io.BytesIO(base64.b64decode(content["labels"])))
    except (ValueError, OSError) as error:
        raise TypeError(error) from None
    if frame.shape != (len(labels), len(content["by"])):
        raise TypeError("its labels do not fit its groups")
    return frame


def _stacked(records: list[Record], name: str, default: Tensor) -> Tensor:
    """``default`` serves for the versions that lack that entry."""
    records = [record.get("on_scales", {}) | record for record in records]
    if name not in records[0]:
        return default
    return torch.from_numpy(np.array([record[name] for record in records], dtype=float)).view_as(default)


def _read_subjects(records: list[Record], dim: int) -> SubjectErrors:
    *by_column, blocks = ([record["subjects"][name] for record in records] for name in SubjectErrors._fields)
    errors = (read_numbers(x, "subjects' error", None, dim) for x in by_column)
    return SubjectErrors._make([*errors, read_numbers(blocks, "block", None).unique(return_inverse=True)[1]])


def _report(content: Record, scales: Scales) -> pd.DataFrame:
    if "report" not in content:
        return pd.DataFrame({"column": content["columns"], "scale": scales.names})
    report = pd.DataFrame(content["report"]).assign(least=scales.low.numpy(), most=scales.high.numpy())
    return report.astype(dict.fromkeys(report.columns.difference(["column", "scale", "advice"]), float))


def from_file(stored: EstimateFile) -> Record:
    """The fields of ``FittedGroups``, from a file of any version."""
    content, records, estimate = stored.content, stored.records, stored.estimates
    scales = stored.scales or Scales.none(len(stored.columns))
    mean = _stacked(records, "mean", estimate.mean)
    own = OwnUnits(
        mean=mean,
        deviation=_stacked(records, "sd", estimate.variance.sqrt()),
        expected=_stacked(records, "expected", mean),
        cells=_stacked(records, "n", estimate.n_samples[:, None] * torch.ones_like(mean)),
        location=_stacked(records, "location", estimate.mean),
    )
    everyone = [*records, *content.get("empty", [])]
    labels = [Group(record.get("group", {}), tuple(record.get("key", ()))) for record in everyone]
    blank, means = mean.new_full((len(everyone), len(stored.columns)), torch.nan), None
    if "quantiles" in records[0]:
        # Version 6 does not say how much of the errors is common, so all of it may be.
        defaults = blank, blank, blank, blank[..., None].expand(-1, -1, len(SCORES)), torch.ones_like(blank)
        names = "mean", "sd", "n", "quantiles", "common"
        means = GroupMeans(*(_stacked(everyone, *pair) for pair in zip(names, defaults, strict=True)))
    notes = []
    if "state" not in records[0]:
        notes.append(
            f"{stored.path} is from an earlier release, so p_value rests on its {content['n_samples']:,} rows being "
            "Gaussian and on its advice being fair; estimate again for one that is checked on held-out rows"
        )
    return {
        "groups": _read_labels(content, labels),
        "columns": stored.columns,
        "scales": scales,
        "report": _report(content, scales),
        "source": content.get("source", "a source that the file does not name"),
        "notes": notes,
        "reused": np.array([record.get("reused", False) for record in records]),
        "plain_mean": _stacked(everyone, "plain_mean", blank),
        "advised_mean": _stacked(everyone, "advised", blank) if "advised" in records[0] else None,
        "findings": {name: content[name] for name in FINDINGS} if all(name in content for name in FINDINGS) else {},
        "seen": stored.seen,
        "epsilon": content["epsilon"],
        "delta": content["delta"],
        "wants_certificate": content.get("wants_certificate", True),
        "labels": labels,
        "failed": [
            Failure(Group(x["group"], tuple(x["group"].values())), x["reason"]) for x in content.get("failed", [])
        ],
        "parts": [Part(np.arange(len(records)), estimate, own)],
        "means": means,
        "subjects": _read_subjects(everyone, len(stored.columns)) if "subjects" in records[0] else None,
        "classes": read_classifier(content["classifier"], *mean.shape) if "classifier" in content else None,
    }
