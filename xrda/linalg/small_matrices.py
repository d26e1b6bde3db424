"""Functions of ``I + P``, for a positive semi-definite ``P`` as wide as an ensemble.

At this size LAPACK spends its time on bookkeeping, while a matrix product takes microseconds.
"""

import numpy as np

from xrda.arrays import FloatArray
from xrda.linalg.parallel import kernel, lean_kernel

_WORST_CONDITION = 1e6  # beyond it, iterating costs as much as the eigenvectors


@kernel
def corner(matrix: FloatArray, height: int, width: int) -> FloatArray:
    copied = np.empty((height, width))
    for row in range(height):
        source, target = matrix[row], copied[row]
        for column in range(width):
            target[column] = source[column]
    return copied


@lean_kernel
def _factorise(products: FloatArray) -> None:
    """Overwrite the lower triangle with the Cholesky factor."""
    for row in range(len(products)):
        lower = products[row]
        for column in range(row + 1):
            total, other = lower[column], products[column]
            for earlier in range(column):
                total -= lower[earlier] * other[earlier]
            lower[column] = total / other[column] if column < row else np.sqrt(1 + max(total, 0.0))


@kernel
def ridge_solution(products: FloatArray, right: FloatArray) -> FloatArray:
    """``(I + P)^-1 right``. Both are overwritten."""
    _factorise(products)
    for row in range(len(right)):
        total, lower = right[row], products[row]
        for earlier in range(row):
            total -= lower[earlier] * right[earlier]
        right[row] = total / lower[row]
    for row in range(len(right) - 1, -1, -1):
        lower = products[row]
        right[row] = value = right[row] / lower[row]
        for earlier in range(row):
            right[earlier] -= lower[earlier] * value
    return right


@lean_kernel
def _invert_lower(lower: FloatArray, inverse: FloatArray) -> None:
    for row in range(len(lower)):
        inverse_row = inverse[row]
        inverse_row[row] = 1.0
        for earlier in range(row):
            weight, other = lower[row, earlier], inverse[earlier]
            for column in range(len(inverse_row)):
                inverse_row[column] -= weight * other[column]
        scale = 1 / lower[row, row]
        for column in range(len(inverse_row)):
            inverse_row[column] *= scale


@kernel
def ridge_inverse(products: FloatArray) -> FloatArray:
    """``(I + P)^-1``. It overwrites ``P``."""
    _factorise(products)
    root = np.zeros(products.shape)
    _invert_lower(products, root)
    return np.dot(root.T, root)


@lean_kernel
def _affine(matrix: FloatArray, slope: float, diagonal: float, out: FloatArray) -> None:
    for row in range(len(matrix)):
        source, target = matrix[row], out[row]
        for column in range(len(source)):
            target[column] = slope * source[column]
        target[row] += diagonal


@kernel
def inverse_root(products: FloatArray, tolerance: float) -> FloatArray:
    """``(I + P)^-1/2``, by the coupled Newton-Schulz iteration, scaled as by Chen and Chow (2014).

    The eigenvalues of ``inverse @ root`` lie between ``least**2`` and one.
    """
    size, flat = len(products), products.ravel()
    largest = 1 + np.sqrt(np.dot(flat, flat))
    root, inverse, step = np.empty((size, size)), np.empty((size, size)), np.empty((size, size))
    if largest > _WORST_CONDITION:
        values, vectors = np.linalg.eigh(products)
        for row in range(size):
            for column in range(size):
                root[row, column] = vectors[row, column] / np.sqrt(1 + max(values[column], 0.0))
        return np.dot(root, vectors.T)
    least, first, spare = largest**-0.5, True, np.empty((size, size))
    _affine(products, 1 / largest, 1 / largest, root)
    while first or 1 - least > tolerance:
        scale = np.sqrt(3 / (1 + least + least**2))
        least = scale * least * (3 - (scale * least) ** 2) / 2
        _affine(root if first else np.dot(inverse, root, spare), -(scale**3) / 2, 1.5 * scale, step)
        if first:
            _affine(step, 1.0, 0.0, inverse)
        else:
            inverse, spare = np.dot(step, inverse, spare), inverse
        if 1 - least > tolerance:
            root, spare = np.dot(root, step, spare), root
        first = False
    _affine(inverse, largest**-0.5, 0.0, inverse)
    return inverse
