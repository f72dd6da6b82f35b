"""A table in, a table out: ``estimate_groups`` and its result."""
