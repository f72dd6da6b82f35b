"""Remember which rows advice was made from, without keeping the rows, so that their reuse can be recognised."""

import base64
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

_HASH_BYTES = 8
_HASH_TYPE = "<u8"
# Columns are rarely independent, so the chance of a coincidence is taken to be this many times theirs together.
_DEPENDENCE_MARGIN = 100
# Where none of N rows repeats, a new one matches with a chance of at most about this over N.
_UNSEEN_REPEATS = 3
_LEVEL = 0.01


def _hashes(rows: np.ndarray, columns: Sequence[str]) -> np.ndarray:
    """The same in any order of the columns, and after a round trip through text that keeps float32's digits."""
    order = np.argsort([name.casefold() for name in columns], kind="stable")
    with np.errstate(over="ignore"):
        values = np.ascontiguousarray(rows[:, order] + 0.0, dtype="<f4")
    values[np.isnan(values)] = np.nan
    digests = b"".join(hashlib.blake2b(row.tobytes(), digest_size=_HASH_BYTES).digest() for row in values)
    return np.frombuffer(digests, dtype=_HASH_TYPE)


def _chance(rows: np.ndarray, hashes: np.ndarray) -> float:
    """That an unrelated row equals one of these, as rounded rows of few columns do."""
    repeated = pd.Series(hashes).duplicated(keep=False).mean()
    with np.errstate(over="ignore", invalid="ignore"):
        gaps = np.diff(np.sort(rows.astype(np.float32), axis=0), axis=0).astype(float)
    # A column's values coincide as its step of rounding compares with its range, or as often as they were seen to.
    step = np.where(gaps > 0, gaps, np.inf).min(0, initial=np.inf)
    by_step = step / np.maximum(np.nansum(gaps, axis=0) / 2, np.finfo(float).tiny)
    by_columns = _DEPENDENCE_MARGIN * len(rows) * np.maximum(by_step, (gaps == 0).sum(0) / len(rows)).clip(max=1).prod()
    return float(min(repeated + _UNSEEN_REPEATS / len(rows), by_columns, 1))


@dataclass(frozen=True, eq=False)
class SeenRows:
    """The ``hashes`` of rows with those ``columns``, and the ``chance`` that a new row matches one by coincidence."""

    columns: list[str]
    hashes: np.ndarray
    chance: float

    @staticmethod
    def of(rows: np.ndarray, columns: Sequence[str]) -> "SeenRows":
        hashes = _hashes(rows, columns)
        return SeenRows(list(columns), np.unique(hashes), _chance(rows, hashes))

    def matches(self, rows: np.ndarray) -> np.ndarray:
        """Which ``rows``, in the order of ``columns``, have been seen."""
        return np.isin(_hashes(rows, self.columns), self.hashes) & ~np.isnan(rows).all(1)

    def is_reuse(self, matched: Any, total: Any) -> Any:
        """Whether ``matched`` of ``total`` rows are more than chance explains. Both may be arrays."""
        return stats.binom.sf(matched - 1, total, self.chance) < _LEVEL

    def to_json(self) -> dict[str, Any]:
        return {
            "columns": self.columns,
            "hashes": base64.b64encode(self.hashes.tobytes()).decode(),
            "chance": self.chance,
        }

    @staticmethod
    def from_json(content: dict[str, Any]) -> "SeenRows":
        hashes = np.frombuffer(base64.b64decode(content["hashes"]), dtype=_HASH_TYPE)
        return SeenRows(list(content["columns"]), hashes, float(content["chance"]))
