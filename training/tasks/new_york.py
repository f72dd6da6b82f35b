"""The table that is shipped."""

import importlib.resources

from torch_gaussadv.tables import GroupedTable, load_groups


def nyc_temperature() -> GroupedTable:
    """The shipped table: a day's 24 hourly temperatures at three New York airports, grouped by airport and month."""
    with importlib.resources.as_file(
        importlib.resources.files("torch_gaussadv.training") / "data/nyc_temperature.csv"
    ) as path:
        return load_groups(path, ["airport", "month"], ["airport", "month_sin", "month_cos"], holdout="month")
