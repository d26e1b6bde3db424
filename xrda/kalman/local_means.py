"""What local filters make of many sets of innovations, and of each observation left out."""

import numpy as np

from xrda.arrays import FloatArray, IntArray
from xrda.geometry.tree import scratch_stack
from xrda.kalman.problem import LeftOut
from xrda.kalman.shared_transforms import Seen, Shares, weighted_rows
from xrda.linalg.parallel import kernel, over_slices
from xrda.linalg.small_matrices import corner, ridge_inverse, ridge_solution

LEFT_OUT_UP_TO = 1000  # observations; each costs a local solve of its own


def scaled_rows(predicted: FloatArray, innovations: FloatArray, error: FloatArray) -> FloatArray:
    """The rows of a `Seen`."""
    return np.hstack([predicted, innovations]) / (error[:, None] * np.sqrt(predicted.shape[1] - 1))


@kernel
def _shifts(
    seen: Seen, shares: Shares, anomalies: FloatArray, stack: IntArray, shifts: FloatArray
) -> None:
    neighbours, distances = np.empty(len(seen.rows), dtype=np.int32), np.empty(len(seen.rows))
    size = anomalies.shape[1]
    for node in range(len(shares.points)):
        rows = weighted_rows(seen, shares.points, node, neighbours, distances, stack)
        if not len(rows):
            continue
        both = np.dot(corner(rows, len(rows), size).T, rows)
        weights = np.dot(ridge_inverse(corner(both, size, size)), both)
        cells = shares.cells[shares.starts[node] : shares.starts[node + 1]]
        moved = np.dot(anomalies[cells], weights)
        for row, cell in enumerate(cells):
            for column in range(shifts.shape[1]):
                shifts[cell, column] += shares.weights[cell] * moved[row, size + column]


def add_shifts(seen: Seen, shares: Shares, anomalies: FloatArray, shifts: FloatArray) -> None:
    """Add the shifts of the mean, with a column for each set of innovations."""

    def some(chunk: slice) -> None:
        _shifts(seen, shares.part(chunk), anomalies, scratch_stack(), shifts)

    over_slices(some, len(shares.points), min(len(shares.points) // 4 + 1, 64))


@kernel
def _at_themselves(
    seen: Seen, points: FloatArray, observed: FloatArray, stack: IntArray, out: FloatArray
) -> None:
    """Each observation's influence, followed by the shifts at it."""
    neighbours, distances = np.empty(len(seen.rows), dtype=np.int32), np.empty(len(seen.rows))
    size = observed.shape[1]
    for point in range(len(points)):
        rows = weighted_rows(seen, points, point, neighbours, distances, stack)
        both = np.dot(corner(rows, len(rows), size).T, rows)
        solved = ridge_solution(corner(both, size, size), observed[point].copy())
        # Loops, because an assignment to a slice takes two seconds to compile.
        for column in range(out.shape[1]):
            total = 0.0
            for member in range(size):
                other = both[member, size - 1 + column] if column else observed[point, member]
                total += solved[member] * other
            out[point, column] = total


def local_left_out(
    points: FloatArray, predicted: FloatArray, innovations: FloatArray, error: FloatArray
) -> LeftOut:
    """The left-out values under the transform at each observation's own place.

    ``points`` are in radii.
    """
    size = predicted.shape[1]
    rows = scaled_rows(predicted, innovations, error)
    seen = Seen.of(points, rows)
    observed = np.ascontiguousarray(rows[:, :size])
    out = np.empty((len(rows), 1 + innovations.shape[1]))
    points = np.ascontiguousarray(points)

    def some(chunk: slice) -> None:
        _at_themselves(seen, points[chunk], observed[chunk], scratch_stack(), out[chunk])

    over_slices(some, len(rows), 100)
    residual = innovations - out[:, 1:] * (error[:, None] * np.sqrt(size - 1))
    return LeftOut.implied(residual, out[:, 0], error**2)
