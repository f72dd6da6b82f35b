"""What scikit-learn would refuse or misread in a table."""

from typing import Any

import numpy as np

from ..common.labels import Labels, column_labels, find_order, is_labelled
from ..common.tensors import as_tensor


def unmasked(X: Any) -> Any:
    """scikit-learn would read what lies under a mask."""
    rows = X if isinstance(X, list | tuple) else [X]
    return as_tensor(X, "X").numpy() if any(map(np.ma.isMaskedArray, rows)) else X


def in_order(X: Any, fitted: Labels | None) -> Any:
    """A frame with the ``fitted`` columns in another order is put in theirs."""
    labels = column_labels(X)
    order = find_order(labels, fitted, "X") if set(labels or ()) == set(fitted or ()) else None
    if order is None or len(getattr(X, "shape", ())) != 2:
        return unmasked(X)
    return X.iloc[:, order] if is_labelled(X) else X.select(fitted)
