"""Remember which rows advice was made from, without keeping the rows, so that their reuse can be recognised."""

import base64
import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .table import column_pieces

_HASH_BYTES = 8
_HASH_TYPE = "<u8"
# Columns are rarely independent, so the chance of a coincidence is taken to be this many times theirs together.
_DEPENDENCE_MARGIN = 100
# Where none of N rows repeats, a new one matches with a chance of at most about this over N.
_UNSEEN_REPEATS = 3
_LEVEL = 0.01


def _rounded(pieces: Iterable[Any], count: int, dim: int) -> np.ndarray:
    """In float32, whose digits survive a round trip through text. The ``pieces`` are a few columns each."""
    values, start = np.empty((count, dim), dtype="<f4", order="F"), 0
    with np.errstate(over="ignore"):
        for piece in map(np.asarray, pieces):
            values[:, start : start + piece.shape[1]] = np.where(np.isnan(piece), np.nan, piece + 0.0)
            start += piece.shape[1]
    return values


def _hashes(rounded: np.ndarray, columns: Sequence[str]) -> np.ndarray:
    """The same in any order of the columns."""
    order = np.argsort([name.casefold() for name in columns], kind="stable")
    rows = (row for piece in column_pieces(len(order), len(rounded)) for row in rounded[piece].take(order, 1))
    digests = b"".join(hashlib.blake2b(row.tobytes(), digest_size=_HASH_BYTES).digest() for row in rows)
    return np.frombuffer(digests, dtype=_HASH_TYPE)


def _coincidence(rounded: np.ndarray) -> np.ndarray:
    """A column's values coincide as its step of rounding compares with its range, or as often as they were seen to."""
    with np.errstate(over="ignore", invalid="ignore"):
        gaps = np.diff(np.sort(rounded, axis=0), axis=0).astype(float)
    step = np.where(gaps > 0, gaps, np.inf).min(0, initial=np.inf)
    by_step = step / np.maximum(np.nansum(gaps, axis=0) / 2, np.finfo(float).tiny)
    return np.maximum(by_step, (gaps == 0).sum(0) / len(rounded)).clip(max=1)


def _chance(rows: np.ndarray, hashes: np.ndarray) -> float:
    """That an unrelated row equals one of these, as rounded rows of few columns do."""
    repeated = pd.Series(hashes).duplicated(keep=False).mean()
    each = np.concatenate([_coincidence(rows[:, piece]) for piece in column_pieces(*rows.shape)])
    by_columns = _DEPENDENCE_MARGIN * len(rows) * each.prod()
    return float(min(repeated + _UNSEEN_REPEATS / len(rows), by_columns, 1))


@dataclass(frozen=True, eq=False)
class SeenRows:
    """The ``hashes`` of rows with those ``columns``, and the ``chance`` that a new row matches one by coincidence."""

    columns: list[str]
    hashes: np.ndarray
    chance: float

    @staticmethod
    def of(rows: np.ndarray, columns: Sequence[str]) -> "SeenRows":
        return SeenRows.of_pieces([rows], len(rows), columns)

    @staticmethod
    def of_pieces(pieces: Iterable[Any], count: int, columns: Sequence[str]) -> "SeenRows":
        """Of ``count`` rows that come a few columns at a time."""
        rounded = _rounded(pieces, count, len(columns))
        hashes = _hashes(rounded, columns)
        return SeenRows(list(columns), np.unique(hashes), _chance(rounded, hashes))

    def matches(self, rows: np.ndarray) -> np.ndarray:
        """Which ``rows``, in the order of ``columns``, have been seen."""
        return np.isin(_hashes(_rounded([rows], *rows.shape), self.columns), self.hashes) & ~np.isnan(rows).all(1)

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
