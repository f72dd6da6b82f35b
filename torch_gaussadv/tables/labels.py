"""How a value is spelled as a label, and which labels of two tables are the same."""

import contextlib
import datetime
import functools
import numbers
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

import numpy as np
import pandas as pd

from .missing import EXACT_INTEGERS, spell
from .numbers import DURATION, StoredNumber

Key = tuple[str, ...]

_NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]{1,3})?")
_MOMENT = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d[\d:.]*( ?(Z|UTC|[-+][\d:]+))?")


def as_cell(value: object) -> str:
    """The text of a value. That of a number is marked as one, and has all the digits of its own type."""
    if isinstance(value, float | np.floating):
        return StoredNumber(int(value) if value.is_integer() and abs(float(value)) < EXACT_INTEGERS else value)
    if isinstance(value, int | np.integer | Decimal) and not isinstance(value, bool | np.timedelta64):
        return StoredNumber(value)
    if isinstance(value, numbers.Rational) and not isinstance(value, numbers.Integral):
        return as_cell(float(value))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return str(pd.Timedelta(value))
    return "" if value is None else str(value).strip()


def as_cells(column: pd.Series) -> np.ndarray:
    """``as_cell`` of each, and empty for a null."""
    dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
    if dtype in (np.float16, np.float32, np.float64):
        codes, values = pd.factorize(column.to_numpy(dtype, na_value=np.nan))
    elif dtype.kind in "iubmM" or isinstance(column.dtype, pd.StringDtype | pd.CategoricalDtype):
        codes, values = pd.factorize(column)
    else:
        # Objects may have no hash, and True has that of 1.
        codes, values = np.where(column.isna(), -1, np.arange(len(column))), column.to_numpy(object, na_value=None)
    return np.array([*map(as_cell, values), ""], dtype=object)[codes]


def numbers_if_exact(cells: pd.Series) -> pd.Series:
    """Text becomes numbers where that spells each of them as it was typed."""
    values = pd.to_numeric(cells, errors="coerce")
    return values if values.notna().all() and (values.astype(str) == cells).all() else cells


def _plain_number(text: str) -> str:
    """Without an exponent or idle zeros. A float32 that became a float64 loses the digits that it gained."""
    text = text.replace(",", ".")
    if repr(float(text)) == text:
        text = spell(float(text))
    digits = f"{Decimal(text) or Decimal(0):f}"
    return digits.rstrip("0").removesuffix(".") if "." in digits else digits


def as_key(cell: str) -> str:
    """One spelling for each stored number, moment and duration. Other text stays as it is: 001 is not 1."""
    if isinstance(cell, StoredNumber) and _NUMBER.fullmatch(cell):
        return _plain_number(cell)
    with contextlib.suppress(ValueError):
        if _MOMENT.fullmatch(cell):
            moment = pd.Timestamp(cell)
            return as_cell(moment.tz_convert("UTC") if moment.tz else moment)
        if "day" in cell and re.fullmatch(DURATION, cell):
            return as_cell(pd.Timedelta(cell))
    return str(cell)


def as_label(value: object) -> str:
    """As ``Table.labels`` spells a cell that holds ``value``."""
    return as_key(as_cell(value))


@functools.lru_cache(2**14)
def loosely(label: str) -> str:
    """What is left of a label when any program may have saved it: 007 as 7, True as TRUE, +2C as '+2C."""
    label = as_key(unicodedata.normalize("NFC", label.lstrip("'")))
    if _NUMBER.fullmatch(label):
        return _plain_number(label)
    if re.fullmatch(r"\d\d:\d\d:\d\d\.\d+", label):
        return label.rstrip("0").removesuffix(".")
    return label.lower() if label.lower() in ("true", "false") else label


class LabelIndex:
    """The positions of some groups' keys. A key that is not among them finds the only one that is ``loosely`` equal."""

    def __init__(self, keys: Iterable[Key]) -> None:
        self._exact = {key: i for i, key in enumerate(keys)}
        self._loose: dict[Key, int | None] = {}

    def get(self, key: Key, default: int = -1) -> int:
        if key in self._exact:
            return self._exact[key]
        if not self._loose:
            for known, i in self._exact.items():
                loose = tuple(map(loosely, known))
                self._loose[loose] = None if loose in self._loose else i
        found = self._loose.get(tuple(map(loosely, key)))
        return default if found is None else found

    def match(self, keys: list[Key]) -> np.ndarray:
        """``get`` of one table's distinct ``keys``. Where several find the same position, only an equal one has it."""
        found = np.array([self.get(key) for key in keys], dtype=int)
        is_loose = np.array([key not in self._exact for key in keys], dtype=bool)
        return np.where(is_loose & pd.Index(found).duplicated(keep=False), -1, found)
