"""How the quality of advice changes the samples needed."""

from torch_gaussadv.common.aliases import forward

# A released module had this name.
__getattr__ = forward(__name__)
