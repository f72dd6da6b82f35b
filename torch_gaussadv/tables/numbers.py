"""Numbers as people write them: either decimal mark, thousands separators, percent and currency signs."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .missing import MISSING, code_words, has_code

_SPACES = " \u00a0\u202f\u2009'’"


def _pattern(decimal: str, thousands: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands}{_SPACES}][0-9]{{3}})+)"
    return rf"[-+−]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+−]?[0-9]+)?"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_ANY = re.compile("|".join(_PATTERNS.values()))
_DECORATED = r"[(~$€£]? ?[-+]?[0-9][0-9.,]* ?[-)%*€]?"
# What a laboratory writes for a value beyond what it can measure.
CENSORED = r"(?i:([<>]=?|[≤≥]) ?([-+]?[.,]?[0-9].*|[lmrdq][a-z]{1,3})|n\.?d\.?|b[dq]l|blo?[dq]|lo[dq])"
_SHARES = "%‰"
_SYMBOLS = "$€£¥￥₹₩₽₺₪₫₱₦₴฿¢"
_CURRENCY_NAMES = "USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|zł|Kč|kr"
_CURRENCY = rf"(?:US|CA|AU|NZ|HK|[ACRS])\$|[{_SYMBOLS}]|{_CURRENCY_NAMES}"
_HAS_SIGN = f"[{_SHARES}{_SYMBOLS}]|{_CURRENCY_NAMES}"
_SIGN_FIRST = re.compile(rf"(?P<minus>[-+−]?)(?P<sign>{_CURRENCY}|%)\s*(?P<number>.+)")
_SIGN_LAST = re.compile(rf"(?P<minus>)(?P<number>.+?)\s*(?P<sign>{_CURRENCY}|[{_SHARES}])")
# Accountants write a negative amount as ($4.10) or $(4.10).
_BRACKETED = re.compile(rf"({_CURRENCY})?\s*\((.+)\)")
_ANSWERS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
DURATION = r"-?\d{1,5} days?|(-?\d{1,5} days?,? \+?)?\d{1,5}:\d\d:\d\d(\.\d+)?"


class StoredNumber(str):
    """The text of a number that a file or a frame stores as one. Its value does not depend on any other cell."""


class Amount(NamedTuple):
    number: str
    sign: str


def split_sign(cell: str) -> Amount:
    """The number in ``$4.10`` or ``12%`` and its sign. Any other cell comes back whole, with no sign."""
    signed = cell
    if bracketed := _BRACKETED.fullmatch(cell):
        signed = f"-{bracketed[1] or ''}{bracketed[2]}"
    found = _SIGN_FIRST.fullmatch(signed) or _SIGN_LAST.fullmatch(signed)
    if found and _ANY.fullmatch(found["minus"] + found["number"]):
        return Amount(found["minus"] + found["number"], found["sign"])
    return Amount(cell, "")


def is_number(cell: str) -> bool:
    return _ANY.fullmatch(cell) is not None


def is_amount(cell: str) -> bool:
    """A number, with or without a percent or currency sign."""
    return is_number(cell) or bool(split_sign(cell).sign)


def is_word(cell: str) -> bool:
    return not is_number(cell) and cell.lower() not in MISSING


def is_text(cell: str) -> bool:
    """A word that is no amount either."""
    return is_word(cell) and not is_amount(cell)


def rough_value(cell: str) -> float:
    """A cell's value before the file's decimal mark is known, or NaN. It serves to judge the layout only."""
    number = split_sign(cell).number
    if not is_number(number):
        return np.nan
    thousands = "," if re.fullmatch(_PATTERNS["."], number) else "."
    return float(re.sub(f"[{_SPACES}{thousands}]", "", number).replace(",", ".").replace("−", "-"))


class AmbiguousNumber(ValueError):
    def __init__(self, row: int, column: int) -> None:
        self.row = row
        self.column = column


class Parsed(NamedTuple):
    """The fields of ``Table`` that have these names."""

    values: np.ndarray
    missing: np.ndarray
    numeric: np.ndarray
    decimal: str
    signs: dict[int, str]


def _shaped(flags: pd.Series, like: np.ndarray) -> np.ndarray:
    return flags.to_numpy(dtype=bool).reshape(like.shape)


def _strip_signs(cells: np.ndarray, flat: pd.Series) -> tuple[pd.Series, dict[int, np.ndarray]]:
    """The cells without their signs, and each cell's sign for the columns that have any."""
    suspects = _shaped(flat.str.contains(_HAS_SIGN), cells)
    if not suspects.any():
        return flat, {}
    bare = cells.copy()
    signs = {}
    for column in np.flatnonzero(suspects.any(0)).tolist():
        amounts = [split_sign(cell) for cell in cells[:, column]]
        if any(amount.sign for amount in amounts):
            bare[:, column] = [amount.number for amount in amounts]
            signs[column] = np.array([amount.sign for amount in amounts])
    return pd.Series(bare.ravel(), dtype="string[pyarrow]"), signs


def _settle_sign(values: np.ndarray, signs: np.ndarray) -> str:
    """A column's first sign. Cells in another unit lose their value, so that using them is an error."""
    sign = str(signs[signs != ""][0])
    other_unit = signs != sign
    if sign not in _SHARES:
        # Ledgers put the currency on the first line only, whereas 0.15 beside 12% could mean either.
        other_unit &= signs != ""
    values[other_unit & (values != 0)] = np.nan
    return sign


def _worded(words: pd.Series) -> np.ndarray:
    """Yes and no as 1 and 0, and durations in seconds. They are data only in a column that is asked for."""
    spans = pd.to_timedelta(words[words.str.fullmatch(DURATION)], errors="coerce") / pd.Timedelta(seconds=1)
    return words.str.lower().map(_ANSWERS).astype(float).fillna(spans).to_numpy()


def _decimal_mark(flat: pd.Series, fits: dict[str, np.ndarray], delimiter: str | None) -> str:
    """Cells that fit only one mark decide it. What could still be read two ways raises ``AmbiguousNumber``."""
    points, commas = fits["."] & ~fits[","], fits[","] & ~fits["."]
    decimal = "," if commas.sum() > points.sum() else "."
    unsure = np.zeros_like(points)
    if not (points | commas).any():
        # The point is usual, except between semicolons.
        unsure = _shaped(flat.str.contains("[.,]" if delimiter == ";" else ","), points)
    elif decimal == "," and delimiter in (",", None):
        # Here 3,7 may be a list, and so does not make thousands of another column's 1.250.
        unsure = _shaped(flat.str.contains(".", regex=False), points) & fits[","] & ~commas.any(0)
    if (unsure := unsure & fits["."]).any():
        raise AmbiguousNumber(*np.argwhere(unsure)[0])
    return decimal


def parse_numbers(cells: np.ndarray, decimal: str | None, delimiter: str | None, codes: Sequence[str] = ()) -> Parsed:
    """Read a grid of text, with one decimal mark for all of it. ``codes`` stand for missing values."""
    is_stored = np.frompyfunc(lambda cell: isinstance(cell, StoredNumber), 1, 1)(cells).astype(bool)
    stored, cells = cells[is_stored].astype(float), np.where(is_stored, "0", cells)
    flat = pd.Series(cells.ravel(), dtype="string[pyarrow]")
    missing = _shaped(flat.str.lower().isin(MISSING | code_words(codes)), cells) & ~is_stored
    flat, cell_signs = _strip_signs(cells, flat)
    fits = {mark: _shaped(flat.str.fullmatch(pattern), cells) & ~missing for mark, pattern in _PATTERNS.items()}
    number = fits["."] | fits[","]
    # Beside true numbers, cells such as (3.9) or <0.5 are errors to report, and no reason to drop the column.
    number_like = number | (_shaped(flat.str.fullmatch(f"{_DECORATED}|{CENSORED}"), cells) & ~missing)
    numeric = number.any(0) & (2 * number_like.sum(0) >= (~missing).sum(0))
    decimal = decimal or _decimal_mark(flat, {mark: x & numeric for mark, x in fits.items()}, delimiter)
    thousands = "." if decimal == "," else ","
    plain = flat[fits[decimal].ravel()].str.replace(f"[{_SPACES}{thousands}]", "", regex=True)
    values = np.full(cells.shape, np.nan)
    values[fits[decimal]] = plain.str.replace(",", ".").str.replace("−", "-").to_numpy(dtype=object).astype(float)
    values[is_stored] = stored
    is_word = ~(number | missing | numeric)
    values[is_word] = _worded(flat[is_word.ravel()])
    coded = has_code(values, codes, decimal)
    values[coded] = np.nan
    missing = missing | coded
    signs = {}
    for column, column_signs in cell_signs.items():
        signs[column] = _settle_sign(values[:, column], column_signs)
    return Parsed(values, missing, numeric & ~missing.all(0), decimal, signs)
