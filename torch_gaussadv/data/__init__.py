"""The types that hold data: rows, their sums, their scales, and rows in groups."""
