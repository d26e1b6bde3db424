"""Sweeps through a sparse unit triangular matrix ``I - W``, for a block of vectors.

Row ``i`` of ``W`` holds ``weights[i]`` in the columns ``parents[i]``, which are all below ``i``;
a parent of -1 is absent. Unsigned indices into the whole block run up to twice as fast as views of
its rows.
"""

import numpy as np

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.linalg.parallel import kernel


@kernel
def sweep_down(parents: IntArray, weights: FloatArray, block: FloatArray) -> None:
    """Overwrite ``block`` with ``(I - W)^-1 block``."""
    for cell in range(block.shape[0]):
        for slot in range(parents.shape[1]):
            if parents[cell, slot] >= 0:
                weight, parent = weights[cell, slot], np.uint32(parents[cell, slot])
                for column in range(block.shape[1]):
                    block[cell, column] += weight * block[parent, column]


@kernel
def sweep_up(
    parents: IntArray, weights: FloatArray, diagonal: FloatArray, block: FloatArray
) -> None:
    """Overwrite ``block`` with ``diag(diagonal) (I - W)'^-1 block``."""
    for step in range(block.shape[0]):
        cell, nonzero = np.uint32(block.shape[0] - 1 - step), False
        for column in range(block.shape[1]):
            nonzero |= block[cell, column] != 0
        if not nonzero:  # most rows, when few cells are observed
            continue
        for slot in range(parents.shape[1]):
            if parents[cell, slot] >= 0:
                weight, parent = weights[cell, slot], np.uint32(parents[cell, slot])
                for column in range(block.shape[1]):
                    block[parent, column] += weight * block[cell, column]
        for column in range(block.shape[1]):
            block[cell, column] *= diagonal[cell]


@kernel
def _mark_ancestors(parents: IntArray, marked: BoolArray) -> None:
    for cell in range(marked.size - 1, -1, -1):
        if marked[cell]:
            for slot in range(parents.shape[1]):
                if parents[cell, slot] >= 0:
                    marked[parents[cell, slot]] = True


def ancestry(parents: IntArray, rows: IntArray) -> tuple[IntArray, IntArray]:
    """The given rows with all their ancestors, and a map from old row numbers to new.

    The map has one extra entry, so that it sends -1 to -1.
    """
    marked = np.zeros(len(parents), dtype=bool)
    marked[rows] = True
    _mark_ancestors(parents, marked)
    kept = np.flatnonzero(marked)
    renumber = np.full(len(parents) + 1, -1, dtype=np.int32)
    renumber[kept] = np.arange(kept.size)
    return kept, renumber


@kernel
def solve_rows(starts: IntArray, columns: IntArray, values: FloatArray, block: FloatArray) -> None:
    """Overwrite ``block`` with ``U^-1 block``, for a lower triangular ``U`` in sorted CSR form."""
    for row in range(block.shape[0]):
        for at in range(starts[row], starts[row + 1] - 1):
            value, parent = values[at], np.uint32(columns[at])
            for column in range(block.shape[1]):
                block[row, column] -= value * block[parent, column]
        for column in range(block.shape[1]):
            block[row, column] /= values[starts[row + 1] - 1]


@kernel
def solve_columns(
    starts: IntArray, columns: IntArray, values: FloatArray, block: FloatArray
) -> None:
    """The same with ``U'``."""
    for row in range(block.shape[0] - 1, -1, -1):
        for column in range(block.shape[1]):
            block[row, column] /= values[starts[row + 1] - 1]
        for at in range(starts[row], starts[row + 1] - 1):
            value, parent = values[at], np.uint32(columns[at])
            for column in range(block.shape[1]):
                block[parent, column] -= value * block[row, column]
