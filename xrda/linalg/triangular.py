"""Sweeps through a sparse unit triangular matrix ``I - W``, for a block of vectors.

Row ``i`` of ``W`` holds ``weights[i]`` in the columns ``parents[i]``, which are all below ``i``;
a parent of -1 is absent. Blocks are panels, as in `lanes`.
"""

import numpy as np

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.linalg.lanes import WIDTH, load, new_panel, plus_multiple, store, zeros
from xrda.linalg.parallel import lean_kernel


@lean_kernel
def sweep_down(
    parents: IntArray, weights: FloatArray, diagonal: FloatArray, panel: FloatArray
) -> None:
    """Overwrite ``panel`` with ``(I - W)^-1 diag(diagonal) panel``.

    A row whose ``diagonal`` is zero is not read, and need not have been set.
    """
    for cell in range(len(panel)):
        total = zeros()
        if diagonal[cell] != 0:
            total = plus_multiple(total, diagonal[cell], load(panel, cell))
        for slot in range(parents.shape[1]):
            if parents[cell, slot] >= 0:
                total = plus_multiple(total, weights[cell, slot], load(panel, parents[cell, slot]))
        store(panel, cell, total)


@lean_kernel
def sweep_up(
    parents: IntArray,
    weights: FloatArray,
    reached: IntArray,
    rows: IntArray,
    block: FloatArray,
    panel: FloatArray,
) -> None:
    """Set ``panel`` to ``(I - W)'^-1`` of a ``block`` at ``rows``, of ancestry ``reached``."""
    for cell in reached:
        store(panel, cell, zeros())
    for entry in range(len(rows)):
        for column in range(block.shape[1]):
            panel[rows[entry], column] = block[entry, column]
    for step in range(len(reached)):
        cell = reached[len(reached) - 1 - step]
        lanes = load(panel, cell)
        for slot in range(parents.shape[1]):
            parent = parents[cell, slot]
            if parent >= 0:
                store(panel, parent, plus_multiple(load(panel, parent), weights[cell, slot], lanes))


@lean_kernel
def add_rows(
    panel: FloatArray, rows: IntArray, scale: FloatArray, start: int, out: FloatArray
) -> None:
    """Add the panel's scaled ``rows`` to the columns of ``out`` from ``start`` on."""
    count = min(WIDTH, out.shape[1] - start)
    for cell in range(len(rows)):
        source, target = panel[np.uint32(rows[cell])], out[cell, start:]
        for column in range(count):
            target[column] += scale[cell] * source[column]


@lean_kernel
def multiply_twice(
    parents: IntArray, weights: FloatArray, diagonal: FloatArray, panel: FloatArray, out: FloatArray
) -> None:
    """Set the panel ``out`` to ``(I - W)' diag(diagonal) (I - W) panel``."""
    for cell in range(len(panel)):
        total = load(panel, cell)
        for slot in range(parents.shape[1]):
            if parents[cell, slot] >= 0:
                total = plus_multiple(total, -weights[cell, slot], load(panel, parents[cell, slot]))
        total = plus_multiple(zeros(), diagonal[cell], total)
        store(out, cell, total)
        for slot in range(parents.shape[1]):
            parent = parents[cell, slot]
            if parent >= 0:
                store(out, parent, plus_multiple(load(out, parent), -weights[cell, slot], total))


def solve_down(
    parents: IntArray, weights: FloatArray, diagonal: FloatArray, block: FloatArray
) -> None:
    """`sweep_down` for a block of any width."""
    panel = new_panel(len(block))
    for start in range(0, block.shape[1], WIDTH):
        part = block[:, start : start + WIDTH]
        panel[:, : part.shape[1]] = part
        panel[:, part.shape[1] :] = 0.0
        sweep_down(parents, weights, diagonal, panel)
        part[...] = panel[:, : part.shape[1]]


@lean_kernel
def _mark_ancestors(parents: IntArray, marked: BoolArray) -> None:
    for cell in range(marked.size - 1, -1, -1):
        if marked[cell]:
            for slot in range(parents.shape[1]):
                if parents[cell, slot] >= 0:
                    marked[parents[cell, slot]] = True


def ancestors(parents: IntArray, rows: IntArray) -> IntArray:
    """The given rows with all their ancestors, in order."""
    marked = np.zeros(len(parents), dtype=bool)
    marked[rows] = True
    _mark_ancestors(parents, marked)
    return np.flatnonzero(marked)


def ancestry(parents: IntArray, rows: IntArray) -> tuple[IntArray, IntArray]:
    """The `ancestors`, and a map from old row numbers to new.

    The map has one extra entry, so that it sends -1 to -1.
    """
    kept = ancestors(parents, rows)
    renumber = np.full(len(parents) + 1, -1, dtype=np.int32)
    renumber[kept] = np.arange(kept.size)
    return kept, renumber


@lean_kernel
def solve_rows(starts: IntArray, columns: IntArray, values: FloatArray, block: FloatArray) -> None:
    """Overwrite ``block`` with ``U^-1 block``, for a lower triangular ``U`` in sorted CSR form."""
    for row in range(block.shape[0]):
        for entry in range(starts[row], starts[row + 1] - 1):
            value, parent = values[entry], np.uint32(columns[entry])
            for column in range(block.shape[1]):
                block[row, column] -= value * block[parent, column]
        for column in range(block.shape[1]):
            block[row, column] /= values[starts[row + 1] - 1]


@lean_kernel
def solve_columns(
    starts: IntArray, columns: IntArray, values: FloatArray, block: FloatArray
) -> None:
    """The same with ``U'``."""
    for row in range(block.shape[0] - 1, -1, -1):
        for column in range(block.shape[1]):
            block[row, column] /= values[starts[row + 1] - 1]
        for entry in range(starts[row], starts[row + 1] - 1):
            value, parent = values[entry], np.uint32(columns[entry])
            for column in range(block.shape[1]):
                block[parent, column] -= value * block[row, column]


@lean_kernel
def multiply_vector_twice(
    parents: IntArray, weights: FloatArray, scale: FloatArray, vector: FloatArray, out: FloatArray
) -> None:
    """`multiply_twice` for one vector, which would waste most of a panel."""
    for row in range(len(parents)):
        residual = vector[row]
        for slot in range(parents.shape[1]):
            if parents[row, slot] >= 0:
                residual -= weights[row, slot] * vector[parents[row, slot]]
        residual *= scale[row]
        out[row] += residual
        for slot in range(parents.shape[1]):
            if parents[row, slot] >= 0:
                out[parents[row, slot]] -= weights[row, slot] * residual
