"""What serves as advice where there is none."""

from typing import Any

from torch import Tensor

from ..advice import Advice
from ..common.checks import MISSING_REMEDY, column_place, require_finite
from ..common.tensors import precise
from ..data.rows import Rows
from ..gaussians.covariance import Diagonal
from ..gaussians.low_rank import independent_columns
from .options import Options
from .pipeline import optimize
from .read import with_weights_and_gaps
from .robust import screen_rows
from .ties import column_variances


def own_variances(cells: Tensor, weights: Tensor | None, options: Options) -> Tensor:
    """Advice for rows that have none: independent columns, each in its own unit."""
    rows = with_weights_and_gaps(Rows.of(cells), None if weights is None else precise(weights), options)
    if options.validate:
        require_finite(rows.given, "samples", MISSING_REMEDY)
        if rows.mask is not None and not (seen := rows.mask.any(-2)).all():
            raise ValueError(f"{column_place(~seen)} is missing in every row, and there is no advice for it; drop it")
    if options.robust:
        # Column by column, since there is no advice yet that could whiten the rows.
        rows = rows.reweighted(screen_rows(rows, Diagonal(column_variances(rows, options.assume_centered))))
    return column_variances(rows, options.assume_centered)


def fit_without_advice(rows: Tensor, *, weights: Tensor | None = None, **settings: Any) -> Advice:
    """The empirical mean, and the covariance that the columns' own variances advise. It is low-rank for wide rows."""
    options = Options("covariance", independent_advice=False, **settings)
    return optimize(options, rows, independent_columns(own_variances(rows, weights, options)), weights=weights)
