"""Numbers as people write them: either decimal mark, thousands separators, percent and currency signs."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from .missing import MISSING

_SPACES = " \u00a0\u202f\u2009'’"


def _pattern(decimal: str, thousands: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands}{_SPACES}][0-9]{{3}})+)"
    return rf"[-+−]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+−]?[0-9]+)?"


PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_ANY = re.compile("|".join(PATTERNS.values()))
DECORATED = r"[(~$€£]? ?[-+]?[0-9][0-9.,]* ?[-)%*€]?"
# The words for 0 and 1.
ANSWERS = (("no", "yes"), ("false", "true"))
# What a laboratory writes for a value beyond what it can measure.
CENSORED = r"(?i:([<>]=?|[≤≥]) ?([-+]?[.,]?[0-9].*|[lmrdq][a-z]{1,3})|n\.?d\.?|b[dq]l|blo?[dq]|lo[dq])"
SHARES = "%‰"
_SYMBOLS = "$€£¥￥₹₩₽₺₪₫₱₦₴฿¢"
_CURRENCY_NAMES = "USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|zł|Kč|kr"
_CURRENCY = rf"(?:US|CA|AU|NZ|HK|[ACRS])\$|[{_SYMBOLS}]|{_CURRENCY_NAMES}"
HAS_SIGN = f"[{SHARES}{_SYMBOLS}]|{_CURRENCY_NAMES}"
_SIGN_FIRST = re.compile(rf"(?P<minus>[-+−]?)(?P<sign>{_CURRENCY}|%)\s*(?P<number>.+)")
_SIGN_LAST = re.compile(rf"(?P<minus>)(?P<number>.+?)\s*(?P<sign>{_CURRENCY}|[{SHARES}])")
# Accountants write a negative amount as ($4.10) or $(4.10).
_BRACKETED = re.compile(rf"({_CURRENCY})?\s*\((.+)\)")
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


def parse(cells: pd.Series, decimal: str) -> np.ndarray:
    """Of cells that fit the pattern of that mark."""
    plain = cells.str.replace(f"[{_SPACES}{'.' if decimal == ',' else ','}]", "", regex=True)
    return plain.str.replace(",", ".").str.replace("−", "-").to_numpy(dtype=object).astype(float)


def rough_value(cell: str) -> float:
    """A cell's value before the file's decimal mark is known, or NaN. It serves to judge the layout only."""
    number = split_sign(cell).number
    if not is_number(number):
        return np.nan
    thousands = "," if re.fullmatch(PATTERNS["."], number) else "."
    return float(re.sub(f"[{_SPACES}{thousands}]", "", number).replace(",", ".").replace("−", "-"))
