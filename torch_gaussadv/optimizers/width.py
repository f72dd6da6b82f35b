"""The one definition of wide rows: so few for their columns that nothing of size d × d is worth building."""

import math

from torch import Tensor

from ..common.checks import MAX_COVARIANCE_DIM

# So few rows cannot show which entries of a covariance are wrong.
_TOO_FEW_ROWS = 6
# The entrywise candidates have their whole weight from this many times the rows at which they come in.
_FADE = 3
# Below this dimension a matrix costs no more than the span does.
LEAST_WIDE_DIM = 64
# Wide rows leave this many directions out: for a trusted mean's residual, and for the target alone.
_EXTRA_COORDINATES = 3


def _rows_without_entries(dim: int) -> float:
    """Up to this many rows, the entrywise candidates cannot pay for a matrix. At the limit of d, that is d rows."""
    return _TOO_FEW_ROWS + dim**2 / MAX_COVARIANCE_DIM


def most_wide_rows(dim: int) -> int:
    """Up to this many rows of ``dim`` columns are wide."""
    return min(int(_rows_without_entries(dim)), dim - _EXTRA_COORDINATES) if dim >= LEAST_WIDE_DIM else 0


def entrywise_share(count: Tensor, dim: int) -> Tensor:
    """How much say the candidates that need a matrix have. It has faded to 0 before the rows are wide."""
    left = (count / (_FADE * _rows_without_entries(dim))).clamp(1 / _FADE, 1).log() / math.log(_FADE)
    return 1 - left.square()
