"""Choose between the dense path and the one for wide rows."""

from ...common.checks import MAX_COVARIANCE_DIM
from ..options import Options

# Rows are wide from this many columns, and this many columns for each row.
_LEAST_WIDE_DIM = 64
_WIDE_RATIO = 4
# With more rows the sparse candidate starts to pay, which is worth the dense path's time up to this dimension.
_MOST_ROWS_WITHOUT_SPARSE = 20
_LARGEST_QUICK_DIM = 512
# The span has one coordinate for the advised mean and one in which no row moves, and must leave a direction out.
_EXTRA_COORDINATES = 3


def rows_are_wide(options: Options, n: int, dim: int, low_rank_advice: bool) -> bool:
    if options.method != "blend" or options.solver != "native" or dim < _LEAST_WIDE_DIM:
        return False
    if low_rank_advice:
        return n <= dim / _WIDE_RATIO or (dim > MAX_COVARIANCE_DIM and n <= dim - _EXTRA_COORDINATES)
    return n <= dim / _WIDE_RATIO and (n <= _MOST_ROWS_WITHOUT_SPARSE or dim > _LARGEST_QUICK_DIM)
