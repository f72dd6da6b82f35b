"""The file that ``gaussadv estimate --out`` writes, and that ``--advice`` and ``--estimate`` read.

It holds one record, or under ``groups`` one for each group, in the table's own units. A record's ``on_scales`` and its
``state`` are what else an ``Estimate`` needs. With many groups, some of their numbers are under ``packed``.
"""

import functools
import hashlib
import json
import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_gaussadv.advice import Advice
from torch_gaussadv.common.codes import Outcome
from torch_gaussadv.common.files import VERSIONS, StrPath, holds_json, load_json, reading, save_json, write_atomically
from torch_gaussadv.data.scales import Scales, with_deviations
from torch_gaussadv.estimate import Estimate
from torch_gaussadv.gaussians.covariance import Covariance, Full
from torch_gaussadv.gaussians.gaussian import Gaussian
from torch_gaussadv.gaussians.low_rank import LowRank, low_rank_or_matrix
from torch_gaussadv.problems.options import Options
from torch_gaussadv.problems.statements import gaussian_statements
from torch_gaussadv.tables.labels import LabelIndex
from torch_gaussadv.tables.seen_rows import SeenRows

from .packing import Record, packed, unpack

# Up to this width, a single estimate lists its whole covariance even where it is low-rank.
LARGEST_LISTED_DIM = 1000
# Indenting takes several times the memory and the time, and nobody reads larger files by eye.
_LARGEST_INDENTED_DIM = 100
# Past this many groups, what only this library reads is packed. Users' programs read the rest.
_MOST_LISTED_GROUPS = 100
_INTERNAL_FIELDS = ["on_scales", "state", "quantiles", "common", "advised", "subjects"]


def holds_estimate(path: StrPath) -> bool:
    """Whether to read advice there as an estimate. A pipe can be read only once, and is taken for one."""
    return not os.path.isfile(path) or holds_json(path)


def fingerprint(rows: Tensor, columns: list[str]) -> str:
    """Tells whether the same rows come again, in any order of the columns."""
    order = np.argsort([name.casefold() for name in columns], kind="stable")
    return hashlib.sha256(np.ascontiguousarray(rows.numpy()[:, order], dtype="<f8").tobytes()).hexdigest()


def by_problem(fields: dict[str, list[Any]]) -> list[Record]:
    return [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]


def covariance_records(form: Covariance, always_dense: bool = False) -> list[Record]:
    """For a batch of covariances: the matrix, or the factor and the diagonal where it is low-rank."""
    fields = {}
    if always_dense or not isinstance(form, LowRank):
        fields["covariance"] = form.dense().tolist()
    if isinstance(form, LowRank):
        fields["covariance_factor"] = form.factor.tolist()
        fields["covariance_diagonal"] = form.noise.tolist()
    return by_problem(fields)


def read_numbers(values: Any, name: str, *shape: int | None) -> Tensor:
    try:
        array = np.array(values, dtype=float)
    except ValueError as error:
        raise TypeError(error) from None
    if array.ndim != len(shape) or any(size not in (None, own) for size, own in zip(shape, array.shape, strict=True)):
        raise TypeError(f"{shape[0]} columns, and a {name} of shape {array.shape}")
    if not np.isfinite(array).all():
        raise TypeError(f"the {name} is not all numbers")
    return torch.from_numpy(array)


def read_form(record: Record, dim: int) -> Full | LowRank:
    if "covariance_factor" not in record:
        return Full(read_numbers(record["covariance"], "covariance", dim, dim))
    diagonal = read_numbers(record["covariance_diagonal"], "covariance_diagonal", dim)
    if not (diagonal > 0).all():
        raise TypeError("the covariance_diagonal is not positive")
    return LowRank(read_numbers(record["covariance_factor"], "covariance_factor", dim, None), diagonal)


def _read_gaussians(records: list[Record], dim: int) -> Advice:
    """Stacked. Factors of lower rank are padded with zeros."""
    mean = torch.stack([read_numbers(record["mean"], "mean", dim) for record in records])
    forms = [read_form(record, dim) for record in records]
    low_rank = [form for form in forms if isinstance(form, LowRank)]
    if len(low_rank) < len(forms):
        return Advice(mean, torch.stack([form.dense() for form in forms]))
    rank = max(form.factor.shape[-1] for form in low_rank)
    factors = [form.with_rank(rank).factor for form in low_rank]
    return Advice(mean, LowRank(torch.stack(factors), torch.stack([form.noise for form in low_rank])))


def _read_state(values: list[Any]) -> Tensor:
    try:
        array = np.array(values)
        if array.dtype.kind != "i":
            array = np.nan_to_num(array.astype(float), nan=math.inf)
    except ValueError as error:
        raise TypeError(error) from None
    return torch.from_numpy(array)


def _without_state(mean: Tensor, form: Covariance, count: int) -> Estimate:
    """Version 1 kept the number of rows alone, so a new row's distance gets the F distribution for that many."""
    if not count >= 1:
        raise TypeError(f"n_samples is {count}")
    outcome, n_samples, rank = (torch.tensor([x]) for x in (Outcome.REFINED, count, mean.shape[-1]))
    one = mean.new_ones(1)
    columns = torch.full_like(mean, count), mean, form.variance * (count - 1)
    statements = gaussian_statements(Options("joint"), form, columns, count * one, mean)
    return Estimate(mean, one, one, one * math.inf, outcome, n_samples, rank, _form=form, _uncertainty=statements)


def _with_packed_groups(content: Record) -> Record:
    blocks, content = {}, dict(content)
    content["groups"], blocks["groups"] = packed(content["groups"], _INTERNAL_FIELDS)
    if classifier := content.get("classifier"):
        (content["classifier"],), blocks["classifier"] = packed([classifier], list(classifier))
    return content | {"packed": blocks}


@dataclass(frozen=True, eq=False)
class EstimateFile:
    """``content`` is the whole JSON object, and ``advice`` its mean and covariance, with a batch axis for groups."""

    content: dict[str, Any]
    advice: Advice
    path: StrPath = "the file"

    @staticmethod
    def save(path: StrPath, content: dict[str, Any]) -> None:
        if len(content.get("columns", ())) <= _LARGEST_INDENTED_DIM and "groups" not in content:
            save_json(path, "estimate", content)
            return
        if len(content.get("groups", ())) > _MOST_LISTED_GROUPS:
            content = _with_packed_groups(content)
        envelope = {"format": "torch_gaussadv.estimate", "version": VERSIONS["estimate"]}
        write_atomically(path, json.dumps(envelope | content, separators=(",", ":"), allow_nan=False) + "\n")

    @staticmethod
    def load(path: StrPath) -> "EstimateFile":
        content = load_json(path, "estimate")
        with reading(path, "estimate"):
            for name, block in dict(content.pop("packed", {})).items():
                unpack(content[name] if name == "groups" else [content[name]], block)
        return EstimateFile.of(content, path)

    @staticmethod
    def of(content: dict[str, Any], path: StrPath) -> "EstimateFile":
        with reading(path, "estimate"):
            if not all(isinstance(name, str) for name in content["columns"]):
                raise TypeError("the names of its columns are not all text")
            advice = _read_gaussians(content.get("groups", [content]), len(content["columns"]))
            stored = EstimateFile(content, advice if "groups" in content else advice.map(lambda x: x[0]), path)
            if any(len(record.get("key", ())) != len(stored.by) for record in stored.records):
                raise TypeError("a group's key does not fit the columns under by")
        return stored

    @property
    def columns(self) -> list[str]:
        return self.content["columns"]

    @property
    def by(self) -> list[str]:
        """The columns that told the groups apart; none for a single estimate."""
        return self.content.get("by", [])

    @property
    def records(self) -> list[Record]:
        return self.content.get("groups", [self.content])

    @functools.cached_property
    def keys(self) -> LabelIndex:
        """Each group's position, by its labels as ``Table.labels`` spells them."""
        return LabelIndex(tuple(record.get("key", ())) for record in self.records)

    @property
    def scales(self) -> Scales | None:
        """Those of the columns. Before version 4 there were none."""
        with reading(self.path, "estimate"):
            return Scales.from_json(self.content["scales"], len(self.columns)) if "scales" in self.content else None

    @functools.cached_property
    def advice_on_scales(self) -> Advice:
        """As ``advice``, for the rows on their ``scales``."""
        if "on_scales" not in self.records[0]:
            return self.advice
        with reading(self.path, "estimate"):
            mean, deviations = (
                read_numbers([record["on_scales"][name] for record in self.records], name, None, len(self.columns))
                for name in ("mean", "sd")
            )
        form = with_deviations(Gaussian.of(self.advice).covariance, deviations.view_as(self.advice.mean))
        return Advice(mean.view_as(self.advice.mean), low_rank_or_matrix(form))

    @functools.cached_property
    def estimates(self) -> Estimate:
        """Of the rows on their ``scales``. It has one batch axis, of length 1 for a single estimate."""
        gaussian = Gaussian.of(self.advice_on_scales if self.by else self.advice_on_scales.map(lambda x: x[None]))
        mean, form = gaussian.mean, gaussian.covariance
        with reading(self.path, "estimate"):
            if isinstance(form, Full) and not form.definite.all():
                raise TypeError("the covariance is not positive definite")
            if "state" not in self.records[0]:
                return _without_state(mean, form, self.records[0]["n_samples"])
            states = [record["state"] for record in self.records]
            tensors = {name: _read_state([state[name] for state in states]) for name in states[0]}
            if "classical.typical" not in tensors:
                raise KeyError("classical.typical")
            return Estimate.from_stored(tensors | {"mean": mean, "_form": form})

    @property
    def seen(self) -> list[SeenRows]:
        """The rows that it was estimated from, and those that its advice had seen. Version 1 kept none."""
        with reading(self.path, "estimate"):
            return [SeenRows.from_json(record) for record in self.content.get("seen", [])]

    def has_seen(self, rows: Tensor) -> bool:
        """Whether ``rows``, in this file's column order, begin with those that it was estimated from."""
        return self.content.get("fingerprint") == fingerprint(rows[: self.content.get("n_samples", 0)], self.columns)
