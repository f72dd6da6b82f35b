"""The mixed model of a table: every group's mean in every column, from the design, the advice and the rows."""
