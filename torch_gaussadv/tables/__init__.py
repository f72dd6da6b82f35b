"""Reading people's tables."""

from .files import read_table
from .grouping import FeatureEncoder, GroupedTable, load_groups
from .table import ReadOptions, Table

__all__ = ["FeatureEncoder", "GroupedTable", "ReadOptions", "Table", "load_groups", "read_table"]
