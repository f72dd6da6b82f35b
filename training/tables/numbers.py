"""Numbers as people write them: either decimal mark, with or without thousands separators."""

import re

import numpy as np
import pandas as pd

MISSING = frozenset(("", "na", "n/a", "#n/a", "#na", "nan", "-nan", "null", "none", "<na>", "-", "--", "—", "?", "."))

_SPACES = " \u00a0\u202f\u2009'’"


def _pattern(decimal: str, thousands: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands}{_SPACES}][0-9]{{3}})+)"
    return rf"[-+−]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+−]?[0-9]+)?"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_DECORATED = r"[(<>≤≥~$€£]? ?[-+]?[0-9][0-9.,]* ?[-)%*€]?"
_ANY = re.compile("|".join(_PATTERNS.values()))


def is_number(cell: str) -> bool:
    return _ANY.fullmatch(cell) is not None


def is_word(cell: str) -> bool:
    return not is_number(cell) and cell.lower() not in MISSING


class AmbiguousNumber(ValueError):
    def __init__(self, row: int, column: int) -> None:
        self.row, self.column = row, column


def parse_numbers(
    cells: np.ndarray, decimal: str | None, point_is_usual: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Values, missing cells and number columns of a grid of text, with one decimal mark for all of it.

    Cells that fit only one mark decide it. Where none does, 1.234 is read with a decimal point if that is usual for
    the kind of file; anything else that could be read two ways raises ``AmbiguousNumber``.
    """
    flat = pd.Series(cells.ravel(), dtype="string[pyarrow]")

    def mask(series: pd.Series) -> np.ndarray:
        return series.to_numpy(dtype=bool).reshape(cells.shape)

    missing = mask(flat.str.lower().isin(MISSING))
    fits = {mark: mask(flat.str.fullmatch(pattern)) for mark, pattern in _PATTERNS.items()}
    count = (fits["."] | fits[","]).sum(0)
    filled = (~missing).sum(0)
    # Beside true numbers, cells such as (3.9) or <0.5 are errors to report, and no reason to drop the column.
    numeric = (count > 0) & (2 * (fits["."] | fits[","] | mask(flat.str.fullmatch(_DECORATED))).sum(0) >= filled)
    if decimal is None:
        points, commas = ((fits[a] & ~fits[b])[:, numeric].sum() for a, b in (".,", ",."))
        decimal = "," if commas > points else "."
        if points == commas == 0:
            unsure = mask(flat.str.contains("," if point_is_usual else "[.,]")) & fits["."] & numeric
            if unsure.any():
                raise AmbiguousNumber(*np.argwhere(unsure)[0])
    plain = flat[fits[decimal].ravel()].str.replace(f"[{_SPACES}{'.' if decimal == ',' else ','}]", "", regex=True)
    values = np.full(cells.shape, np.nan)
    values[fits[decimal]] = plain.str.replace(",", ".").str.replace("−", "-").to_numpy(dtype=object).astype(float)
    return values, missing, numeric
