"""A (cell, member) matrix that is read a few rows at a time, and so need not be in memory."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from xrda.arrays import FloatArray, IntArray, row_products


class Remote(Protocol):
    """Rows that lie elsewhere. Each read is costly, and must come from the caller's own thread."""

    shape: tuple[int, int]
    squares: FloatArray  # each row's sum of squares
    first: FloatArray  # the first column
    batch: int  # how many rows may be read at once

    def __getitem__(self, rows: IntArray) -> FloatArray: ...

    def weighted_sum(self, rows: IntArray, weights: FloatArray) -> FloatArray: ...


@dataclass(frozen=True, eq=False)
class Rows:
    """``scale * source[index]``. Indexing gives arrays."""

    source: FloatArray | Remote
    index: IntArray
    scale: FloatArray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.index), self.source.shape[1]

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: IntArray | slice) -> FloatArray:
        return self.source[self.index[rows]] * self.scale[rows][..., None]

    @cached_property
    def squares(self) -> FloatArray:
        source = self.source
        if isinstance(source, np.ndarray):
            return row_products(source, source)[self.index] * self.scale**2
        return source.squares[self.index] * self.scale**2

    @cached_property
    def first(self) -> FloatArray:
        column = self.source[:, 0] if isinstance(self.source, np.ndarray) else self.source.first
        return column[self.index] * self.scale

    @property
    def batch(self) -> int:
        return len(self) if isinstance(self.source, np.ndarray) else self.source.batch

    def among(self, rows: IntArray | slice) -> "Rows":
        if isinstance(rows, slice) and rows == slice(None):
            return self
        return replace(self, index=self.index[rows], scale=self.scale[rows])

    def times(self, factors: FloatArray) -> "Rows":
        return replace(self, scale=self.scale * factors)

    def holding(self, rows: IntArray) -> "Rows":
        """The same in memory, of which only ``rows`` may be read."""
        if isinstance(self.source, np.ndarray):
            return self
        rows = np.unique(rows)
        index = np.zeros(len(self), dtype=np.int32)
        index[rows] = np.arange(len(rows))
        return Rows(self.source[self.index[rows]], index, self.scale)

    def weighted_sum(self, weights: FloatArray) -> FloatArray:
        if isinstance(self.source, np.ndarray):
            return np.bincount(self.index, weights * self.scale, len(self.source)) @ self.source
        return self.source.weighted_sum(self.index, weights * self.scale)


Matrix = FloatArray | Rows


def as_rows(matrix: Matrix | Remote) -> Rows:
    if isinstance(matrix, Rows):
        return matrix
    size = matrix.shape[0]
    return Rows(matrix, np.arange(size, dtype=np.int32), np.ones(size))


def unit(anomalies: Matrix) -> tuple[Rows, FloatArray]:
    """Rows of length one, whose inner products are correlations, and their standard deviations."""
    rows = as_rows(anomalies)
    length = np.sqrt(rows.squares)
    return rows.times(1 / np.where(length > 0, length, 1.0)), length / np.sqrt(rows.shape[1] - 1)


def product(operator: sparse.csr_array, matrix: Matrix) -> FloatArray:
    """``operator @ matrix``, reading only the rows that it needs."""
    if isinstance(matrix, np.ndarray) and matrix.dtype == float:
        return operator @ matrix
    read = cells_read(operator)
    return operator[:, read] @ matrix[read]


def cells_read(operator: sparse.csr_array) -> IntArray:
    """The columns that have entries, in order."""
    if operator.shape[1] > 50 * operator.nnz:
        cells = np.sort(operator.indices).astype(np.int64)  # NumPy's unique is far slower
        return cells[np.diff(cells, prepend=-1) > 0]
    return np.flatnonzero(np.bincount(operator.indices))


def compacted(operator: sparse.csr_array, cells: IntArray) -> sparse.csr_array:
    """Over these sorted ``cells``, which include all that it reads. Its width costs nothing."""
    entries = operator.data, np.searchsorted(cells, operator.indices), operator.indptr
    return sparse.csr_array(entries, (operator.shape[0], len(cells)))


def as_dense(matrix: Any) -> FloatArray:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix, dtype=float)
