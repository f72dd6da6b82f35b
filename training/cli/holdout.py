"""--holdout, for the commands that test on groups."""

from ..evaluation.holdout import Holdout
from .common import split_names


def parse_holdout(text: str) -> Holdout:
    column, _, values = text.partition("=")
    try:
        share = float(text)
    except ValueError:
        return Holdout(column, None, split_names([values]), text)
    if not 0 < share < 1:
        raise ValueError(f"--holdout must be a share between 0 and 1, COLUMN or COLUMN=A,B, not {text}")
    return Holdout(None, share, (), text)
