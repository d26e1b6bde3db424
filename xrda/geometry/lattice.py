"""Recognition of points that lie on a regular grid."""

from typing import NamedTuple

import numpy as np

from xrda.arrays import FloatArray, IntArray

_MOST_PADDING = 8  # nodes of the grid for each point on it


class Lattice(NamedTuple):
    nodes: IntArray  # (point, axis)
    shape: tuple[int, ...]
    steps: FloatArray  # (axis, coordinate)


def find_lattice(points: FloatArray) -> Lattice | None:
    """The regular grid along the coordinate axes that holds every point, if there is one."""
    index, steps = np.zeros(points.shape, dtype=np.int64), np.zeros(points.shape[1])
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
