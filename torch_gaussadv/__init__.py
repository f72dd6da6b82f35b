"""Learn a Gaussian from fewer samples with advice that may be wrong."""

import pkgutil

import lazy_loader

from .common import aliases

# From the root of a checkout this folder shadows the installed package, which also holds the three mapped subpackages.
__path__ = pkgutil.extend_path(__path__, __name__)
__version__ = "0.3.0"

# The names in __init__.pyi load on first use, so that `gaussadv --help` does not wait for torch.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
# These load pandas, which a program of tensors should not wait for after `import *`.
__all__ = [name for name in __all__ if name not in ("GroupEstimates", "Model", "estimate_groups")]
__getattr__ = aliases.forward(__name__, _load)
aliases.install()
