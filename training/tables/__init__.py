"""Reading people's tables."""

from .files import read_table
from .grouping import FeatureEncoder, GroupedTable, load_groups, nyc_temperature
from .table import ReadOptions, Table

__all__ = ["FeatureEncoder", "GroupedTable", "ReadOptions", "Table", "load_groups", "nyc_temperature", "read_table"]
