"""Points that lie on a regular grid: recognising them, and finding their neighbours."""

from typing import NamedTuple

import numpy as np

from xrda.arrays import BoolArray, FloatArray, IntArray
from xrda.linalg.parallel import lean_kernel, over_slices

_REACH = 20  # cells
_MOST_PADDING = 8  # nodes of the grid for each point on it


class Lattice(NamedTuple):
    nodes: IntArray  # (point, axis)
    shape: tuple[int, ...]
    steps: FloatArray  # (axis, coordinate)


def find_lattice(points: FloatArray) -> Lattice | None:
    """The regular grid along the coordinate axes that holds every point, if there is one."""
    index = np.zeros(points.shape, dtype=np.int64)
    steps = np.zeros(points.shape[1])
    for axis, coordinate in enumerate(points.T):
        levels = np.unique(coordinate)
        if len(levels) == 1:
            continue
        count = np.rint(np.ptp(levels) / np.diff(levels).min())
        steps[axis] = np.ptp(levels) / count
        position = (coordinate - levels[0]) / steps[axis]
        if count > _MOST_PADDING * len(points) or np.abs(position - np.rint(position)).max() > 1e-6:
            return None
        index[:, axis] = np.rint(position)
    shape = tuple(int(size) for size in index.max(axis=0) + 1)
    if np.prod(shape, dtype=float) > _MOST_PADDING * len(points):
        return None
    return Lattice(index, shape, np.diag(steps))


@lean_kernel
def _scan(
    ranks: IntArray,
    offsets: IntArray,
    shells: IntArray,
    homes: IntArray,
    rows: IntArray,
    nearest: IntArray,
) -> None:
    count = nearest.shape[1] - 1  # the last column is scratch
    for query in range(len(rows)):
        best, size, start = nearest[query], 0, 0
        for stop in shells:
            first = size
            for step in range(start, stop):
                rank = ranks[np.uint64(homes[query] + offsets[step])]
                if rank < rows[query]:
                    slot = size
                    while slot > first and best[slot - 1] > rank:
                        best[slot], slot = best[slot - 1], slot - 1
                    best[slot], size = rank, min(size + 1, count)
            if size == count:
                break
            start = stop
        best[count] = size


def nearest_earlier(
    lattice: Lattice, order: IntArray, rows: IntArray, count: int
) -> tuple[IntArray, BoolArray]:
    """The nearest earlier rows of a plane lattice's distinct points, taken in ``order``.

    Every point has the same offsets to its neighbours, so no search is needed. Also returns which
    ``rows`` had enough earlier ones within reach.
    """
    steps = np.diag(lattice.steps)
    reach = np.rint(_REACH * np.sqrt(steps.prod()) / steps).astype(int).clip(1, 4 * _REACH)
    across, along = (
        axis.ravel() for axis in np.mgrid[-reach[0] : reach[0] + 1, -reach[1] : reach[1] + 1]
    )
    squares = np.round(
        ((across * steps[0]) ** 2 + (along * steps[1]) ** 2) / (reach * steps).min() ** 2, 9
    )
    near = np.argsort(squares, kind="stable")[1 : np.count_nonzero(squares <= 1)]
    shells = np.append(np.flatnonzero(np.diff(squares[near])) + 1, len(near))
    height, width = lattice.shape + 2 * reach
    homes = ((lattice.nodes + reach) @ [width, 1])[order]
    ranks = np.full(height * width, len(order), dtype=np.int32)
    ranks[homes] = np.arange(len(order))
    offsets = (across * width + along)[near]
    nearest = np.empty((len(rows), count + 1), np.int32)
    over_slices(
        lambda chunk: _scan(
            ranks, offsets, shells, homes[rows[chunk]], rows[chunk], nearest[chunk]
        ),
        len(rows),
        8192,
    )
    return nearest[:, :count], nearest[:, count] == count
