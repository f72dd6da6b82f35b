"""--holdout, for the commands that test on groups."""

from .common import split_names


def parse_holdout(text: str) -> tuple[str | None, float, list[str]]:
    """The column, the share, and the values."""
    column, _, values = text.partition("=")
    try:
        share = float(text)
    except ValueError:
        return column, 0.25, split_names([values])
    if not 0 < share < 1:
        raise ValueError(f"--holdout must be a share between 0 and 1, COLUMN or COLUMN=A,B, not {text}")
    return None, share, []
