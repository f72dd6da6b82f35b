"""Tasks, Lightning modules, the study and the command line."""

import lazy_loader

from torch_gaussadv.common.aliases import forward

# The names in __init__.pyi load on first use, so that `gaussadv --help` does not wait for Lightning.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = forward(__name__, _load)
