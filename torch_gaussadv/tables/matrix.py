"""The cells of a table whose data came as one matrix. It keeps that matrix's type, dense or sparse."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Matrix:
    """Stands in for an array (n, k + d): the ``annotations`` (n, k), and then those ``rows`` (n,) of the ``data``.

    ``[rows]`` copies no data. ``[rows, columns]`` gives an array of the annotations' type, picked axis by axis.
    """

    annotations: np.ndarray
    data: np.ndarray | sparse.csc_array
    rows: np.ndarray

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, tuple):
            return replace(self, annotations=self.annotations[key], rows=self.rows[key])
        rows, k = self.rows[key[0]], self.annotations.shape[1]
        wanted = np.arange(k + self.data.shape[1])[key[1]]
        columns = np.atleast_1d(wanted)
        data: Any = self.data[:, columns[columns >= k] - k]
        if sparse.issparse(data) and 2 * len(rows) < data.shape[0]:
            data, rows = data[rows], np.arange(len(rows))
        cells = np.empty((len(columns), len(rows)), dtype=self.annotations.dtype)
        cells[columns < k] = self.annotations[:, columns[columns < k]][key[0]].T
        cells[columns >= k] = (data.toarray() if sparse.issparse(data) else data).T.take(rows, 1)
        return cells.T if wanted.ndim else cells[0]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:, :], dtype)

    def all(self, axis: int) -> np.ndarray:
        return self[:, :].all(axis)


def with_column(cells: np.ndarray | Matrix, column: int, new: np.ndarray) -> Any:
    if isinstance(cells, Matrix) and column < cells.annotations.shape[1]:
        return replace(cells, annotations=with_column(cells.annotations, column, new))
    cells = np.array(cells) if isinstance(cells, np.ndarray) else cells[:, :]
    cells[:, column] = new
    return cells
