"""The operators that have no kernel on Apple's MPS, from the table that each release of torch ships.

To list those of another release: python tests/mps_kernels.py PATH/TO/ITS/native_functions.yaml
"""

import functools
import sys
from pathlib import Path

import torchgen
import yaml

_INSTALLED = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
# That list for the oldest release that pyproject.toml allows.
_OLDEST = Path(__file__).parent / "fixtures/mps-lacks-torch-2.6.txt"
# The table does not show what an operator calls in C++.
_CALLS = {
    "cholesky_solve": "_cholesky_solve_helper",
    "linalg_pinv": "_linalg_svd",
    "nanmedian": "nanmedian.dim_values",
    "median": "median.dim_values",
}


def lacking_in(table):
    """Names with their overloads, such as ``sort.stable``."""
    entries = yaml.load(table.read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    by_name = {entry["func"].partition("(")[0]: entry for entry in entries}

    def lacks(name):
        entry = by_name[name]
        own = [entry, by_name.get(entry.get("structured_delegate"), {})]
        backends = {key for x in own for keys in x.get("dispatch", ()) for key in keys.split(", ")}
        if "CPU" in backends:
            return not any(key == "MPS" or key.startswith("Composite") for key in backends)
        called = _CALLS.get(name.partition(".")[0], name)
        return called != name and lacks(called)

    return set(filter(lacks, by_name))


@functools.cache
def lacking():
    return lacking_in(_INSTALLED) | set(_OLDEST.read_text(encoding="utf-8").split())


if __name__ == "__main__":
    print(*sorted(lacking_in(Path(sys.argv[1]))), sep="\n")
