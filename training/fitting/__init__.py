"""Train a predictor, calibrate it, and store it."""

from torch_gaussadv.common.aliases import forward

# A released module had this name.
__getattr__ = forward(__name__)
