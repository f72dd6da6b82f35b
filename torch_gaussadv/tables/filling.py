"""Numbers written into a column's gaps, in the column's own type."""

import datetime
import re
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from .numbers import ANSWERS, DURATION


def value_like(example: Any, value: float) -> Any:
    """``value`` in the form of its column's ``example``, if that is a decimal, an answer or a duration. Else None."""
    if isinstance(example, Decimal):
        return Decimal(f"{value:.{max(-int(example.as_tuple().exponent), 0)}f}")
    if isinstance(example, bool | np.bool_):
        return value >= 1 / 2
    if isinstance(example, datetime.timedelta):
        return pd.Timedelta(seconds=value).round(getattr(example, "unit", "us"))
    if words := next((pair for pair in ANSWERS if str(example).lower() in pair), None):
        word = words[value >= 1 / 2]
        return word.upper() if example.isupper() else word.title() if example.istitle() else word
    return str(pd.Timedelta(seconds=value).round("us")) if re.fullmatch(DURATION, str(example)) else None


def _holds(integers: Any, values: np.ndarray) -> bool:
    limits = np.iinfo(getattr(integers, "numpy_dtype", integers))
    return limits.min <= values.min() and values.max() <= limits.max


def filled_column(column: pd.Series, known: np.ndarray, gaps: np.ndarray, values: np.ndarray) -> Any:
    """The ``column`` with ``values`` in its ``gaps``; or all the ``values``, if its type cannot hold them."""
    cells, kind = column.to_numpy(object, copy=True), column.dtype.kind
    if kind == "f" or (kind in "iu" and (values[gaps] % 1 == 0).all()):
        cells[gaps] = list(map(float if kind == "f" else int, values[gaps]))
        if kind != "f" and not _holds(column.dtype, values[gaps]):
            return pd.array(cells, "Int64")
    else:
        # The longest shows how many decimals there are.
        example = max(cells[known], key=lambda x: len(str(x)), default={"b": True, "m": pd.Timedelta(0)}.get(kind))
        if value_like(example, 0) is None:
            return values
        cells[gaps] = [value_like(example, value) for value in values[gaps].tolist()]
    dtype = "category" if isinstance(column.dtype, pd.CategoricalDtype) else column.dtype
    return pd.Series(cells, column.index, dtype=object).astype(dtype)
