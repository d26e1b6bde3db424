"""Linear interpolation weights between levels that differ from column to column."""

import numpy as np

from xrda.arrays import FloatArray, IntArray
from xrda.geometry.interpolation import Stencil
from xrda.linalg.parallel import lean_kernel, over_slices

_SLACK = 1e-3  # of a layer


@lean_kernel
def _bracket(
    levels: FloatArray,
    limits: FloatArray,
    columns: IntArray,
    points: FloatArray,
    brackets: IntArray,
    weights: FloatArray,
) -> None:
    for row in range(columns.shape[0]):
        point = points[row]
        for corner in range(columns.shape[1]):
            column = columns[row, corner]
            below = above = -1
            low, high = -np.inf, np.inf
            for layer in range(levels.shape[1]):
                level = levels[column, layer]
                if low < level <= point:
                    below, low = layer, level
                elif point < level < high:
                    above, high = layer, level
            share = 0.0
            if below >= 0 and above >= 0:
                share = (point - low) / (high - low)
            elif limits[column, 0] <= point <= limits[column, 1]:
                below = above = max(below, above)
            else:
                continue
            brackets[row, corner, 0], brackets[row, corner, 1] = below, above
            weights[row, corner, 0], weights[row, corner, 1] = 1 - share, share


def reach(levels: FloatArray, ends: FloatArray, beyond: float) -> FloatArray:
    """How far down and up the outermost layers of each column go.

    They go to the known ``ends``, such as the ground, if those are within one spacing. Otherwise
    they go ``beyond`` their centres by that share of a spacing.
    """
    ordered = np.sort(levels, axis=1)
    rows = np.arange(len(levels))
    last = np.maximum(np.isfinite(ordered).sum(axis=1) - 1, 0)
    outer = np.column_stack([ordered[:, 0], ordered[rows, last]])
    inner = np.column_stack([ordered[rows, np.minimum(1, last)], ordered[rows, last - (last > 0)]])
    step = outer - inner
    with np.errstate(all="ignore"):
        share = (ends - outer) / step
    share = np.where(share <= 1 + _SLACK, np.maximum(share, 0), beyond)
    return outer + step * (share + _SLACK)


def between_levels(
    levels: FloatArray, limits: FloatArray, columns: Stencil, size: int, points: FloatArray
) -> Stencil:
    """The stencil over (..., level, column), from one over (..., column) with ``size`` columns.

    ``levels`` has a row for each cell of the latter. A column that does not reach a point loses
    its weight, and the point is outside if that column is its nearest.
    """
    shape = (*columns.cells.shape, 2)
    brackets = np.zeros(shape, np.int64)
    weights = np.zeros(shape)
    cells = np.ascontiguousarray(columns.cells, np.int64)

    def search(chunk: slice) -> None:
        _bracket(levels, limits, cells[chunk], points[chunk], brackets[chunk], weights[chunk])

    over_slices(search, len(points), 20_000)
    weights *= columns.weights[..., None]
    kept = weights.sum(axis=2)
    inside = columns.inside & (kept.max(axis=1) >= columns.weights.max(axis=1) - 1e-9)
    weights /= np.maximum(kept.sum(axis=1), 1e-300)[:, None, None]
    outer, column = np.divmod(cells[..., None], size)
    cells = (outer * levels.shape[1] + brackets) * size + column
    flat = len(points), 2 * shape[1]
    return Stencil(cells.reshape(flat), weights.reshape(flat), inside)
