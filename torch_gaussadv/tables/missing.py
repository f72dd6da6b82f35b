"""What stands for a missing value: the usual marks, the user's codes, and numbers that look like a code."""

import contextlib
import re
from collections.abc import Sequence

import numpy as np

_WORDS = ("", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "nan", "-nan", "null", "none", "<na>", "missing", "\\n", ":")
# Programs fill a field of fixed width with these.
_FILLERS = "-–—.…*?_"
_WIDEST_FILL = 16
MISSING = frozenset((*_WORDS, *(mark * n for mark in _FILLERS for n in range(1, _WIDEST_FILL + 1))))

_COMMA_NUMBER = re.compile(r"[-+]?\d+,\d+")
# Rows of nines, the null of well logs, and the ends of 16- and 32-bit integers.
_USUAL_CODE = re.compile(r"-99(\.9+)?|99\.9+|-?9{3,}(\.9+)?|-999\.25|-3276[78]|32767|65535|-?214748364[78]")
# Fill values such as 1e20, 9.96921e36 and the largest float32 start here.
_HUGE = 1e20
# These are codes in some files and honest values in many, so they need more evidence.
_POSSIBLE_CODE = re.compile(r"99|-9\.9+|-[1-9]00+|-?(7{3,}|8{3,})|-?9{2,}[78]")
_SMALL_CODES = (-1, -9, -77, -88, -98)
# How far a value must lie from the other values, in units of their range.
_USUAL_GAP = 0.5
_POSSIBLE_GAP = 3
_SMALL_GAP = 0.25
_UNLISTED_GAP = 10
# With fewer distinct values than this, a column's range says little.
_ENOUGH_VALUES = 5
# A pressure of 999.9 beside 998 is a measurement, however steady the others are.
_LEAST_RATIO = 1.5
# A column may use several codes, one behind the other.
_MOST_CODES = 3
# float64 holds every whole number below this.
EXACT_INTEGERS = 2**53


def code_words(codes: Sequence[str]) -> frozenset[str]:
    """The codes in lower case. Commas part them, except in what could be one number."""
    words = set[str]()
    for code in codes:
        parts = [code] if _COMMA_NUMBER.fullmatch(code) else code.split(",")
        words.update(part.strip().lower() for part in parts)
    return frozenset(words)


def has_code(values: np.ndarray, codes: Sequence[str], decimal: str) -> np.ndarray:
    """Where ``values`` equal a code, however it is spelled, and also after storage as float32."""
    numbers = []
    for word in code_words(codes):
        parts = [word.replace(",", ".")] if decimal == "," else word.split(",")
        for part in parts:
            with contextlib.suppress(ValueError):
                numbers.append(float(part))
    with np.errstate(over="ignore"):
        rounded = np.array(numbers, dtype=np.float32)
    return np.isin(values, [*numbers, *rounded[np.isfinite(rounded)]])


def spell(value: float) -> str:
    """Without the digits that a float32 gains as a float64. ``has_code`` still matches it."""
    with np.errstate(over="ignore"):
        is_short = float(np.float32(value)) == value and not (float(value).is_integer() and abs(value) < EXACT_INTEGERS)
    return repr(float(str(np.float32(value)) if is_short else value)).removesuffix(".0")


def _are_prices(others: np.ndarray) -> bool:
    """Among 4.99, 19.99 or 299, a 99.99 or 999 is one more price."""
    nines = sum(spell(value).endswith(("99", ".95")) for value in others[-_ENOUGH_VALUES:])
    return 2 * nines > min(len(others), _ENOUGH_VALUES)


def _is_code(value: float, count: int, others: np.ndarray) -> bool:
    """Whether ``value``, which occurs ``count`` times, stands apart from the sorted distinct ``others`` as a code."""
    text = spell(value)
    usual = bool(_USUAL_CODE.fullmatch(text))
    if not len(others):
        return usual and value < 0
    nearest = others[0] if value < others[0] else others[-1]
    gap = abs(value - nearest)
    spread = others[-1] - others[0]
    repeated = count > 1
    enough = len(others) >= _ENOUGH_VALUES
    if repeated and enough and gap > _UNLISTED_GAP * spread:
        return True
    if abs(value) >= _HUGE:
        return bool(abs(value) / _HUGE**0.5 > np.abs(others).max())
    lone_negative = value < 0 <= others[0]
    outside = lone_negative or (value / _LEAST_RATIO > others[-1] if value > 0 else value / _LEAST_RATIO < others[0])
    if not outside or (value > 0 and _are_prices(others)):
        return False
    if usual:
        return bool(lone_negative or gap > _USUAL_GAP * spread)
    if _POSSIBLE_CODE.fullmatch(text):
        return bool(len(others) > 1 and gap > _POSSIBLE_GAP * spread) or (lone_negative and repeated and enough)
    if value in _SMALL_CODES:
        # -1 beside 0 or 1 is the next whole number.
        return bool(lone_negative and repeated and enough and nearest > 1 and gap > _SMALL_GAP * spread)
    return False


def likely_codes(column: np.ndarray) -> set[float]:
    """The numbers that look like a code for missing values."""
    distinct, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    # One code must not hide another by widening the range.
    ends = {*range(len(distinct))[:_MOST_CODES], *range(len(distinct))[-_MOST_CODES:]}
    usual = {i for i in ends if _USUAL_CODE.fullmatch(spell(distinct[i]))}
    found = set()
    for i in ends:
        others = np.delete(distinct, [i, *usual])
        is_extreme = not len(others) or not others[0] < distinct[i] < others[-1]
        if is_extreme and _is_code(float(distinct[i]), counts[i], others):
            found.add(float(distinct[i]))
    return found
