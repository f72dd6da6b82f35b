"""The pipeline: tasks, Lightning modules, losses, evaluation and the study."""

import lazy_loader

import torch_gaussadv
from torch_gaussadv.common.aliases import forward

# They lie above this package, which has exported them.
_FROM_ANALYSIS = ["GroupEstimates", "estimate_groups"]

# The names in __init__.pyi load on first use, so that `gaussadv --help` does not wait for Lightning.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ = [*__all__, *_FROM_ANALYSIS]
__getattr__ = forward(__name__, lambda name: getattr(torch_gaussadv, name) if name in _FROM_ANALYSIS else _load(name))
