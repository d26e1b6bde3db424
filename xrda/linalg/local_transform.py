"""The local ensemble transform of one cell, without an eigendecomposition.

A cell needs only two vectors of its member-space matrix ``A = I + Y'Y``: ``A^-1 a`` and
``A^-1/2 a``, for its own anomalies ``a``. Both come from one short Lanczos run.
"""

import numpy as np

from xrda.arrays import FloatArray
from xrda.linalg.parallel import lean_kernel

_TOLERANCE = 1e-9


@lean_kernel
def _dot(first: FloatArray, second: FloatArray) -> float:
    total = 0.0
    for entry in range(first.size):
        total += first[entry] * second[entry]
    return total


@lean_kernel
def _add(target: FloatArray, weight: float, source: FloatArray) -> None:
    for entry in range(target.size):
        target[entry] += weight * source[entry]


@lean_kernel
def _lanczos(
    rows: FloatArray, squared: bool, basis: FloatArray, diagonal: FloatArray, beside: FloatArray
) -> int:
    """Tridiagonalise ``I + rows' rows``, or ``I + rows`` if ``squared``, from ``basis[0]``."""
    size = basis.shape[1]
    pivot, residual = 1.0, 1.0
    for step in range(size):
        vector, image = basis[step], basis[step + 1]
        for entry in range(size):
            image[entry] = vector[entry]
        for row in range(len(rows)):
            _add(image, vector[row] if squared else _dot(rows[row], vector), rows[row])
        diagonal[step] = _dot(image, vector)
        _add(image, -diagonal[step], vector)
        if step:
            _add(image, -beside[step - 1], basis[step - 1])
        for earlier in range(step + 1):
            _add(image, -_dot(image, basis[earlier]), basis[earlier])
        beside[step] = np.sqrt(_dot(image, image))
        pivot = diagonal[step] - (beside[step - 1] ** 2 / pivot if step else 0.0)
        residual *= beside[step] / pivot  # that of conjugate gradients on the same system
        if residual < _TOLERANCE:
            return step + 1
        for entry in range(size):
            image[entry] /= beside[step]
    return size


@lean_kernel
def _add_shifted_solve(
    diagonal: FloatArray,
    beside: FloatArray,
    shift: float,
    weight: float,
    work: FloatArray,
    out: FloatArray,
) -> None:
    """Add ``weight (T + shift)^-1 e_1`` to ``out``."""
    last = len(out) - 1
    ratio = 0.0
    for step in range(last, -1, -1):
        inverse = 1 / (diagonal[step] + shift - beside[step] * ratio)
        ratio = beside[step - 1] * inverse if step else inverse
        work[step] = ratio
    for step in range(last + 1):
        weight *= -work[step] if step else work[step]
        out[step] += weight


@lean_kernel
def local_transform(
    rows: FloatArray,
    squared: bool,
    anomalies: FloatArray,
    work: FloatArray,
    solved: FloatArray,
    rooted: FloatArray,
) -> None:
    """Fill ``solved`` and ``rooted``. ``rows`` is ``Y``, or ``Y'Y`` if ``squared``.

    ``work`` has N + 6 rows of N.
    """
    size = anomalies.size
    basis = work[: size + 1]
    diagonal, beside, scratch = work[-1], work[-2], work[-3]
    length = np.sqrt(_dot(anomalies, anomalies))
    for entry in range(size):
        basis[0, entry] = anomalies[entry] / length
        solved[entry] = rooted[entry] = work[-4, entry] = work[-5, entry] = 0.0
    steps = _lanczos(rows, squared, basis, diagonal, beside)
    inverse, root = work[-4, :steps], work[-5, :steps]
    _add_shifted_solve(diagonal, beside, 0.0, length, scratch, inverse)
    # x^-1/2 is the mean over angles of s / (s^2 sin^2 + x cos^2), and the midpoint rule converges
    # geometrically; s is the fourth root of a bound on the largest eigenvalue.
    largest = 1.0
    for entry in range(steps):
        largest = max(largest, diagonal[entry] + 2 * beside[entry] * (entry < steps - 1))
    balance = np.sqrt(np.sqrt(largest))
    nodes = int(5.5 * balance) + 2
    for node in range(nodes):
        slope = np.tan((node + 0.5) * np.pi / (2 * nodes)) ** 2
        weight = length * balance * (1 + slope) / nodes
        _add_shifted_solve(diagonal, beside, balance**2 * slope, weight, scratch, root)
    for entry in range(steps):
        _add(solved, inverse[entry], basis[entry])
        _add(rooted, root[entry], basis[entry])
