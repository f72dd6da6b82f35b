"""Number columns that count, name or date the rows, and measure nothing."""

import re

import numpy as np

YEARS = range(1800, 2101)

_INDEX_NAME = re.compile(r"(|unnamed: \d+|index|id|row|#|no\.?|__index_level_\d+__)", re.IGNORECASE)
_DATE_NAME = re.compile(r"date|datum|fecha|timestamp|date[ _]?time", re.IGNORECASE)
_CALENDAR_NAME = re.compile(
    r"year|yr|yyyy|jahr|año|ano|année|quarter|month|mo|week|day|doy|weekday|hour|minute", re.IGNORECASE
)
_ID_NAME = re.compile(
    r"(?i:sample|run|rep|replicate|trial|batch|subject|patient|station|site|obs|record|serial|zip|rownames)"
    r"(?i:[ _.-]?(id|no\.?|nr\.?|number|code|#))?|.*[ _.-](?i:id)|.*[a-z](Id|ID)|(?i:id)([ _.-].*)?"
)
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d\d){0,3}")
# Measurements rounded to whole numbers take a few equal steps by chance, but not so many.
_LEAST_ROWS = 6
# A count from 0 or 1 shows sooner.
_LEAST_ROWS_FROM_ONE = 3
# A counter may skip rows, or start again in each group.
_SHARE_OF_STEPS = 0.75


def is_index(name: str, values: np.ndarray) -> bool:
    """Whether the name and values leave no doubt that this is a row number or a date."""
    if _DATE_NAME.fullmatch(name):
        return True
    if not _INDEX_NAME.fullmatch(name) or not (values == np.floor(values)).all():
        return False
    if name == "NO":
        # Also nitric oxide.
        return bool((np.diff(values) > 0).all())
    return name.lower().startswith(("unnamed", "__")) or len(np.unique(values)) == len(values)


def _counts(values: np.ndarray) -> bool:
    steps = np.diff(values)
    if len(values) < _LEAST_ROWS:
        return len(values) >= _LEAST_ROWS_FROM_ONE and values[0] in (0, 1) and bool((steps == 1).all())
    evenly_spaced = steps[0] != 0 and np.allclose(steps, steps[0], atol=0)
    mostly_by_one = (steps == 1).mean() >= _SHARE_OF_STEPS and len(values) >= 2 * _LEAST_ROWS
    return bool(evenly_spaced or mostly_by_one)


def _are_dates(values: np.ndarray) -> bool:
    """Years in order, or dates such as 20240131."""
    if len(values) < _LEAST_ROWS_FROM_ONE:
        return False
    if all(_COMPACT_DATE.fullmatch(f"{value:.0f}") for value in values):
        return True
    if values.min() < YEARS.start or values.max() >= YEARS.stop:
        return False
    steps = set(np.diff(values).tolist())
    return steps in ({1}, {-1}) or (steps in ({0, 1}, {0, -1}) and len(values) >= _LEAST_ROWS)


def is_counter(name: str, values: np.ndarray) -> bool:
    """Whether this looks like a counter, an id or a part of a date. It could still be data."""
    values = values[np.isfinite(values)]
    if not len(values):
        return False
    whole = (values == np.floor(values)).all()
    if whole and (_CALENDAR_NAME.fullmatch(name) or _ID_NAME.fullmatch(name) or _are_dates(values)):
        return True
    return _counts(values)
