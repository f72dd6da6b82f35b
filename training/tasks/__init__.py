"""What predictors learn from: synthetic families, groups of real rows, and episodes of either."""

from torch_gaussadv.common.aliases import forward

# A released module had this name.
__getattr__ = forward(__name__)
