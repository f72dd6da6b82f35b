"""The file that ``gaussadv estimate --out`` writes and ``--advice`` reads."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_gaussadv.advice import Advice
from torch_gaussadv.common.files import StrPath, load_json, reading, save_json

from .tables.seen_rows import SeenRows


def fingerprint(rows: Tensor, columns: list[str]) -> str:
    """Tells whether the same rows come again, in any order of the columns."""
    order = np.argsort([name.casefold() for name in columns], kind="stable")
    return hashlib.sha256(np.ascontiguousarray(rows.numpy()[:, order], dtype="<f8").tobytes()).hexdigest()


@dataclass(frozen=True, eq=False)
class EstimateFile:
    """``content`` is the whole JSON object, and ``advice`` its mean and covariance."""

    content: dict[str, Any]
    advice: Advice

    @staticmethod
    def save(path: StrPath, content: dict[str, Any]) -> None:
        save_json(path, "estimate", content)

    @staticmethod
    def load(path: StrPath) -> "EstimateFile":
        content = load_json(path, "estimate")
        with reading(path, "estimate"):
            dim = len(content["columns"])
            try:
                mean, covariance = (np.array(content[name], dtype=float) for name in ("mean", "covariance"))
            except ValueError as error:
                raise TypeError(error) from None
            if (
                mean.shape != (dim,)
                or covariance.shape != (dim, dim)
                or not all(isinstance(x, str) for x in content["columns"])
            ):
                raise TypeError(
                    f"{dim} columns, a mean of shape {mean.shape} and a covariance of shape {covariance.shape}"
                )
        return EstimateFile(content, Advice(torch.from_numpy(mean), torch.from_numpy(covariance)))

    @property
    def seen(self) -> list[SeenRows]:
        """The rows that it was estimated from, and those that its advice had seen. Version 1 kept none."""
        return [SeenRows.from_json(record) for record in self.content.get("seen", [])]

    def has_seen(self, rows: Tensor) -> bool:
        """Whether ``rows``, in this file's column order, begin with those that it was estimated from."""
        return self.content.get("fingerprint") == fingerprint(
            rows[: self.content.get("n_samples", 0)], self.content["columns"]
        )
